"""Runs blocks of work, and whole runs, as Ray tasks. It needs the extra `ray`."""

import functools
import importlib.util
import logging
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch

from torchrisk.errors import InputError, SimulationError, number, whole_number
from torchrisk.simulation.engine import Engine, Item, LocalEngine, Output, Workers

_MOST_BLOCKS_IN_TASK = 16
_PRIVATE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # On any system, this makes Ray take loopback for its address and not look for another.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}


class RayEngine(Engine):
    """Tasks on the Ray at `address`, or on one that is already connected, or else on a private one on loopback.

    `workers` is how many tasks run at once: by default one a CPU, or on CUDA as many as `gpus_per_task` allows.
    A task whose worker dies is run again, up to `retries` times. A block is a pure function of its noise, so the
    result is that of a `LocalEngine`.
    """

    def __init__(
        self, address: str | None = None, *, workers: int | None = None, gpus_per_task: float = 1, retries: int = 3
    ) -> None:
        _require_ray()
        self.address = None if address is None else str(address)
        self.workers = None if workers is None else whole_number("engine.workers", workers, most=2**20)
        self.gpus_per_task = number("engine.gpus_per_task", gpus_per_task, positive=True, most=1)
        self.retries = whole_number("engine.retries", retries, least=0)

    @contextmanager
    def start(self, device: torch.device) -> Iterator[Workers]:
        tasks = self._tasks(device)
        with LocalEngine(1).start(device):
            yield tasks

    def runs(
        self, run: Callable[[Item, Engine], Output], items: Iterable[Item], device: torch.device
    ) -> Iterator[Output]:
        return self._tasks(device).map(functools.partial(_alone, run), items, together=1)

    def _tasks(self, device: torch.device) -> "_Tasks":
        ray = connect(self.address, self.workers)
        resources, gpus = ray.cluster_resources(), self.gpus_per_task * (device.type == "cuda")
        if gpus and not resources.get("GPU"):
            raise InputError("the problem is on CUDA, but Ray has no GPU. Use device=cpu")
        slots = resources["GPU"] / gpus if gpus else resources.get("CPU", 1)
        task = ray.remote(num_cpus=1, num_gpus=gpus, max_retries=self.retries, max_calls=0)(_work)
        return _Tasks(task, self.workers or max(int(slots), 1), device)


def connect(address: str | None = None, cpus: int | None = None) -> Any:
    """The module `ray`, connected. It stays so until the process ends, since a start takes seconds."""
    _require_ray()
    if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
        os.environ.update(_PRIVATE if address is None else {"RAY_USAGE_STATS_ENABLED": "0"})
    import ray

    if ray.is_initialized():
        return ray
    quiet: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address is not None:
        try:
            ray.init(address, **quiet)
        except (ConnectionError, ValueError) as error:
            raise InputError(f"cannot reach Ray at engine.address={address}: {error}") from None
        return ray
    from ray._private import node, ray_constants

    # Ray's API server asks the clouds' metadata addresses where it runs, even with the dashboard and statistics
    # off. Tasks do not need it. If a later Ray renames either of these, this fails before anything has started.
    with (
        mock.patch.object(node.Node, "start_api_server"),
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
    ):
        ray.init("local", num_cpus=cpus, include_dashboard=False, **quiet)
    return ray


def _require_ray() -> None:
    if importlib.util.find_spec("ray") is None:
        raise InputError("this needs the extra `ray`. Install it, as with pip install 'torchrisk[ray]'")


class _Tasks:
    def __init__(self, task: Any, workers: int, device: torch.device) -> None:
        self._task, self._workers, self._device = task, workers, device

    def map(
        self, function: Callable[[Item], Output], items: Iterable[Item], together: int | None = None
    ) -> Iterator[Output]:
        import ray

        from torchrisk.simulation.shipping import packed, unpacked

        listed = list(items)
        if len(listed) == 1 and together is None:
            yield torch.no_grad()(function)(listed[0])
            return
        size = together or min(max(len(listed) // (4 * self._workers), 1), _MOST_BLOCKS_IN_TASK)
        shared, running = ray.put(packed(function)), deque[Any]()

        def finished() -> list[Output]:
            try:
                outputs = unpacked(ray.get(running.popleft()))
            except ray.exceptions.RayError as error:
                raise SimulationError(f"a Ray task failed: {str(error).strip().splitlines()[-1]}") from error
            if isinstance(outputs, Exception):
                raise outputs
            return outputs

        try:
            for start in range(0, len(listed), size):
                running.append(self._task.remote(shared, packed(listed[start : start + size]), self._device))
                # Ray would give every CPU a task, so a limit on the workers is kept here.
                if len(running) >= self._workers:
                    yield from finished()
            while running:
                yield from finished()
        finally:
            for task in running:
                ray.cancel(task)


def _work(function: bytes, items: bytes, device: torch.device) -> bytes:
    """What a worker runs. The package's own errors go back as they are, without Ray's traceback."""
    from torchrisk.simulation.shipping import packed, unpacked, unpacked_once

    try:
        with LocalEngine(1).start(device) as workers:
            return packed(list(workers.map(unpacked_once(function), unpacked(items))))
    except (InputError, SimulationError, torch.OutOfMemoryError) as error:
        return packed(error)


def _alone(run: Callable[[Item, Engine], Output], item: Item) -> Output:
    return run(item, LocalEngine(1))
