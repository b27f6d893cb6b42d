"""Packs a block's function and tensors for another process of the same run."""

import functools
import io
import pickle
from typing import Any

import torch
from ray import cloudpickle

from torchrisk.errors import InputError
from torchrisk.simulation.engine import Threads


class _Packer(cloudpickle.CloudPickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is torch.Tensor and value.is_cpu and not value.requires_grad:
            # A view would take its whole storage along. A copy keeps the order of its strides, and so of its sums.
            return torch.from_numpy, (value.clone().numpy(),)
        if not isinstance(value, type) and {"workers", "progress"} <= getattr(value, "__dict__", {}).keys():
            # A sampler's threads and progress bar stay behind.
            return _rebuilt, (type(value), vars(value) | {"workers": Threads(None, 1), "progress": _unreported})
        return super().reducer_override(value)


def packed(value: Any) -> bytes:
    buffer = io.BytesIO()
    try:
        _Packer(buffer, protocol=4).dump(value)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"Ray needs a problem that can be pickled: {error}. Change it, or use engine=local") from None
    return buffer.getvalue()


def unpacked(content: bytes) -> Any:
    return pickle.loads(content)


@functools.lru_cache(maxsize=1)
def unpacked_once(content: bytes) -> Any:
    """A worker's tasks share their function, as threads do. For a large book, unpacking it outlasts a task."""
    return unpacked(content)


def _rebuilt(kind: type, state: dict[str, Any]) -> Any:
    value: Any = object.__new__(kind)
    vars(value).update(state)
    return value


def _unreported(stage: str, done: float) -> None:
    pass
