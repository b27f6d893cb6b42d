"""What runs blocks of work, and the engine that does so on this machine's threads."""

import functools
import os
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol, TypeVar

import torch
from threadpoolctl import ThreadpoolController

from torchrisk.errors import whole_number

Item = TypeVar("Item")
Output = TypeVar("Output")


class Workers(Protocol):
    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
        """`function(item)` for each item, in order, with only a few results held at a time.

        `function` may run in another process, and more than once, so it must change nothing.
        """
        ...


class Engine(ABC):
    @abstractmethod
    def start(self, device: torch.device) -> AbstractContextManager[Workers]:
        """Workers for the blocks of one run."""

    def runs(
        self, run: Callable[[Item, "Engine"], Output], items: Iterable[Item], device: torch.device
    ) -> Iterator[Output]:
        """`run(item, engine)` for each item, in order: whole runs, such as a study's trials."""
        return (run(item, self) for item in items)


class LocalEngine(Engine):
    """One block a thread on a CPU, by default on every core. On a GPU, one block after another.

    While it runs, torch's and NumPy's own threads are set to one for the whole process. That is faster on blocks that
    fit the cache, and it makes every sum the same for any number of `threads`.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.threads = _cores() if threads is None else whole_number("engine.threads", threads, most=1024)

    @contextmanager
    def start(self, device: torch.device) -> Iterator[Workers]:
        # glibc hands freed memory back to the system until it has seen a larger block freed. Showing it
        # one spares every later block its page faults.
        torch.empty(31 << 20, dtype=torch.uint8, device="cpu")
        threads = self.threads if device.type == "cpu" else 1
        before = torch.get_num_threads()
        torch.set_num_threads(1)
        pool = ThreadPoolExecutor(threads, "torchrisk", _prepare_thread)
        try:
            with _native_pools().limit(limits=1, user_api="blas"):
                yield Threads(pool if threads > 1 else None, threads)
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(before)


def threads_of(engine: Engine | None) -> int:
    """For work that stays in this process whatever the engine."""
    return engine.threads if isinstance(engine, LocalEngine) else _cores()


class Threads:
    def __init__(self, pool: ThreadPoolExecutor | None, threads: int) -> None:
        self._pool = pool
        self._threads = threads

    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
        function = torch.no_grad()(function)
        if self._pool is None:
            yield from map(function, items)
            return
        running: deque[Future[Output]] = deque()
        for item in items:
            running.append(self._pool.submit(function, item))
            if len(running) > 2 * self._threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


@functools.cache
def _native_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _prepare_thread() -> None:
    torch.set_num_threads(1)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
