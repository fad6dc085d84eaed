"""Finds the header among a file's first lines, and names the columns by it.

A pivot table writes years above months or quarters, and names the keys in either row. Both of
these become "shop, Nov 2024, Dec 2024, Jan 2025":

    Sales, 2024,    , 2025          shop, 2024,    , 2025
    shop,  Nov,  Dec, Jan               , Nov,  Dec, Jan
"""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import pandas as pd

from reconcile._reading import is_total, subtotal_of
from reconcile._reading.time import month_number, period_kind
from reconcile.cli.files._sheet import Sheet, describe_missing, folded, header_text
from reconcile.exceptions import InputError

_QUARTER = re.compile(r"(?:Q|Qtr|Quarter) ?([1-4])", re.IGNORECASE)
_FISCAL_YEAR = re.compile(r"FY ?\d{2,4}([-/]\d{2,4})?|\d{4}[-/]\d{2,4}", re.IGNORECASE)

# Room for any title or preamble, while the search stays quick.
LINES_SEARCHED = 200


class Request(NamedTuple):
    """Which table to look for in a file, according to the command's options.

    Attributes
    ----------
    keys : list of str
        The columns that the header must have.
    time : str
        A column that the header is likely to have.
    encoding : str or None
        The code page of a text file, if the user named it.
    sheet : str or None
        The sheet of a workbook, if the user named it.
    sheet_flag : str
        The flag that names this file's sheet, for messages.
    usual_sheet : str or None
        The sheet to read, if the user named none and a workbook has it.
    is_plan : bool
        A plan need not have every key, and its percentages are not plain numbers.
    """

    keys: list[str]
    time: str
    encoding: str | None
    sheet: str | None
    sheet_flag: str
    usual_sheet: str | None = None
    is_plan: bool = False


class Header(NamedTuple):
    """A cell for each column, and the positions of the header's first and last rows."""

    names: Sequence[object]
    first_row: int
    last_row: int


def whole_header(rows: Sequence[Sequence[object]], key_row: int) -> Header:
    """Return the header that the row with the keys' names is part of: one row, or two."""
    for top in (key_row - 1, key_row):
        if top < 0 or top + 1 >= len(rows):
            continue
        names = _join(rows[top], rows[top + 1], keys_are_above=top == key_row)
        if names is not None:
            return Header(names, top, top + 1)
    return Header(rows[key_row], key_row, key_row)


def _join(
    upper_row: Sequence[object], lower_row: Sequence[object], *, keys_are_above: bool
) -> list[str] | None:
    """Return a name for each column, or None if no month or quarter stands under a year."""
    pairs = list(
        zip_longest(map(header_text, upper_row), map(header_text, lower_row), fillvalue="")
    )
    names = []
    has_periods = False
    for (above, below), year in zip(pairs, _years(pairs), strict=True):
        quarter = _QUARTER.fullmatch(below)
        if year and quarter:
            names.append(f"{year} Q{quarter[1]}")
            has_periods = True
        elif year and month_number(below):
            names.append(f"{below} {year}")
            has_periods = True
        elif year and is_total(below):
            names.append(f"{year} {below}")
        elif keys_are_above:
            names.append(above or below)
        elif is_total(above) or subtotal_of(above):
            names.append(below or above)
        else:  # What stands above the keys is a caption, such as "Sum of sales".
            names.append(below)
    if not has_periods:
        return None
    return names


def _years(pairs: list[tuple[str, str]]) -> list[str]:
    """Return the year over each column, or "". A year reaches over the blank cells to its right."""
    years = []
    current = ""
    for above, _ in pairs:
        if period_kind(above) == "year" or _FISCAL_YEAR.fullmatch(above):
            current = above
        elif above:
            current = ""
        years.append(current)
    are_fiscal = _run_past_december(years, [below for _, below in pairs])
    return [_marked_if_fiscal(year, are_fiscal) for year in years]


def _run_past_december(years: list[str], lower_row: list[str]) -> bool:
    """Tell whether January follows December under one year, which must then be a fiscal one."""
    months = [
        (year, month_number(below))
        for year, below in zip(years, lower_row, strict=True)
        if year and month_number(below)
    ]
    return any(
        year == next_year and month == 12 and next_month == 1
        for (year, month), (next_year, next_month) in pairwise(months)
    )


def _marked_if_fiscal(year: str, are_fiscal: bool) -> str:
    """Put "FY" before a fiscal year, so that its months are not taken for a calendar year's."""
    if not year[:1].isdecimal():
        return year
    spans_two_years = not year.isdecimal()
    if are_fiscal or spans_two_years:
        return f"FY{year}"
    return year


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
