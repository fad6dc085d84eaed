"""The cells in a worksheet's XML: how far they reach, and what python-calamine loses of them.

A cell is written as `<c r="C4" t="e"><f>C2/C3</f><v>#DIV/0!</v></c>`, within a `<row r="4">`. Any
tag may have a namespace prefix. The place `r` is optional: a row or a cell without one follows the
last. Regular expressions read this several times faster than an XML parser does.

python-calamine gives a blank for an error such as #DIV/0!, and for a formula that was never
computed. Both would pass for missing values. It also gives 7 for a key that is shown as 007, and
0.05 for 5%.
"""

import re
import zipfile
from collections.abc import Iterator
from functools import cache
from html import unescape
from typing import Any, NamedTuple
from xml.etree import ElementTree

from reconcile.cli.files._sheet import Percentage, Uncomputed
from reconcile.cli.files.formats._memory import require_room_for_cells

_ROW_OR_CELL = re.compile(
    rb"<(?:\w+:)?(?:(row)\b([^>]*)>|c(?=[\s/>])([^>]*)(?:(?<=/)>|>(.*?)</(?:\w+:)?c>))", re.DOTALL
)
_ROW_PLACE = re.compile(rb"""\br=["'](\d+)""")
_CELL_PLACE = re.compile(rb"""\br=["']([A-Z]{1,3})(\d+)""")
_SHEET_DATA = re.compile(rb"<(\w+:|)sheetData\b")
# python-calamine refuses to build a larger rectangle.
_MOST_CELLS = 100_000_000
# A larger rectangle takes long to read, which is wasted if it is nearly all empty. No table has
# so few of its cells filled, so a stray value must have stretched it.
_MANY_CELLS = 10_000_000
_LEAST_FILLED = 0.01

Rows = list[list[Any]]  # A worksheet's values from A1 on, in rows of equal length.
_ERROR_TYPE = re.compile(rb"""t=(?:"e"|'e')""")
_TEXT_RESULT_TYPE = re.compile(rb"""t=(?:"str"|'str')""")
_STYLE = re.compile(rb"""\bs=["'](\d+)""")
_ANY_FORMULA = re.compile(rb"[<:]f[\s>/]")
_FORMULA = re.compile(rb"<(?:\w+:)?f\b[^>]*>([^<]*)")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")
_COMPUTES_ON_OPENING = re.compile(rb'fullCalcOnLoad="(1|true)"')
_BUILT_IN_PERCENTAGES = {"9": "0%", "10": "0.00%"}
_LITERAL_TEXT = re.compile(r'"[^"]*"|\\.')  # In a number format.


class _Extent(NamedTuple):
    """The rectangle from A1 that holds some cells, and how many those are."""

    n_rows: int
    n_columns: int
    n_filled: int


def filled_cells(xml: bytes) -> Iterator[tuple[int, int, bytes, bytes]]:
    """Yield each cell that has content: its row and column from 0, its attributes and its body."""
    row = -1
    column = -1
    for match in _ROW_OR_CELL.finditer(xml):
        is_row, row_attributes, attributes, body = match.groups()
        if is_row:
            place = _ROW_PLACE.search(row_attributes)
            row = int(place[1]) - 1 if place else row + 1
            column = -1
            continue
        place = _CELL_PLACE.search(attributes)
        if place:
            row = int(place[2]) - 1
            column = _column_count(place[1]) - 1
        else:
            column += 1
        if body:
            yield row, column, attributes, body


def require_room_for_worksheet(xml: bytes, what: str) -> None:
    """Raise a MemoryError that begins with `what`, if the worksheet reaches too far.

    The reader fills the whole rectangle up to the last value, however little is in it.
    """
    quick_extent = _extent_of_all_cells(xml)
    if quick_extent is not None and _fits(quick_extent):
        return
    # Cells that have only a style do not count, but it takes longer to leave them out.
    _require_room(_extent_of_filled_cells(xml), what)


@cache
def _column_count(letters: bytes) -> int:
    """Return 1 for the column A, and 27 for AA."""
    count = 0
    for letter in letters:
        count = 26 * count + letter - ord("A") + 1
    return count


def _extent_of_all_cells(xml: bytes) -> _Extent | None:
    """Return the extent that the cells' places show, or None if some cells have no place."""
    sheet_data = _SHEET_DATA.search(xml)
    if sheet_data is None:
        return None
    cell_tag = b"<" + sheet_data[1] + b"c"
    places = _CELL_PLACE.findall(xml)
    if not places or len(places) != xml.count(cell_tag + b" ") or cell_tag + b">" in xml:
        return None
    columns, rows = zip(*places, strict=True)
    return _Extent(max(map(int, set(rows))), max(map(_column_count, set(columns))), len(places))


def _extent_of_filled_cells(xml: bytes) -> _Extent:
    n_rows = 0
    n_columns = 0
    n_filled = 0
    for row, column, _, _ in filled_cells(xml):
        n_rows = max(n_rows, row + 1)
        n_columns = max(n_columns, column + 1)
        n_filled += 1
    return _Extent(n_rows, n_columns, n_filled)


def _fits(extent: _Extent) -> bool:
    try:
        _require_room(extent, "")
    except MemoryError:
        return False
    return True


def _require_room(extent: _Extent, what: str) -> None:
    n_cells = extent.n_rows * extent.n_columns
    reach = f"{what} reaches over {extent.n_rows:,} rows and {extent.n_columns:,} columns"
    advice = "Delete the stray cells beyond the table."
    require_room_for_cells(n_cells, reach, advice)
    if n_cells > _MANY_CELLS and extent.n_filled < _LEAST_FILLED * n_cells:
        raise MemoryError(
            f"{reach}, but only {extent.n_filled:,} of those {n_cells:,} cells are filled. {advice}"
        )
    if n_cells > _MOST_CELLS:
        raise MemoryError(
            f"{reach}, and the limit is {_MOST_CELLS:,} cells. {advice} Or save it as CSV."
        )


def restore_lost_cells(rows: Rows, xml: bytes, archive: zipfile.ZipFile) -> None:
    """Write errors, uncomputed formulas and leading zeros into `rows`, as text."""
    digits_of_style = _padding_styles(archive)
    if not (digits_of_style or _ERROR_TYPE.search(xml) or _ANY_FORMULA.search(xml)):
        return
    valueless = []  # Formulas, each as (row, column, text).
    zeros = []
    has_other_results = False
    for row, column, attributes, body in filled_cells(xml):
        value = _VALUE.search(body)
        formula = _FORMULA.search(body)
        if value is None:
            # A formula whose result is the empty text has been computed.
            if formula and not _TEXT_RESULT_TYPE.search(attributes):
                valueless.append((row, column, formula[1]))
        elif _ERROR_TYPE.search(attributes):
            _put(rows, row, column, value[1].decode())
        elif formula and value[1] == b"0":
            zeros.append((row, column, formula[1]))
        elif formula:
            has_other_results = True
        elif digits_of_style:
            _pad(rows[row], column, attributes, digits_of_style)

    # Programs that cannot compute write a zero for every formula, and ask Excel to compute.
    if not has_other_results and _COMPUTES_ON_OPENING.search(archive.read("xl/workbook.xml")):
        valueless += zeros
    for row, column, text in valueless:
        _put(rows, row, column, Uncomputed(f"={unescape(text.decode())}"))


def mark_percentages(rows: Rows, xml: bytes, archive: zipfile.ZipFile) -> None:
    """Turn each number in `rows` that is shown as a percentage into a `Percentage`."""
    codes = enumerate(_number_formats(_styles_xml(archive)))
    styles = {position for position, code in codes if "%" in _LITERAL_TEXT.sub("", code)}
    if not styles:
        return
    for row, column, attributes, body in filled_cells(xml):
        style = _STYLE.search(attributes)
        is_percentage = style is not None and int(style[1]) in styles and _VALUE.search(body)
        if is_percentage and type(rows[row][column]) in (int, float):
            rows[row][column] = Percentage(rows[row][column])


def _put(rows: Rows, row: int, column: int, text: str) -> None:
    """Set a cell. One that the reader took for blank may lie beyond its rectangle."""
    width = len(rows[0])
    while len(rows) <= row:
        rows.append([""] * width)
    if column >= width:
        for cells in rows:
            cells.extend([""] * (column + 1 - width))
    rows[row][column] = text


def _pad(cells: list[Any], column: int, attributes: bytes, digits_of_style: dict[int, int]) -> None:
    """Give a whole number the leading zeros that its style shows."""
    style = _STYLE.search(attributes)
    if style is None:
        return
    n_digits = digits_of_style.get(int(style[1]))
    number = cells[column]
    if n_digits and isinstance(number, int | float) and number % 1 == 0:
        cells[column] = str(int(number)).zfill(n_digits)


def _padding_styles(archive: zipfile.ZipFile) -> dict[int, int]:
    """Return the number of digits of each style with a format such as 000, by its position."""
    xml = _styles_xml(archive)
    if not re.search(rb'formatCode="00+"', xml):
        return {}
    codes = enumerate(_number_formats(xml))
    return {position: len(code) for position, code in codes if re.fullmatch("00+", code)}


def _styles_xml(archive: zipfile.ZipFile) -> bytes:
    if "xl/styles.xml" not in archive.namelist():
        return b""
    return archive.read("xl/styles.xml")


def _number_formats(styles_xml: bytes) -> list[str]:
    """Return the number format of each style. Of the built-in ones, only percentages are given."""
    if not styles_xml:
        return []
    tree = ElementTree.fromstring(styles_xml)
    code_of = dict(_BUILT_IN_PERCENTAGES)
    for number_format in tree.iterfind("{*}numFmts/*"):
        code_of[number_format.get("numFmtId", "")] = number_format.get("formatCode", "")
    return [code_of.get(style.get("numFmtId", ""), "") for style in tree.iterfind("{*}cellXfs/*")]
