"""Tells the data rows of a wide sheet from its other lines."""

import pandas as pd

from reconcile._messages import listed
from reconcile._schema import is_total
from reconcile.cli.files._sheet import Sheet, folded, is_filled
from reconcile.cli.files.cells import is_unit, key_texts
from reconcile.cli.files.shape._long_rows import note_skipped, with_rows

# Unlike a name, a note has a colon, or four words, or no letter at all.
_PROSE = r":|\s.*\s.*\s|^\W+$"
_UNITS_LABELS = ("unit", "units", "uom", "unitofmeasure", "currency", "in")  # After `folded`.


def wide_data_rows(sheet: Sheet, keys: list[str], periods: list[str]) -> Sheet:
    """Drop blank rows, repeated headers, a row of units, footnotes, and the headings of an outline.

    `keys` and `periods` are column names, in the order of the file.
    """
    cells = sheet.cells
    labels = pd.Series(key_texts(cells[keys[0]]), cells.index)
    has_content = is_filled(cells)
    is_blank = ~has_content.any(axis=1)
    is_lone_label = has_content.iloc[:, 0] & (has_content.sum(axis=1) == 1)
    has_numbers = has_content[periods].any(axis=1)
    is_below_numbers = ~has_numbers[::-1].cummax()[::-1]

    # A lone label under the numbers may be a series with no values. The footnotes begin only at a
    # blank line, after a total, or with prose.
    follows_total = labels.fillna("").map(is_total).shift(fill_value=False)
    is_prose = labels.str.contains(_PROSE, na=False)
    is_footnote = (is_below_numbers & (is_blank | follows_total | is_prose)).cummax()

    # An outline gives the outer key a line of its own, above rows that have only inner keys.
    has_only_inner_keys = has_content[keys[1:]].any(axis=1) & ~has_content[keys[0]]
    is_heading = has_only_inner_keys.shift(-1, fill_value=False)

    is_note = is_lone_label & (is_footnote | is_heading)
    note_skipped(sheet, is_note, "with no numbers")
    is_header = labels.map(folded).eq(folded(keys[0])) & cells[periods[0]].eq(periods[0])
    is_units = pd.Series(False, cells.index)
    for line in cells.index[~is_blank][:1]:
        is_units[line] = holds_units(cells.loc[line, keys], cells.loc[line, periods])
    note_skipped(sheet, is_units, "of units")
    rows = with_rows(sheet, cells[~(is_blank | is_note | is_header | is_units)])

    doubtful = labels[is_lone_label & is_below_numbers & ~is_note]
    if len(doubtful):
        sheet.remark(
            f"{listed(doubtful, 3)} has no numbers, and counts as a series with missing values. If "
            f"line {doubtful.index[0]} is a note, delete it.",
            in_doubt=True,
        )
    return rows


def holds_units(keys: pd.Series, values: pd.Series) -> bool:
    """Tell whether a line names no series, and has a unit under each period where it has any."""
    labels = [label for label in key_texts(keys) if label is not None]
    if not all(folded(label) in _UNITS_LABELS for label in labels):
        return False
    filled = values[is_filled(values.to_frame()).iloc[:, 0]]
    return len(filled) > 0 and all(map(is_unit, filled))
