"""A pretend accelerator: tensors that hold real numbers, claim the meta device, and keep CUDA's rules.

Unlike meta tensors, they let a whole run go through. Mixing them with CPU tensors or NumPy fails, and each read by
the host and each kernel is counted. Triton's kernels can run on them too, in its interpreter.
"""

import collections
import contextlib
import time
import traceback
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torchrisk.kernels import triton_scan
from torchrisk.noise import draws, gpu

aten, DEVICE = torch.ops.aten, torch.device("meta")
SYNCS = {aten._local_scalar_dense, aten.nonzero, aten._unique2, aten.masked_select, aten.equal, aten.bincount}
# CUDA takes indices from the CPU, and copies from it.
MIXES = {aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Pretend(torch.Tensor):
    def __new__(cls, data):
        shape = {"strides": data.stride(), "storage_offset": data.storage_offset(), "dtype": data.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, data.shape, device=DEVICE, **shape)
        tensor.held = data
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Audit().__torch_dispatch__(func, types, args, kwargs)

    def __repr__(self):
        return f"Pretend({self.held!r})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self):
        raise TypeError("a tensor on a device has no NumPy view")

    def new_tensor(self, data, **options):
        return torch.tensor(data, **{"dtype": self.dtype, "device": DEVICE, **options})

    is_meta = False


class Audit(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.syncs, self.kernels, self.launched = collections.Counter(), 0, []
        self.device_seconds = self.own_seconds = 0.0
        """Those of the device's operations, and those of the pretence itself."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        started = time.perf_counter()
        try:
            return self._dispatch(func, args, kwargs)
        finally:
            self.own_seconds += time.perf_counter() - started

    def _timed(self, func, args, kwargs, *, is_there):
        started = time.perf_counter()
        result = func(*args, **kwargs)
        seconds = time.perf_counter() - started
        self.own_seconds, self.device_seconds = self.own_seconds - seconds, self.device_seconds + seconds * is_there
        return result

    def interpret(self, kernel, paths, rows, arguments, constants):
        """In place of a launch. Tiles are long, for the interpreter takes one at a time."""
        assert all(isinstance(own, Pretend | int) for own in arguments), "a kernel was given a CPU tensor"
        plain, tile = tree_map_only(Pretend, lambda own: own.held, arguments), min(2 ** (paths.bit_length() - 1), 2**17)
        self.kernels += 1
        self.launched.append((kernel, (paths, *plain), constants))
        with _disable_current_modes(), torch._C.DisableTorchFunction(), np.errstate(all="ignore"):
            kernel[-(-paths // tile), rows](paths, *plain, **constants, TILE=tile)

    def _dispatch(self, func, args, kwargs):
        kwargs, name = dict(kwargs or {}), func.overloadpacket
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        was_there = any(isinstance(tensor, Pretend) for tensor in tensors)
        is_there = was_there if kwargs.get("device") is None else kwargs["device"] == DEVICE
        if not (was_there or is_there):
            return self._timed(func, args, kwargs, is_there=False)
        if was_there and any(tensor.ndim and not isinstance(tensor, Pretend) for tensor in tensors):
            assert name in MIXES, f"{func} mixes devices"
            assert name is aten.copy_ or isinstance(args[0], Pretend), f"{func} indexes a CPU tensor from the device"
        if name in SYNCS or not is_there:
            frame = next((own for own in reversed(traceback.extract_stack()) if "torchrisk/" in own.filename), None)
            self.syncs[frame and f"{frame.filename.rpartition('torchrisk/')[2]}:{frame.lineno}"] += 1
        self.kernels += not func.is_view
        plain = kwargs | ({"device": torch.device("cpu")} if "device" in kwargs else {})
        plain_args, plain = tree_map_only(Pretend, lambda tensor: tensor.held, (args, plain))
        result = self._timed(func, plain_args, plain, is_there=True)
        if not is_there or (name is aten.copy_ and not isinstance(args[0], Pretend)):
            return result
        wrapped = tree_map(lambda leaf: Pretend(leaf) if isinstance(leaf, torch.Tensor) else leaf, result)
        return return_and_correct_aliasing(func, args, kwargs, wrapped)


class _Constructors(torch.overrides.TorchFunctionMode):
    """These build their tensors below the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": None}).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Pretend):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(own, dtype=torch.long) if isinstance(own, list) else own for own in index)
            values = [torch.tensor(own, dtype=args[0].dtype) if not torch.is_tensor(own) else own for own in args[2:]]
            return func(args[0], index, *values)
        return func(*args, **kwargs)


@contextlib.contextmanager
def pretending(*, triton=False):
    """`triton` needs TRITON_INTERPRET=1 from before its import. A kernel's failure is then an error."""
    audit = Audit()

    def launch(kernel, paths, rows, *arguments, **constants):
        if paths and rows:
            audit.interpret(kernel(), paths, rows, arguments, constants)
        return True

    kernels = mock.patch.multiple(gpu, has_kernels=lambda device: device == DEVICE, launch=launch)
    with kernels if triton else contextlib.nullcontext(), _fresh_tables(), _Constructors(), audit:
        yield audit


@contextlib.contextmanager
def _fresh_tables():
    """Tables are kept by device, and true meta tensors have the same one."""
    tables = draws._held_directions, draws._byte_sums, draws._reversed_halves, triton_scan._number
    with contextlib.ExitStack() as stack:
        for table in tables:
            table.cache_clear()
            stack.callback(table.cache_clear)
        yield
