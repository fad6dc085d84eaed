"""Finds a sheet's columns of times and of grains, and the periods that are longer than others.

Sales have one grain. A longer period among them is a sum or a budget, and its date would pass for
that of its first month.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd

from reconcile._messages import listed
from reconcile._reading import is_total, subtotal_of
from reconcile._reading.time import Grain, are_labels, period_kind, tidy
from reconcile.cli._options import DEFAULT_TIME, GRAIN, ORIGIN, Reading
from reconcile.cli.files._sheet import Sheet, folded, header_text, is_empty
from reconcile.cli.files.cells import NumberColumn
from reconcile.cli.files.shape._wide import find_wide, readings_of

_TIME_NAME = re.compile("t|time|step|h|horizon|.*(date|day|week|month|quarter|year|period)")
_SAMPLED_CELLS = 50  # Enough to tell dates from other things, and quick to parse.
_FEW_CELLS = 4  # Of so few distinct cells, the first and the last cannot be spared.

_FEWEST_DAYS = {"day": 1, "week": 7, "month": 28, "quarter": 89, "year": 365}
_FULL_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d")


def find_time_column(sheets: list[Sheet], taken: list[str], keys: list[str]) -> str:
    """Return the name of the time column. Wide sheets get one called "ds" once they are long."""
    if any(DEFAULT_TIME in sheet.cells for sheet in sheets):
        return DEFAULT_TIME
    for sheet in reversed(sheets):
        candidates = time_candidates(sheet, taken)
        if not candidates:
            continue
        # Beside several periods, a column of dates is something else, such as a launch date.
        wide = find_wide(sheet, taken)
        if wide is None or len(wide.periods) == 1:
            return _best_candidate(sheet, candidates, keys)
    return DEFAULT_TIME


def time_candidates(sheet: Sheet, taken: list[str]) -> list[str]:
    """Return the columns that hold dates or periods, and those of numbers with a name for time."""
    return [name for name in sheet.cells if name not in taken and _may_hold_times(sheet, name)]


def _may_hold_times(sheet: Sheet, name: str) -> bool:
    cells = _sample(sheet, name)
    if cells.empty:
        return False
    tidied = [tidy(cell) for cell in cells]
    are_whole = all(isinstance(cell, int) for cell in tidied)
    if not (are_whole or are_labels(tidied) or list(readings_of(cells))):
        return False
    are_numbers = are_whole or NumberColumn(Sheet("", cells.to_frame()), name).is_numeric
    return not are_numbers or bool(_TIME_NAME.fullmatch(folded(name)))


def _sample(sheet: Sheet, name: str) -> pd.Series:
    """Return some distinct cells of a column, without those that may be units, totals or notes."""
    cells = sheet.cells[name].dropna().drop_duplicates()
    cells = cells[~cells.astype(object).isin(["", name])]
    if len(cells) > _FEW_CELLS:
        return cells.iloc[1:-1].head(_SAMPLED_CELLS)
    return cells[~cells.map(_is_total_or_note).astype(bool)]


def _is_total_or_note(cell: object) -> bool:
    text = str(cell)
    return is_total(text) or bool(subtotal_of(text)) or ": " in text


def _best_candidate(sheet: Sheet, candidates: list[str], keys: list[str]) -> str:
    """Return the candidate that tells the most rows of a series apart."""
    dated_rows = sheet.cells[~is_empty(sheet.cells[candidates]).all(axis=1)]
    n_distinct = {name: len(dated_rows[[*keys, name]].drop_duplicates()) for name in candidates}
    best = [name for name in candidates if n_distinct[name] == max(n_distinct.values())]
    if len(best) > 1:
        raise ValueError(
            f"{sheet.name}: the time may be in {listed(best)}. Name the column with --time."
        )
    return best[0]


def find_grain_column(sheets: list[Sheet], taken: list[str]) -> str | None:
    """Return the column of grains that is not `taken`, if a sheet has one."""
    for sheet in reversed(sheets):
        name = grain_column_of(sheet, taken)
        if name is not None:
            return name
    return None


def confirm_grain_column(
    sheets: list[Sheet], name: str, reading: Reading, taken: list[str]
) -> bool:
    """Tell whether a column that `find_grain_column` found can act as `--grain`, and say so.

    If another sheet lacks it, it is used only where the rows cannot be told apart without it.
    """
    sheet = next(sheet for sheet in reversed(sheets) if _has_grains(sheet, name))
    lacking = next((other for other in sheets if name not in other.cells), None)
    if lacking is not None and not _tells_rows_apart(sheet, name, reading):
        sheet.remark(
            f"the column {name!r} is not used, since {lacking.name} lacks it, and nothing is "
            "summed along time. If the periods should add up, add it there.",
            in_doubt=True,
        )
        return False
    if lacking is not None and find_wide(lacking, taken) is None:
        raise ValueError(
            f"{sheet.name} gives each row's kind of period in the column {name!r}, but "
            f"{lacking.name} has no such column. Add it."
        )
    sheet.remark(
        f"the column {name!r} gives each row's kind of period ({listed(_grains_in(sheet, name), 3)}"
        "), and the finer ones add up to the coarser. --grain names another.",
        "--grain",
    )
    return True


def grain_column_of(sheet: Sheet, taken: list[str]) -> str | None:
    """Return the column called "grain", if it holds several grains. It might hold cereals."""
    for name in sheet.cells:
        if folded(name) == GRAIN and name not in taken and _has_grains(sheet, name):
            return name
    return None


def _has_grains(sheet: Sheet, name: str) -> bool:
    return name in sheet.cells and len(_grains_in(sheet, name)) > 1


def _tells_rows_apart(sheet: Sheet, name: str, reading: Reading) -> bool:
    """Tell whether some rows with the same keys and time differ in the column `name`."""
    labels = [column for column in (*reading.keys, reading.time, ORIGIN) if column in sheet.cells]
    distinct_rows = sheet.cells[[*labels, name]].drop_duplicates()
    return bool(distinct_rows.duplicated(labels).any())


def _grains_in(sheet: Sheet, name: str) -> list[str]:
    """Return a column's distinct grains, or none if most of its cells are something else.

    A few may be: a repeated header, or a mistake that the library will point out.
    """
    counts = sheet.cells[name].value_counts().drop("", errors="ignore")
    grains = []
    n_grain_cells = 0
    for cell, count in counts.items():
        try:
            grains.append(Grain.of(str(cell)).label)
        except ValueError:
            continue
        n_grain_cells += count
    if 2 * n_grain_cells <= counts.sum():
        return []
    return list(dict.fromkeys(grains))


def coarser_columns(sheet: Sheet, periods: list[str]) -> list[str]:
    """Return those of a wide sheet's `periods` that are longer than others, and say so."""
    coarser = _coarser_among(periods)
    names = [name for name in periods if name in coarser]
    if names:
        _note_left_out(sheet, "columns", names)
    return names


def without_coarser_rows(rows: Sheet, time: str, taken: list[str]) -> Sheet:
    """Drop the rows of a long sheet whose periods are longer than others, and say so."""
    grain = grain_column_of(rows, taken)
    periods = rows.cells[grain or time]
    if periods.dtype.kind == "M":
        return rows
    coarser = _coarser_grains(periods.unique()) if grain else _coarser_among(periods.unique())
    if not coarser:
        return rows
    _note_left_out(rows, "rows", [header_text(cell) for cell in coarser])
    return rows._replace(cells=rows.cells[~periods.isin(coarser)])


def _coarser_grains(cells: Iterable[object]) -> list[object]:
    lengths = {}
    for cell in cells:
        with suppress(ValueError):
            lengths[cell] = Grain.of(str(cell)).length
    return [cell for cell, length in lengths.items() if length > min(lengths.values())]


def _coarser_among(cells: Iterable[object]) -> list[object]:
    kinds = {cell: _kind_of(cell) for cell in cells}
    # Among period numbers, 2016 is no year. Labels such as FY24 have no known length.
    if len(set(kinds.values())) < 2 or not set(kinds.values()) <= set(_FEWEST_DAYS):
        return []
    dates = [cell for cell, kind in kinds.items() if kind == "day"]
    lengths = dict(_FEWEST_DAYS)
    if dates:
        lengths["day"] = _days_per_date(dates)
    shortest = min(lengths[kind] for kind in kinds.values())
    return [cell for cell, kind in kinds.items() if lengths[kind] > shortest]


def _kind_of(cell: object) -> str:
    if isinstance(cell, date) or _FULL_DATE.match(str(cell)):  # This spares parsing it.
        return "day"
    return period_kind(str(cell)) or "number"


def _days_per_date(dates: list[object]) -> int:
    """Return the length of the periods that dates stand for, as a spreadsheet dates months too."""
    steps = []
    for times in readings_of(dates):
        days = np.unique([time.toordinal() for time in times])
        if len(days) > 1:
            steps.append(np.median(np.diff(days)))
    step = max(steps, default=_FEWEST_DAYS["month"])
    return max(length for length in _FEWEST_DAYS.values() if length <= step)


def _note_left_out(sheet: Sheet, parts: str, periods: list[str]) -> None:
    sheet.remark(
        f"the {parts} for {listed(periods, 3)} are left out, since the other periods are shorter. "
        "Sales must all have one length of period.",
        in_doubt=True,
    )
