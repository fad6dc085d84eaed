"""Finds the header among a file's first lines, and names the columns by it."""

from collections.abc import Sequence
from itertools import zip_longest

import pandas as pd

from reconcile._time import period_kind
from reconcile.cli.files._sheet import Sheet, describe_missing, folded, header_text
from reconcile.cli.files.formats._request import Request
from reconcile.cli.files.formats._two_row_header import Header
from reconcile.exceptions import InputError

# Room for any title or preamble, while the search stays quick.
LINES_SEARCHED = 200


def find_header(rows: Sequence[Sequence[object]], request: Request) -> int:
    """Return the position of the first row that names all keys. One with the time too comes first.

    Raises an InputError of the kind "empty" or "missing_column" if there is none.
    """
    names = [{folded(header_text(cell)) for cell in row} - {""} for row in rows]
    if not any(names):
        raise InputError("The file is empty.", kind="empty")
    missing = [[key for key in request.keys if folded(key) not in found] for found in names]
    candidates = [row for row in range(len(rows)) if names[row] and not missing[row]]
    if not candidates and request.is_plan:
        candidates = _rows_like_a_plans_header(rows, missing, request)
    if not candidates:
        closest = min(
            range(len(rows)), key=lambda row: (len(missing[row]), -len(names[row]), -len(rows[row]))
        )
        raise InputError(
            describe_missing(missing[closest], rows[closest]),
            kind="missing_column",
            subject=missing[closest],
        )
    for row in candidates:
        if folded(request.time) in names[row]:
            return row
    # A title may repeat a key's name, but has far fewer cells: two thirds at most.
    most_names = max(len(names[row]) for row in candidates)
    return next(row for row in candidates if 3 * len(names[row]) > 2 * most_names)


def _rows_like_a_plans_header(
    rows: Sequence[Sequence[object]], missing: list[list[str]], request: Request
) -> list[int]:
    """Return the rows that name the most keys. With no key, the first that names any figures."""
    fewest = min(map(len, missing))
    if fewest < len(request.keys):
        return [row for row in range(len(rows)) if len(missing[row]) == fewest]
    texts = [[text for text in map(header_text, row) if text] for row in rows]
    with_figures = [row for row in range(len(rows)) if request.time in map(folded, texts[row])]
    with_figures = [row for row in with_figures if len(texts[row]) > 1]
    only_periods = [row for row in range(len(rows)) if all(map(period_kind, texts[row] or [""]))]
    return (with_figures or only_periods)[:1]


def captions_over(
    header: Sequence[object], rows: Sequence[Sequence[object]]
) -> dict[int, dict[str, str]]:
    """Return, by line number, the text over each named column in a file's first `rows`.

    A text over a column with no name passes to the next, unless that has its own.
    """
    captions = {}
    for line, row in enumerate(rows, start=1):
        if not any(map(header_text, row)):
            continue
        texts = {}
        pending = ""
        for name, cell in zip_longest(header, row, fillvalue=""):
            pending = header_text(cell) or pending
            if header_text(name):
                texts[header_text(name)] = pending
                pending = ""
        captions[line] = texts
    return captions


def name_columns(sheet: Sheet, header: Header) -> Sheet:
    """Name a sheet's columns, which are numbered from 0, and drop those with no name."""
    cells = sheet.cells
    names = [header_text(cell) for cell in header.names]
    if header.first_row < header.last_row:
        lines = f"{header.first_row + 1} and {header.last_row + 1}"
        sheet.remark(f"lines {lines} are one header, with years above.")
    for position in cells.columns[len(names) :]:
        line = _first_filled_line(cells[position])
        if line is not None:
            raise ValueError(
                f"Line {line} has more fields than the header. Put quotes around values "
                "that hold the delimiter."
            )
    for position, name in enumerate(names):
        if not name and (line := _first_filled_line(cells[position])) is not None:
            sheet.remark(
                f"column {position + 1} has no header, so it is left out, though line {line} has "
                "a value there.",
                in_doubt=True,
            )
    named = [position for position, name in enumerate(names) if name]
    cells = cells[named].set_axis([names[position] for position in named], axis=1)
    return sheet._replace(cells=cells, positions=named)


def _first_filled_line(column: pd.Series) -> int | None:
    given = column[column != ""].dropna()
    lines = given.index[given.astype(str).str.strip() != ""]
    if lines.empty:
        return None
    return int(lines[0])
