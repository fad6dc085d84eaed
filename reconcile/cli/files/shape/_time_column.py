"""Finds the column of times, where `--time` does not name it."""

import re

import pandas as pd

from reconcile._messages import listed
from reconcile._schema import is_total, subtotal_of
from reconcile._time import are_labels, tidy
from reconcile.cli._options import DEFAULT_TIME
from reconcile.cli.files._sheet import Sheet, folded, is_empty
from reconcile.cli.files.cells import NumberColumn
from reconcile.cli.files.shape._period_grains import readings_of
from reconcile.cli.files.shape._wide import find_wide

_TIME_NAME = re.compile("t|time|step|h|horizon|.*(date|day|week|month|quarter|year|period)")
_SAMPLED_CELLS = 50  # Enough to tell dates from other things, and quick to parse.
_FEW_CELLS = 4  # Of so few distinct cells, the first and the last cannot be spared.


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
