"""Reads the key columns of a sheet, and fills in the labels that a pivot table does not repeat."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import label_text
from reconcile._messages import listed, warn
from reconcile.cli._options import Reading
from reconcile.cli.files._sheet import Sheet, is_empty
from reconcile.cli.files.cells._total_rows import TotalRows
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array

# Our own CSV files have an apostrophe before a label that looks like a formula.
_FORMULA_ESCAPE = re.compile(r"^'(?=[=+@-])")


class Keys(NamedTuple):
    """The keys of a sheet's data rows, as text. `read_keys` makes it.

    Attributes
    ----------
    values : DataFrame of shape (n_lines, n_keys)
        For the library. A key that is summed over is None.
    shown : DataFrame of shape (n_lines, n_keys)
        For writing back. It keeps the file's own words, such as "NSW Total".
    """

    values: pd.DataFrame
    shown: pd.DataFrame


def key_texts(cells: pd.Series) -> Array:
    """Return each cell as trimmed text, or None if it is blank, in an array of shape (n_cells,)."""
    codes, distinct = pd.factorize(cells)
    texts = [_key_text(cell) for cell in distinct]
    return np.array([*texts, None], dtype=object)[codes]  # A null has the code −1.


def _key_text(cell: object) -> str | None:
    text = unicodedata.normalize("NFC", label_text(cell)).strip()
    return _FORMULA_ESCAPE.sub("", text) or None


def read_keys(sheet: Sheet, lines: pd.Index, reading: Reading, time_columns: list[str]) -> Keys:
    """Read the keys of the data rows, whose line numbers are `lines`.

    `sheet` has the other lines too, since a heading may give the key of the rows below it. With the
    `time_columns`, the keys should tell the rows apart.
    """
    names = [name for name in sheet.cells if name in reading.keys]
    texts = {name: key_texts(sheet.cells[name]) for name in names}
    given = pd.DataFrame(texts, sheet.cells.index, dtype=object)
    times = sheet.cells.loc[lines, time_columns]
    totals = TotalRows(sheet.name, reading)

    shown = totals.fill_outer_keys(given).loc[lines]
    values, notes = totals.blank_total_words(shown)
    # Where keys cross, or a date stands among them, a blank may mean "all" or "as above". It is
    # the second if only that reading tells the rows apart.
    if given.isna().to_numpy().any() and _has_repeated_rows(values, times):
        columns = [name for name in sheet.cells if name in names or name in time_columns]
        filled = fill_blank_repeats(given, sheet.cells[columns]).loc[lines]
        filled_values, filled_notes = totals.blank_total_words(filled)
        if not _has_repeated_rows(filled_values, times):
            shown = filled
            values = filled_values
            notes = filled_notes

    for note in notes:
        warn(note)
    for name in names:
        was_filled = shown[name].notna() & given.loc[lines, name].isna()
        if was_filled.any():
            note_filled_down(sheet.name, name, was_filled.idxmax())
    return Keys(values, shown)


def _has_repeated_rows(keys: pd.DataFrame, times: pd.DataFrame) -> bool:
    return bool(pd.concat([keys, times], axis=1).duplicated().any())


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


def note_filled_down(file: str, column: str, first_line: int) -> None:
    """Say that a column's blanks were read as "the same as above"."""
    warn(
        AssumptionWarning(
            f"{file}: {column!r} is filled down where it is blank, as in line {first_line}.",
            kind="filled_down",
            subject=column,
            file=file,
        )
    )


def warn_of_near_twins(column: str, labels: Array) -> None:
    """Name those of a key's distinct `labels` that differ only in case, width or a final point."""
    plain = [unicodedata.normalize("NFKC", label).casefold().rstrip(".") for label in labels]
    twins = labels[pd.Series(plain).duplicated(keep=False).to_numpy()]
    if len(twins):
        warn(
            AssumptionWarning(
                f"In {column!r}, {listed(twins)} count as different keys. If they are not, spell "
                "them alike.",
                kind="similar_keys",
                subject=column,
                labels=list(twins),
            )
        )
