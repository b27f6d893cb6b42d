"""Opens a file or frame by what it holds, whatever it is called."""

import gzip
import io
import os
import zlib
from pathlib import Path
from typing import Any, Protocol

from torchrisk.errors import InputError
from torchrisk.tables.cells import Grid
from torchrisk.tables.delimited import text_grids
from torchrisk.tables.frames import frame_grid, parquet_grid
from torchrisk.tables.limits import LIMITS, require_within
from torchrisk.tables.workbooks import sheet_grids

File = str | os.PathLike[str]


class Frame(Protocol):
    """A frame of pandas, polars or Arrow."""

    @property
    def columns(self) -> Any: ...


Source = File | Frame


def grids(source: Source, encoding: str | None) -> tuple[list[Grid], list[str]]:
    """The ways to cut `source` into rows, and warnings. A path may end in #SHEET."""
    if not isinstance(source, str | os.PathLike):
        return [frame_grid(source)], []
    path, sheet = split_sheet(source)
    data = _content(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return sheet_grids(path, data, sheet), []
    if sheet:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}. Leave #{sheet} out")
    if data.startswith(b"PAR1\x15"):
        return [parquet_grid(path, data)], []
    return text_grids(path, data, encoding)


def split_sheet(file: File) -> tuple[str, str | None]:
    path = os.fspath(file)
    book, _, sheet = path.rpartition("#")
    return (book, sheet) if book and os.path.isfile(book) and not os.path.exists(path) else (path, None)  # noqa: PTH110, PTH113


def _content(path: str) -> bytes:
    try:
        require_within(path, bytes=Path(path).stat().st_size)
        with Path(path).open("rb") as file:
            data = _bounded(path, file)
        return (
            _bounded(f"{path}, unpacked,", gzip.GzipFile(fileobj=io.BytesIO(data))) if data[:2] == b"\x1f\x8b" else data
        )
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged gzip file. Write it again") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path") from None


def _bounded(source: str, stream: io.BufferedIOBase) -> bytes:
    """All of a stream whose size is not known beforehand, such as a pipe."""
    data = bytearray()
    while len(data) <= LIMITS["bytes"] and (piece := stream.read(2**24)):
        data += piece
    require_within(source, bytes=len(data))
    return bytes(data)
