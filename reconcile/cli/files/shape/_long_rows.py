"""Tells the data rows of a long sheet from its other lines."""

import numpy as np
import pandas as pd

from reconcile._messages import counted
from reconcile._schema import is_total, subtotal_of
from reconcile.cli.files._sheet import Sheet, folded, is_empty, is_filled
from reconcile.cli.files.cells import note_filled_down
from reconcile.linalg import Array


def fill_dates_down(sheet: Sheet, time: str, keys: list[str]) -> Sheet:
    """Fill in the dates of a pivot table that has them in front, each on its first row only."""
    cells = sheet.cells
    names = list(cells.columns)
    first_key = min(map(names.index, keys), default=0)
    if names.index(time) > first_key:
        return sheet
    dates = cells[time].mask(is_empty(cells[time]))
    filled = dates.ffill()
    is_gap = dates.isna() & filled.notna() & ~is_empty(cells).all(axis=1)
    if not is_gap.any() or not dates.dropna().is_unique:
        return sheet
    note_filled_down(sheet, time, is_gap.idxmax())
    return sheet._replace(cells=cells.assign(**{time: cells[time].mask(is_gap, filled)}))


def long_data_rows(sheet: Sheet, time: str) -> tuple[Sheet, int]:
    """Drop blank rows, repeated headers, notes, and totals over all dates. Count the last."""
    cells = sheet.cells
    codes, times = pd.factorize(cells[time], use_na_sentinel=False)
    plain_times = [_without_total_word(cell) for cell in times]
    if any(isinstance(cell, str) and subtotal_of(cell) for cell in times):
        cells = cells.assign(**{time: pd.Index(plain_times, dtype=object).to_numpy()[codes]})
    texts = [_as_text(cell) for cell in plain_times]
    is_header = np.array([folded(text) == folded(time) for text in texts], dtype=bool)[codes]

    # Most rows are plainly data, which spares looking at each of their cells.
    suspects = cells[_may_not_be_data(cells, time, codes, texts) & ~is_header]
    has_content = is_filled(suspects)
    is_blank = ~has_content.any(axis=1)
    is_note = _notes_among(suspects, has_content, cells.index)
    has_total_word = suspects.map(_names_a_total).astype(bool).any(axis=1)
    is_undated_total = has_total_word & ~is_note & ~suspects[time].map(_has_digit).astype(bool)
    is_skipped = is_blank | is_note | is_undated_total

    undated_lines = suspects.index[~has_content[time] & ~is_skipped]
    if len(undated_lines):
        raise ValueError(
            f"{sheet.name}, line {undated_lines[0]}: there is no {time!r}. Fill it in, or delete "
            "the line."
        )
    note_skipped(sheet, is_undated_total, "of totals with no date")
    note_skipped(sheet, is_note, "of notes")
    cells = cells[~is_header].drop(suspects.index[is_skipped])
    return with_rows(sheet, cells), int(is_undated_total.sum())


def with_rows(sheet: Sheet, data_rows: pd.DataFrame) -> Sheet:
    """Return the sheet with only its data rows, or raise if there are none."""
    if data_rows.empty:
        raise ValueError(f"{sheet.name} has a header, but no rows under it.")
    return sheet._replace(cells=data_rows)


def note_skipped(sheet: Sheet, is_skipped: pd.Series, description: str) -> None:
    """Say that some lines were skipped, if any were. `is_skipped` is indexed by line number."""
    lines = is_skipped.index[is_skipped].tolist()
    if lines:
        skipped = counted(len(lines), "line")
        sheet.remark(f"skipped {skipped} {description}, such as line {lines[0]}.")


def _may_not_be_data(cells: pd.DataFrame, time: str, codes: Array, texts: list[str]) -> Array:
    """Mark the rows that need a closer look. The time of row i is `texts[codes[i]]`."""
    is_blank = np.array([not text for text in texts], dtype=bool)[codes]
    is_total_word = np.array([_names_a_total(text) for text in texts], dtype=bool)[codes]
    is_suspect = is_blank | is_total_word

    # A row of units may come first, and a footer last. Neither has a time that other rows share.
    first_and_last = [*range(len(cells))[:1], *np.flatnonzero(~is_blank)[-1:]]
    for row in first_and_last:
        is_shared = np.count_nonzero(codes == codes[row]) > 1
        if not is_shared and not _has_digit(texts[codes[row]]):
            is_suspect[row] = True

    if cells.columns[0] == time:  # A note then stands in the time's own column.
        is_suspect |= is_empty(cells.iloc[:, 1:]).all(axis=1).to_numpy()
    return is_suspect


def _notes_among(suspects: pd.DataFrame, has_content: pd.DataFrame, lines: pd.Index) -> pd.Series:
    """Mark the lines with only their first cell filled, and a first line of units."""
    is_note = has_content.iloc[:, 0] & (has_content.sum(axis=1) == 1)
    if len(suspects) and suspects.index[0] == lines[0]:
        has_digits = any(map(_has_digit, suspects.iloc[0]))
        if has_content.iloc[0].any() and not has_digits:
            is_note.iloc[0] = True
    return is_note


def _without_total_word(cell: object) -> object:
    """A pivot table calls the total of one date "2024-01 Total". Return the date."""
    if isinstance(cell, str):
        return subtotal_of(cell) or cell
    return cell


def _as_text(cell: object) -> str:
    if pd.isna(cell):
        return ""
    return str(cell).strip()


def _names_a_total(cell: object) -> bool:
    if not isinstance(cell, str):
        return False
    return is_total(cell) or is_total(folded(cell)) or bool(subtotal_of(cell))


def _has_digit(cell: object) -> bool:
    return any(map(str.isdigit, str(cell)))
