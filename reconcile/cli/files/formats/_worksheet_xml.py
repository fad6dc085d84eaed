"""The cells in a worksheet's XML, and how far they reach.

A cell is written as `<c r="C4" t="e"><f>C2/C3</f><v>#DIV/0!</v></c>`, within a `<row r="4">`. Any
tag may have a namespace prefix. The place `r` is optional: a row or a cell without one follows the
last. Regular expressions read this several times faster than an XML parser does.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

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
