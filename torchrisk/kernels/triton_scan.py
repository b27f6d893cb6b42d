"""A scan as one Triton kernel, with the scans of any models that feed it."""

import functools
import hashlib
import importlib
import linecache
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.kernels.scan import First, Scan
from torchrisk.kernels.source import Row
from torchrisk.kernels.triton_source import Steps, triton_source
from torchrisk.noise import gpu

# A longer kernel would take minutes to compile, and outgrow a thread's registers.
_MOST_LINES = 2000


class Feed(NamedTuple):
    """The model of one of a contract's symbols. Both tensors have an entry for each of the contract's steps."""

    scan: Scan
    steps: Tensor
    """The model's step at whose end the contract looks."""
    rows: Tensor
    """The row that a CPU's kernel would read that from."""


class Normals(NamedTuple):
    """Where the feeds get theirs: the four tensors that `mixed_normal` takes, and its two constants."""

    tensors: Sequence[Tensor]
    kind: int
    is_mixed: bool


class TritonScan:
    """The `scan` on a `device`. It reads what is not among its `held` arrays from the `feeds`."""

    def __init__(self, scan: Scan, device: torch.device, held: Sequence[str], feeds: Sequence[Feed] = ()) -> None:
        self._scan, self._device, self._feeds = scan, device, feeds
        self._held = [name for name in scan.arrays if name in held]
        firsts, kinds, places, terms = scan.tables
        fed = {
            (kind, row.slot): next(
                at for at, own in enumerate(feeds) if own.rows[kinds == kind].equal(places[kinds == kind, row.slot])
            )
            for kind, body in enumerate(scan.bodies)
            for row in body.reads
            if isinstance(row, Row) and scan.arrays[row.array] not in held
        }
        dtype = str(terms.dtype).replace("torch", "tl")
        source, numbers = triton_source(_steps(scan), self._held, [_steps(own.scan) for own in feeds], fed, dtype)
        self.suits, self._kernel = source.count("\n") <= _MOST_LINES, _compiler(source, tuple(numbers))
        self._walks = [_walk(firsts, own) for own in feeds]
        self.model_steps = sum(int(spans.diff(dim=1).sum()) for _, spans in self._walks)
        """Those that one path takes. Positions that share a path each take it anew."""

    def __call__(
        self,
        arrays: Mapping[str, Tensor],
        first: First | None = None,
        samples: int = 1,
        starts: Sequence[First] = (),
        normals: Normals | None = None,
    ) -> bool:
        """Run on `arrays` [rows, scenarios x samples]. `starts` are the `first` of the feeds. False if it cannot."""
        tables, *walks = self._tables
        given: list[Any] = [samples, len(tables[0]) - 1, *tables]
        for name in self._held:
            given += [arrays[name], *arrays[name].stride()]
        given += self._firsts(self._scan, first)
        for feed, start, own in zip(self._feeds, starts, walks, strict=True):
            given += [*own, *self._firsts(feed.scan, start)]
        paths = arrays[self._held[0]].shape[1]
        if normals is None:
            return self.suits and gpu.launch(self._kernel, paths, 1, *given)
        constants = {"NOISE": normals.kind, "IS_MIXED": normals.is_mixed}
        return self.suits and gpu.launch(self._kernel, paths, 1, *given, *normals.tensors, **constants)

    @functools.cached_property
    def _tables(self) -> list[list[Tensor]]:
        """The scan's and then each feed's, on the device. A copy costs as much as a launch, so they go in two."""
        groups = [list(self._scan.tables)]
        groups += [[*own, *feed.scan.tables[1:]] for own, feed in zip(self._walks, self._feeds, strict=True)]
        whole, terms = [own.int() for group in groups for own in group[:-1]], [group[-1] for group in groups]
        whole_there, terms_there = (iter(_moved(own, self._device)) for own in (whole, terms))
        return [[*(next(whole_there) for _ in group[:-1]), next(terms_there)] for group in groups]

    def _firsts(self, scan: Scan, first: First | None) -> list[Any]:
        given: list[Any] = []
        for value in map(first, scan.carried) if first else ():
            own = value if isinstance(value, Tensor) else _number(value, self._device)
            given += [own, *(own.stride(axis) * (own.shape[axis] > 1) for axis in (0, 1))]
        return given


def _steps(scan: Scan) -> Steps:
    return Steps(scan.bodies, scan.arrays, len(scan.carried), scan.tables[2].shape[1], scan.tables[3].shape[1])


def _walk(firsts: Tensor, feed: Feed) -> tuple[Tensor, Tensor]:
    """The model's lane for each of the contract's, and the model's steps to take before each of its own [steps, 2]."""
    lanes = torch.searchsorted(feed.scan.tables[0], feed.steps[firsts[:-1]], right=True) - 1
    begins = (feed.steps + 1).roll(1)
    begins[firsts[:-1]] = feed.scan.tables[0][lanes]
    return lanes, torch.stack([begins, feed.steps + 1], dim=1)


def _moved(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Each is flattened, and begins on a multiple of 16 bytes, or Triton would compile anew for it."""
    padded = [torch.nn.functional.pad(own.flatten(), (0, -own.numel() % 4)) for own in tensors]
    pieces = torch.cat(padded).to(device).split([len(own) for own in padded])
    return [piece[: own.numel()] for piece, own in zip(pieces, tensors, strict=True)]


@functools.cache
def _number(value: float, device: torch.device) -> Tensor:
    return torch.full((1, 1, 1), value, dtype=torch.float32, device=device)


@functools.cache
def _compiler(source: str, numbers: tuple[str, ...]) -> Callable[[], Any]:
    return functools.partial(jitted, source, numbers)


@functools.cache
def jitted(source: str, numbers: tuple[str, ...]) -> Any:
    """Triton reads a function's source from its file, for which Python's cache of lines stands in."""
    functions = importlib.import_module("torchrisk.kernels.triton_functions")
    name = f"torchrisk_triton_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    linecache.cache[f"{name}.py"] = len(source), None, source.splitlines(keepends=True), f"{name}.py"
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update({key: value for key, value in vars(functions).items() if not key.startswith("_")})
    exec(compile(source, f"{name}.py", "exec"), vars(module))
    return functions.triton.jit(module.kernel, do_not_specialize=numbers)
