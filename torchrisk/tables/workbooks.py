"""Spreadsheets: xlsx, xlsm, xlsb, xls and ods."""

import functools
import html
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from torchrisk.errors import InputError, suggest
from torchrisk.names import Names
from torchrisk.tables.cells import Grid, Row, typed_rows
from torchrisk.tables.limits import LIMITS, require_within

_EXTENT = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>\s*<(?!/)')
_ERROR = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)')
_UNSAVED = re.compile(rb'<c r="([A-Z]+)(\d+)"(?![^>]* t="str")[^>]*><f[^>]*>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')
_DAMAGE = (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError, EOFError, OSError, RuntimeError)


def sheet_grids(source: str, data: bytes, sheet: str | None) -> list[Grid]:
    """The named sheet, or all that are not hidden."""
    import python_calamine as calamine

    try:
        parts = _sheet_parts(source, data)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [item for item in book.sheets_metadata if item.typ == calamine.SheetTypeEnum.WorkSheet]
        names = [item.name for item in sheets if sheet or item.visible == calamine.SheetVisibleEnum.Visible]
        if sheet:
            if (place := Names(names).find(sheet)) is None:
                raise InputError(f"{source} has no sheet {sheet!r}. {suggest(sheet, names)}")
            names = [names[place]]
        grids = []
        for name in names:
            label, part = f"{source}#{name}" if len(sheets) > 1 else source, parts.get(name, b"")
            _require_extent(label, part)
            own = book.get_sheet_by_name(name)
            grids.append(Grid(label, "", functools.partial(_rows, own, part), own.height.__gt__))
    except (calamine.CalamineError, *_DAMAGE) as error:
        raise InputError(
            f"{source} is damaged, has a password or is not a workbook ({error}). Save it again as xlsx or CSV"
        ) from None
    return grids


def _require_extent(source: str, part: bytes) -> None:
    """A sheet is read as a full rectangle. The extent that it states takes in cells that are only formatted."""
    stated = _EXTENT.search(part, 0, 4096)
    if stated and (_column(stated[1]) + 1) * int(stated[2]) <= LIMITS["cells"]:
        return
    letters, last = {b"A"}, 1
    for cell in _FILLED.finditer(part):
        letters.add(cell[1])
        last = max(last, int(cell[2]))
    widest = max(letters, key=_column)
    require_within(f"{source}, out to column {widest.decode()} and row {last},", cells=(_column(widest) + 1) * last)


def _rows(sheet: Any, part: bytes, strict: bool) -> Iterator[Row]:
    values = sheet.to_python(skip_empty_area=False, nrows=None if strict else 1000)
    # A cell that is merged downward, as pandas writes a repeated label, stands for each of its rows.
    for (top, left), (bottom, right) in (strict and sheet.merged_cell_ranges) or ():
        for row in values[top + 1 : bottom + 1] if left == right else ():
            if any(cell != "" for cell in row) and left < len(row):
                row[left] = values[top][left]
    # calamine gives these cells as empty, where a default might then take their place in silence.
    for pattern, sign, prefix in ((_ERROR, b't="e"', ""), (_UNSAVED, b"</f>", "a formula with no saved value: =")):
        for letters, digits, text in pattern.findall(part) if strict and sign in part else ():
            values += [[] for _ in range(int(digits) - len(values))]
            row, column = values[int(digits) - 1], _column(letters)
            row += [""] * (column + 1 - len(row))
            row[column] = prefix + html.unescape(text.decode())
    return typed_rows(values, 1)


def _sheet_parts(source: str, data: bytes) -> dict[str, bytes]:
    """The XML of each sheet of an xlsx file, by the sheet's name."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_within(f"{source}, unpacked,", bytes=sum(item.file_size for item in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        paths = {link.attrib["Id"]: posixpath.join("/xl", link.attrib["Target"])[1:] for link in links}
        return {
            sheet.attrib["name"]: archive.read(paths[link])
            for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            for name, link in sheet.attrib.items()
            if name.endswith("}id") and link
        }


def _column(letters: bytes) -> int:
    """A is 0, and AA is 26."""
    return functools.reduce(lambda total, letter: 26 * total + letter - ord("A") + 1, letters, 0) - 1
