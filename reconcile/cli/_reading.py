"""From users' files to clean long tables."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reconcile._frames import label_text, repeated
from reconcile._messages import counted, listed, warn
from reconcile.cli._dates import read_dates
from reconcile.cli._numbers import NumberColumn, decimal_mark
from reconcile.cli._sheets import Sheet, folded, open_sheet
from reconcile.hierarchy import formula_keys
from reconcile.linalg import Array
from reconcile.tables import NIXTLA_END

_GRAND_TOTAL = re.compile("(grand)?totals?|sum")
_ESCAPED_FORMULA = re.compile(r"^'(?=[=+@-])")


@dataclass(frozen=True)
class Reading:
    """The options that say what the files hold. `values` are the columns to reconcile, if named."""

    structure: str
    time: str
    target: str | None
    values: list[str]
    by: list[str]
    order: str | None
    markers: list[str]
    decimal: str | None
    date_order: str | None
    encoding: str | None

    @property
    def keys(self) -> list[str]:
        return [*self.by, *formula_keys(self.structure)]

    def table_settings(self) -> dict[str, Any]:
        shared = {"structure": self.structure, "time": self.time, "order": self.order}
        return shared | {"by": self.by or None, "markers": self.markers or None}


def read_tables(
    reading: Reading, history: Path | None, other: Path | None
) -> tuple[list[pd.DataFrame], list[str]]:
    """Return a table for each file given, and the columns of numbers that they share.

    Keys are text, and null where blank. Columns that play no part keep their text.
    """
    needed = [*reading.keys, reading.time, *filter(None, [reading.order]), *reading.values]
    if twice := repeated([folded(name) for name in (*needed, *filter(None, [reading.target]))]):
        raise ValueError(f"The column {listed(twice)} is given two roles. Check the options.")
    files = ((history, [*needed, reading.target or "y"]), (other, needed))
    sheets = [open_sheet(path, own, reading.encoding) for path, own in files if path is not None]
    # Headers are spelt as in the options, or else with the fewest capitals.
    headers = [
        *sorted(str(name) for one in sheets for name in one.cells),
        *needed,
        reading.target or "",
    ]
    spelling = {folded(name): name for name in headers}
    sheets = [_data_rows(_renamed(sheet, spelling), reading) for sheet in sheets]
    roles = {*reading.keys, reading.time, reading.order, reading.target}
    shared = [
        name
        for name in sheets[-1].cells
        if name not in roles and all(name in one.cells for one in sheets)
    ]
    shared = [name for name in shared if not NIXTLA_END.fullmatch(name)]
    parsed = [
        {
            name: NumberColumn(sheet, name)
            for name in (*(reading.values or shared), reading.order, reading.target)
            if name and name in sheet.cells
        }
        for sheet in sheets
    ]
    values = reading.values or [
        name for name in shared if any(own[name].is_numeric for own in parsed)
    ]
    if not values:
        raise ValueError(
            f"{' and '.join(one.name for one in sheets)}: no column of numbers to work on. Name "
            "it with --model."
        )
    tables = []
    for sheet, numeric, dates in zip(
        sheets, parsed, read_dates(sheets, reading.time, reading.date_order), strict=True
    ):
        used = {name: column for name, column in numeric.items() if name in values or name in roles}
        decimal = reading.decimal or decimal_mark(sheet, list(used.values()))
        columns = {name: column.read(decimal) for name, column in used.items()}
        columns |= {name: _key_texts(sheet.cells[name]) for name in reading.keys}
        tables.append(sheet.cells.assign(**columns, **{reading.time: dates}).reset_index(drop=True))
    for name in reading.keys:
        _warn_of_near_twins(name, pd.concat([table[name] for table in tables]).dropna().unique())
    return tables, values


def _warn_of_near_twins(column: str, keys: Array) -> None:
    plain = pd.Series([unicodedata.normalize("NFKC", key).casefold().rstrip(".") for key in keys])
    if len(twins := keys[plain.duplicated(keep=False).to_numpy()]):
        warn(
            f"In {column!r}, {listed(twins)} count as different keys. If they are not, spell them "
            "alike."
        )


def _renamed(sheet: Sheet, spelling: dict[str, str]) -> Sheet:
    exact = set(sheet.cells.columns)
    names = [
        name if spelling.get(folded(name)) in exact else spelling.get(folded(name), str(name))
        for name in sheet.cells
    ]
    if twice := repeated(names):
        raise ValueError(
            f"{sheet.name} has more than one column {listed(twice)}. Rename or drop one."
        )
    return sheet._replace(cells=sheet.cells.set_axis(names, axis=1))


def _data_rows(sheet: Sheet, reading: Reading) -> Sheet:
    """Drop blank rows, repeated headers, and notes: one cell, a row of units, a grand total."""
    cells = sheet.cells
    codes, dates = pd.factorize(cells[reading.time], use_na_sentinel=False)
    texts = np.array(["" if pd.isna(one) else str(one).strip() for one in dates], dtype=object)
    is_header = np.array([folded(text) == folded(reading.time) for text in texts], dtype=bool)[
        codes
    ]
    is_first = cells.columns[0] == reading.time
    # Most rows are plainly data, which spares looking at each of their cells.
    is_dated = pd.Series(texts).str.contains(r"\d").to_numpy()[codes]
    is_edge = (
        np.isin(np.arange(len(cells)), [0, *np.flatnonzero(texts[codes] != "")[-1:]])
        & ~is_dated
        & ~is_header
    )
    suspects = cells[
        is_edge | (texts == "")[codes] | (is_first & (cells.iloc[:, 1:] == "").all(axis=1))
    ]
    filled = suspects.map(lambda cell: not pd.isna(cell) and bool(str(cell).strip())).astype(bool)
    is_note = (filled.sum(axis=1) == 1) & filled.iloc[:, 0]
    for line, row in suspects.head(1).iterrows():
        is_note[line] |= (
            line == cells.index[0] and filled.loc[line].any() and not any(map(_has_digit, row))
        )
    for line, row in suspects[filled.any(axis=1)].tail(1).iterrows():
        is_note[line] |= bool(
            _GRAND_TOTAL.fullmatch(folded(row[filled.loc[line]].iloc[0]))
        ) and not _has_digit(row[reading.time])
    if len(undated := filled.index[~filled[reading.time] & filled.any(axis=1) & ~is_note]):
        raise ValueError(
            f"{sheet.name}, line {undated[0]}: there is no {reading.time!r}. Fill it in, or "
            "delete the line."
        )
    if is_note.any():
        warn(
            f"{sheet.name}: skipped {counted(is_note.sum(), 'line')} of notes, such as line "
            f"{is_note.idxmax()}."
        )
    cells = cells[~is_header].drop(filled.index[is_note | ~filled.any(axis=1)])
    if cells.empty:
        raise ValueError(f"{sheet.name} has a header, but no rows under it.")
    return sheet._replace(cells=cells)


def _has_digit(cell: object) -> bool:
    return any(map(str.isdigit, str(cell)))


def _key_texts(cells: pd.Series) -> Any:
    codes, distinct = pd.factorize(cells)
    texts = (unicodedata.normalize("NFC", label_text(cell)).strip() for cell in distinct)
    return np.array(
        [*(_ESCAPED_FORMULA.sub("", text) or None for text in texts), None], dtype=object
    )[codes]
