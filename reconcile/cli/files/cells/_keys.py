"""Reads the key columns of a sheet as text. Which labels are totals is left to the library."""

import re
import unicodedata

import numpy as np
import pandas as pd

from reconcile._frames import label_text
from reconcile._schema import read_totals
from reconcile.cli._options import Reading
from reconcile.cli._schemas import totals_of
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.cells._filling_down import (
    are_above_subtotals,
    fill_blank_repeats,
    fill_outer_keys,
    has_subtotals,
    note_filled_down,
)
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
