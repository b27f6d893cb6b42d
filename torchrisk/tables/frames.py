"""Parquet files, and the frames of pandas, polars and Arrow."""

import ast
import contextlib
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, zip_longest
from typing import Any

from torchrisk.errors import InputError
from torchrisk.tables.cells import Grid, Row, typed_rows
from torchrisk.tables.limits import require_within

_CHUNK = 4096


def parquet_grid(source: str, data: bytes) -> Grid:
    import pyarrow
    from pyarrow import parquet

    try:
        layout = parquet.ParquetFile(pyarrow.BufferReader(data)).metadata
        _require_size(source, layout.num_rows, layout.num_columns)
        groups = map(layout.row_group, range(layout.num_row_groups))
        chunks = [group.column(at) for group in groups for at in range(layout.num_columns)]
        unpacked = f"{source}, unpacked,"
        require_within(unpacked, cells=sum(chunk.num_values for chunk in chunks))
        require_within(unpacked, bytes=sum(chunk.total_uncompressed_size for chunk in chunks))
        # A text that is stored once may stand in every row, so it is measured before it is spelled out.
        texts = {
            item.path_in_schema for item in chunks if item.physical_type == "BYTE_ARRAY" and item.has_dictionary_page
        }
        file, size = parquet.ParquetFile(pyarrow.BufferReader(data), read_dictionary=sorted(texts)), 0
        for batch in file.iter_batches(_CHUNK * 4):
            size += sum(map(_spelled_out_bytes, batch.columns))
            require_within(unpacked, bytes=size)
        return _arrow_grid(source, parquet.ParquetFile(pyarrow.BufferReader(data)).read())
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a whole Parquet file ({error}). Write it again") from None


def _spelled_out_bytes(array: Any) -> int:
    from pyarrow import compute, types

    if types.is_dictionary(array.type):
        return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if types.is_struct(array.type):
        return sum(map(_spelled_out_bytes, array.flatten()))
    return _spelled_out_bytes(array.values) if hasattr(array, "values") else array.nbytes


def frame_grid(frame: Any) -> Grid:
    if hasattr(frame, "to_frame"):
        frame = frame.to_frame()
    if hasattr(frame, "iloc"):
        return _pandas_grid("the frame", frame)
    if hasattr(frame, "collect") and hasattr(frame, "lazy"):
        frame = frame.collect()
    if hasattr(frame, "iter_rows"):
        return _grid("the frame", frame.columns, len(frame), lambda start: frame.slice(start, _CHUNK).iter_rows())
    if not hasattr(frame, "__arrow_c_stream__"):
        raise InputError(f"a table must be a path, or a pandas, polars or Arrow frame, not {type(frame).__name__}")
    import pyarrow

    return _arrow_grid("the frame", pyarrow.table(frame))


def _pandas_grid(source: str, frame: Any) -> Grid:
    names, columns = list(frame.columns), [frame.iloc[:, at] for at in range(frame.shape[1])]
    # An index that is only a count of the rows says nothing, and nor does one that is a column too.
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        levels = [(at, name) for at, name in enumerate(frame.index.names) if name is None or name not in names]
        names = [*(name for _, name in levels), *names]
        columns = [*(frame.index.get_level_values(at).to_series() for at, _ in levels), *columns]

    def chunk(start: int) -> Iterator[Sequence[Any]]:
        parts = (column.iloc[start : start + _CHUNK] for column in columns)
        return zip(*(part.astype(object).where(part.notna(), None).tolist() for part in parts), strict=True)

    return _grid(source, names, len(frame), chunk)


def _arrow_grid(source: str, table: Any) -> Grid:
    """pandas stores its index as the last columns, and a name with levels as the text of a tuple."""
    stored = table.schema.pandas_metadata or {}
    index = []
    for level in stored.get("index_columns", ()):
        index.append(level if isinstance(level, str) else level["name"])
        if not isinstance(level, str) and level["name"] is not None:
            table = table.append_column(level["name"], [range(level["start"], level["stop"], level["step"])])
    names: list[Any] = table.column_names
    order = sorted(range(len(names)), key=lambda at: names[at] not in index)
    for at, name in enumerate(names):
        if name.startswith("__index_level_"):
            names[at] = None
            if str(table.schema.field(at).type).startswith(("int", "uint")):
                order.remove(at)
        elif len(stored.get("column_indexes", ())) > 1 and name not in index:
            with contextlib.suppress(ValueError, SyntaxError):
                names[at] = ast.literal_eval(name)

    def chunk(start: int) -> Iterator[Sequence[Any]]:
        return zip(*(table.column(at).slice(start, _CHUNK).to_pylist() for at in order), strict=True)

    return _grid(source, [names[at] for at in order], table.num_rows, chunk)


def _grid(source: str, names: Sequence[Any], count: int, chunk: Callable[[int], Iterator[Sequence[Any]]]) -> Grid:
    """A header row for each level of the `names`, then `count` rows, which are numbered from 1."""
    _require_size(source, count, len(names))
    header = list(zip_longest(*(name if isinstance(name, tuple) else (name,) for name in names)))

    def rows(strict: bool) -> Iterator[Row]:
        return typed_rows(chain(header, chain.from_iterable(map(chunk, range(0, count, _CHUNK)))), 1 - len(header))

    return Grid(source, "", rows, count.__gt__)


def _require_size(source: str, rows: int, columns: int) -> None:
    require_within(source, rows=rows, columns=columns, cells=rows * columns)
