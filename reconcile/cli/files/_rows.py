"""Tells a table's rows from the other lines of a sheet."""

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile._schema import is_total, subtotal_of
from reconcile.cli.files._sheets import Sheet, folded


def data_rows(sheet: Sheet, time: str) -> tuple[Sheet, int]:
    """Drop blank rows, repeated headers, notes, and totals over all dates. Count the last."""
    cells = sheet.cells
    codes, dates = pd.factorize(cells[time], use_na_sentinel=False)
    # A pivot table calls the total of one date "2024-01 Total".
    if any(stems := [isinstance(one, str) and subtotal_of(one) for one in dates]):
        dates = pd.Index(
            [stem or one for stem, one in zip(stems, dates, strict=True)], dtype=object
        )
        cells = cells.assign(**{time: dates.to_numpy()[codes]})
    texts = np.array(["" if pd.isna(one) else str(one).strip() for one in dates], dtype=object)
    is_header = np.array([folded(text) == folded(time) for text in texts], dtype=bool)[codes]
    is_first = cells.columns[0] == time
    # Most rows are plainly data, which spares looking at each of their cells.
    is_dated = pd.Series(texts).str.contains(r"\d").to_numpy()[codes]
    is_edge = (
        np.isin(np.arange(len(cells)), [0, *np.flatnonzero(texts[codes] != "")[-1:]])
        & ~is_dated
        & ~is_header
    )
    is_alone = is_first and cells.iloc[:, 1:].isin([""]).all(axis=1)
    has_none = np.array([not text or _names_a_total(text) for text in texts], dtype=bool)[codes]
    suspects = cells[is_edge | has_none | is_alone]
    filled = suspects.map(lambda cell: not pd.isna(cell) and bool(str(cell).strip())).astype(bool)
    is_note = (filled.sum(axis=1) == 1) & filled.iloc[:, 0]
    for line, row in suspects.head(1).iterrows():
        is_note[line] |= (
            line == cells.index[0] and filled.loc[line].any() and not any(map(_has_digit, row))
        )
    is_sum = suspects.map(_names_a_total).astype(bool).any(axis=1) & ~is_note
    if (is_sum := is_sum & ~suspects[time].map(_has_digit).astype(bool)).any():
        warn(
            f"{sheet.name}: skipped {counted(is_sum.sum(), 'line')} of totals with no date, such "
            f"as line {is_sum.idxmax()}."
        )
    if len(undated := filled.index[~filled[time] & filled.any(axis=1) & ~is_note & ~is_sum]):
        raise ValueError(
            f"{sheet.name}, line {undated[0]}: there is no {time!r}. Fill it in, or "
            "delete the line."
        )
    if is_note.any():
        warn(
            f"{sheet.name}: skipped {counted(is_note.sum(), 'line')} of notes, such as line "
            f"{is_note.idxmax()}."
        )
    cells = cells[~is_header].drop(filled.index[is_note | is_sum | ~filled.any(axis=1)])
    if cells.empty:
        raise ValueError(f"{sheet.name} has a header, but no rows under it.")
    return sheet._replace(cells=cells), int(is_sum.sum())


def with_dates_filled(sheet: Sheet, time: str, keys: list[str]) -> Sheet:
    """A pivot table with the date in front gives it only on the first row of each."""
    cells, names = sheet.cells, list(sheet.cells.columns)
    if names.index(time) > min(map(names.index, keys), default=0):
        return sheet
    dates = cells[time].mask(cells[time].isin([""]))
    is_gap = dates.isna() & dates.ffill().notna() & ~cells.isin([""]).all(axis=1)
    if not is_gap.any() or not dates.dropna().is_unique:
        return sheet
    warn(f"{sheet.name}: {time!r} is filled down where it is blank, as in line {is_gap.idxmax()}.")
    return sheet._replace(cells=cells.assign(**{time: cells[time].mask(is_gap, dates.ffill())}))


def _names_a_total(cell: object) -> bool:
    return isinstance(cell, str) and bool(
        is_total(cell) or subtotal_of(cell) or folded(cell) == "sum"
    )


def _has_digit(cell: object) -> bool:
    return any(map(str.isdigit, str(cell)))
