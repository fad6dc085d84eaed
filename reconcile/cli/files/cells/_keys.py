"""Reads key columns as text, and fills in the labels that a pivot table does not repeat.

All frames of keys here hold text, with None for a blank, and have the shape (n_lines, n_keys).
"""

import re
import unicodedata

import numpy as np
import pandas as pd

from reconcile._frames import label_text
from reconcile._reading import is_grand_total, is_total, nested_pairs, read_totals, subtotal_of
from reconcile.cli._options import Reading
from reconcile.cli._schemas import totals_of
from reconcile.cli.files._sheet import Sheet, is_empty
from reconcile.hierarchy import encode_keys, formula_keys, group_ids, parse_formula
from reconcile.linalg import Array

# Our own CSV files have an apostrophe before a label that looks like a formula.
_FORMULA_ESCAPE = re.compile(r"^'(?=[=+@-])")


def key_texts(cells: pd.Series) -> Array:
    """Return each cell as trimmed text, or None if it is blank, in an array of shape (n_cells,)."""
    codes, distinct = pd.factorize(cells)
    texts = [_key_text(cell) for cell in distinct]
    return np.array([*texts, None], dtype=object)[codes]  # A null has the code −1.


def _key_text(cell: object) -> str | None:
    text = unicodedata.normalize("NFC", label_text(cell)).strip()
    return _FORMULA_ESCAPE.sub("", text) or None


def read_keys(
    sheet: Sheet, lines: pd.Index, reading: Reading, time_columns: list[str]
) -> pd.DataFrame:
    """Return the keys of the data rows, whose line numbers are `lines`, with None for a blank.

    They keep the file's own words, such as "NSW Total". `sheet` has the other lines too, since a
    heading may give the key of the rows below it. With the `time_columns`, the keys should tell the
    rows apart.
    """
    names = [name for name in sheet.cells if name in reading.keys]
    texts = {name: key_texts(sheet.cells[name]) for name in names}
    given = pd.DataFrame(texts, sheet.cells.index, dtype=object)
    times = sheet.cells.loc[lines, time_columns]

    keys = fill_outer_keys(given, reading).loc[lines]
    # Where keys cross, or a date stands among them, a blank may mean "all" or "as above". It is
    # the second if only that reading tells the rows apart, or the rows stand above their subtotal.
    if given.isna().to_numpy().any():
        has_repeats = _has_repeated_rows(keys, times, reading)
        if has_repeats or has_subtotals(given):
            columns = [name for name in sheet.cells if name in names or name in time_columns]
            filled = fill_blank_repeats(given, sheet.cells[columns]).loc[lines]
            is_called_for = has_repeats or are_above_subtotals(keys, filled)
            if is_called_for and not _has_repeated_rows(filled, times, reading):
                keys = filled

    for name in names:
        was_filled = keys[name].notna() & given.loc[lines, name].isna()
        if was_filled.any():
            note_filled_down(sheet, name, was_filled.idxmax())
    return keys


def _has_repeated_rows(keys: pd.DataFrame, times: pd.DataFrame, reading: Reading) -> bool:
    """Tell whether two rows have the same times and series, once words for totals are blank."""
    series_of_row = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    series = _series_numbers(keys.drop_duplicates(), reading)[series_of_row]
    return bool(times.set_index(series).reset_index(allow_duplicates=True).duplicated().any())


def _series_numbers(distinct_keys: pd.DataFrame, reading: Reading) -> Array:
    """Number some distinct rows of keys, alike where the library takes them for one series."""
    assert reading.structure is not None
    names = formula_keys(reading.structure)
    columns = {name: distinct_keys[name] for name in distinct_keys}
    group = np.zeros(len(distinct_keys), dtype=np.int32)
    groups = None
    if reading.by:
        groups = encode_keys(columns, reading.by)
        group = group_ids(groups.codes)
    levels = parse_formula(reading.structure, names)
    keys = read_totals(encode_keys(columns, names), levels, totals_of(reading), groups).keys
    return group_ids(np.vstack([group, keys.codes]))


def fill_outer_keys(keys: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Fill a key down where it is blank, but one that nests in it is given."""
    assert reading.structure is not None
    names = formula_keys(reading.structure)
    levels = parse_formula(reading.structure, names)
    keys = keys.copy()
    for outer_position, inner_position in reversed(nested_pairs(names, levels)):
        outer = names[outer_position]
        inner = names[inner_position]
        orphans = keys[inner][keys[outer].isna() & keys[inner].notna()]
        total_words = []
        if not reading.no_markers:
            total_words = [label for label in orphans.unique() if is_total(label)]
        if orphans.isin(total_words).all():
            continue  # The file repeats its labels, so these blanks mean "all".
        # A bare "Total" ends the block above it, but a "Grand Total" belongs to none.
        grand_words = [word for word in total_words if is_grand_total(word)]
        lines = orphans.index[~orphans.isin(grand_words)]
        keys.loc[lines, outer] = keys[outer].dropna().reindex(lines, method="ffill")
    return keys.where(keys.notna(), None)


def fill_blank_repeats(keys: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Give each row, left of its first filled cell, the keys of the row above.

    `keys` has shape (n_lines, n_keys), with None for a blank. `cells` has the same lines, and the
    columns of keys and times in the order of the file.
    """
    cells = cells.assign(**keys)
    has_begun = (cells.notna() & ~is_empty(cells)).cummax(axis=1)
    source_row = has_begun.mul(np.arange(len(keys)), axis=0).cummax()
    filled = {name: keys[name].to_numpy()[source_row[name]] for name in keys}
    return pd.DataFrame(filled, keys.index, dtype=object)


def has_subtotals(keys: pd.DataFrame) -> bool:
    """Tell whether some label is like "NSW Total"."""
    return any(subtotal_of(label) for name in keys for label in keys[name].dropna().unique())


def are_above_subtotals(keys: pd.DataFrame, filled: pd.DataFrame) -> bool:
    """Tell whether each blank that was `filled` with such as "NSW" comes before "NSW Total"."""
    is_filled = keys.isna() & filled.notna()
    for name in keys:
        next_labels = keys[name].dropna().reindex(keys.index, method="bfill")[is_filled[name]]
        stems = next_labels.map(subtotal_of, na_action="ignore")
        if not stems.eq(filled[name][is_filled[name]]).all():
            return False
    return bool(is_filled.to_numpy().any())


def note_filled_down(sheet: Sheet, column: str, first_line: int) -> None:
    """Say that a column's blanks were read as "the same as above"."""
    sheet.remark(f"{column!r} is filled down where it is blank, as in line {first_line}.")
