"""Compiles a kernel's source once for each machine. The folder is `TORCHRISK_CACHE`, or else the user's cache."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import threading
import types
from pathlib import Path
from typing import Any

from torchrisk.kernels import functions
from torchrisk.noise import compiled, stages

_LOCK = threading.Lock()


def compiled_kernel(source: str) -> Any:
    with _LOCK:
        return _compiled(source)


def cache_folder() -> Path:
    if own := os.environ.get("TORCHRISK_CACHE"):
        return Path(own).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchrisk"


@functools.cache
def _compiled(source: str) -> Any:
    """Numba keeps its machine code beside a source file. The file only names the entry: it is never read or run."""
    name = f"torchrisk_kernel_{hashlib.sha256(_helpers() + source.encode()).hexdigest()[:24]}"
    filename = f"<{name}>"
    with contextlib.suppress(OSError, RuntimeError):
        filename = str(_kept(cache_folder() / f"{name}.py", source))
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update({key: value for key, value in vars(functions).items() if not key.startswith("_")})
    exec(compile(source, filename, "exec"), vars(module))
    return compiled.kernel(module.kernel, interleaves=True)


def _kept(path: Path, source: str) -> Path:
    if not path.exists():
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, suffix=".part", delete=False) as file:
            file.write(source)
        Path(file.name).replace(path)
    return path


@functools.cache
def _helpers() -> bytes:
    """A kernel holds the code of the functions that it calls, so a change to them must rename it."""
    return b"".join(Path(str(module.__file__)).read_bytes() for module in (functions, compiled, stages))
