"""Fills in the labels that a pivot table does not repeat.

All frames of keys here hold text, with None for a blank, and have the shape (n_lines, n_keys).
"""

import numpy as np
import pandas as pd

from reconcile._schema import is_grand_total, is_total, nested_pairs, subtotal_of
from reconcile.cli._options import Reading
from reconcile.cli.files._sheet import Sheet, is_empty
from reconcile.hierarchy import formula_keys, parse_formula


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
