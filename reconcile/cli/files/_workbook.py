"""Reads one sheet of a workbook. calamine gives the values, and the XML what it passes over."""

import io
import re
import zipfile
from collections.abc import Iterator
from html import unescape
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from reconcile._messages import listed, suggestion, warn
from reconcile.cli.files._sheets import HEADER_WITHIN, Sheet, Uncomputed, find_header, under_header
from reconcile.cli.files._two_headers import whole_header
from reconcile.linalg import require_memory

_PER_BYTE = 0.5  # Floats' worth of memory for each byte of XML.
_PER_CELL = 8
_CELL = re.compile(rb"<(?:\w+:)?c\s([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_PLACE = re.compile(rb"""\br=["']([A-Z]{1,3})(\d+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f\b[^>]*>([^<]*)")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")


def read_workbook(
    content: bytes, name: str, needed: list[str], hoped: str, chosen: str | None
) -> Sheet:
    """Read the `chosen` sheet, or else the first visible one that has the header."""
    from python_calamine import CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(content))
    if "xl/workbook.xml" not in archive.namelist():
        raise ValueError("This archive is no xlsx workbook. Unpack it, or save it as xlsx or CSV.")
    size = sum(part.file_size for part in archive.infolist())
    require_memory(_PER_BYTE * size, f"{name} unpacks to {size / 1e9:,.1f} GB, and", "Split it.")
    if broken := archive.testzip():  # It also finds a part that is larger than it says.
        raise zipfile.BadZipFile(f"{broken} does not unpack")
    sheets, book = list(_sheets(archive)), CalamineWorkbook.from_filelike(io.BytesIO(content))
    failures, found = [], []
    for title, path in _candidates(sheets, chosen):
        xml = archive.read(path)
        _require_room(xml, f"The sheet {title!r} of {name}")
        sheet = book.get_sheet_by_name(title)
        top = sheet.to_python(skip_empty_area=False, nrows=HEADER_WITHIN)
        try:
            start = find_header(top, needed, hoped)
        except ValueError as error:
            failures.append(error)
            continue
        found.append((title, sheet, xml, start))
        if len(top) > start + 1:
            break
    if not found:
        raise next((error for error in failures if "empty" not in str(error)), failures[0])
    title, sheet, xml, start = found[-1]
    if chosen is None and len(sheets) > 1:
        others = [own + " (hidden)" * (not is_shown) for own, _, is_shown in sheets if own != title]
        warn(f"{name}: read the sheet {title!r}, not {listed(others, 20)}. --sheet picks another.")
    rows = sheet.to_python(skip_empty_area=False)
    _restore(rows, xml, archive)
    for (top_row, column), (last_row, _) in sheet.merged_cell_ranges or ():
        if start < top_row < last_row and _unmerge(rows[top_row : last_row + 1], column):
            warn(f"{name}: a merged cell is filled down to each of its rows.")
    header, start = whole_header(name, rows, start)
    cells = pd.DataFrame(rows[start:], range(start + 1, len(rows) + 1), dtype=object)
    return Sheet(name, under_header(name, cells[1:], header))


def _sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, str, bool]]:
    """Yield each worksheet's title, its path, and whether it is visible."""
    links = {
        link.get("Id"): link.get("Target", "")
        for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        if link.get("Type", "").endswith("/worksheet")
    }
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        if target := links.get(next(id for key, id in sheet.items() if key.endswith("}id"))):
            path = target[1:] if target.startswith("/") else f"xl/{target}"
            yield sheet.get("name", ""), path, sheet.get("state", "visible") == "visible"


def _candidates(sheets: list[tuple[str, str, bool]], chosen: str | None) -> list[tuple[str, str]]:
    titles = [title for title, _, _ in sheets]
    if chosen is None:
        own = [sheet for sheet in sheets if sheet[2]]
    else:
        own = [
            sheet for sheet in sheets if sheet[0].casefold().strip() == chosen.casefold().strip()
        ]
    if not own:
        raise ValueError(
            f"There is no {f'sheet {chosen!r}' if chosen else 'visible sheet'}."
            f"{suggestion(chosen or '', titles)} Pass --sheet with one of {listed(titles, 20)}."
        )
    return [sheet[:2] for sheet in own]


def _position(letters: bytes, number: bytes) -> tuple[int, int]:
    column = sum((letter - 64) * 26**at for at, letter in enumerate(reversed(letters)))
    return int(number) - 1, column - 1


def _require_room(xml: bytes, what: str) -> None:
    """The reader fills the whole rectangle up to the last value, however little is in it."""

    def require(places: list[tuple[bytes, bytes]]) -> None:
        letters, numbers = zip(*places, (b"A", b"1"), strict=True)
        last = max(set(letters), key=lambda one: (len(one), one)), max(set(numbers), key=int)
        height, width = (at + 1 for at in _position(*last))
        require_memory(
            _PER_CELL * height * width,
            f"{what} reaches over {height:,} rows and {width:,} columns, and",
            "Delete the stray cells beyond the table.",
        )

    try:
        require(_PLACE.findall(xml))
    except MemoryError:  # Cells that only have a style do not count.
        require([place for cell in _CELL.finditer(xml) for place in _PLACE.findall(cell[1])])


def _restore(rows: list[list[Any]], xml: bytes, archive: zipfile.ZipFile) -> None:
    """Put back errors such as #DIV/0!, formulas with no value, and the zeros of 7 shown as 007."""
    padded = _padded_styles(archive)
    if not (padded or b't="e"' in xml or re.search(rb"[<:]f[\s>/]", xml)):
        return
    formulas = []
    for attributes, body in _CELL.findall(xml):
        if not (place := _PLACE.search(attributes)):
            continue
        (row, column), value = _position(*place.groups()), _VALUE.search(body)
        if b't="e"' in attributes and value:
            _put(rows, row, column, value[1].decode())
        elif (formula := _FORMULA.search(body)) and (value or b't="str"' not in attributes):
            formulas.append((row, column, formula[1], value and value[1]))
        elif padded and value and (style := re.search(rb'\bs="(\d+)"', attributes)):
            cell, width = rows[row][column], padded.get(int(style[1]))
            if width and isinstance(cell, int | float) and cell % 1 == 0:
                rows[row][column] = str(int(cell)).zfill(width)
    # Programs that cannot compute write a zero, and ask Excel to compute on opening.
    are_zeros = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) and all(
        value in (None, b"0") for *_, value in formulas
    )
    for row, column, text, stored in formulas:
        if stored is None or are_zeros:
            _put(rows, row, column, Uncomputed(f"={unescape(text.decode())}"))


def _put(rows: list[list[Any]], row: int, column: int, value: str) -> None:
    rows.extend([""] * len(rows[0]) for _ in range(row + 1 - len(rows)))
    for own in rows if column >= len(rows[0]) else ():
        own.extend([""] * (column + 1 - len(own)))
    rows[row][column] = value


def _padded_styles(archive: zipfile.ZipFile) -> dict[int, int]:
    """Return the number of digits of each style that pads with zeros."""
    xml = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
    if not re.search(rb'formatCode="00+"', xml):
        return {}
    from openpyxl.styles.stylesheet import Stylesheet

    tree = ElementTree.fromstring(xml)
    codes = {one.numFmtId: one.formatCode for one in Stylesheet.from_tree(tree).numFmts.numFmt}
    styles = (codes.get(int(one.get("numFmtId", 0)), "") for one in tree.iterfind("{*}cellXfs/*"))
    return {at: len(code) for at, code in enumerate(styles) if re.fullmatch("00+", code)}


def _unmerge(rows: list[list[Any]], column: int) -> bool:
    """A merged number is one amount, not one for each row."""
    if not rows or column >= len(rows[0]) or isinstance(rows[0][column], int | float):
        return False
    for row in rows:
        row[column] = rows[0][column]
    return bool(rows[0][column])
