"""Keys as pivot tables write them: subtotals by name, and labels that are not repeated."""

import re
import unicodedata
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import label_text
from reconcile._messages import listed, warn
from reconcile._schema import is_grand_total, is_total, subtotal_of
from reconcile.cli._options import Reading
from reconcile.cli.files._sheets import Sheet
from reconcile.hierarchy import formula_keys, parse_formula
from reconcile.linalg import Array

_ESCAPED_FORMULA = re.compile(r"^'(?=[=+@-])")


class Keys(NamedTuple):
    """In `values` a key that is summed over is null. `shown` keeps the file's words for that."""

    values: pd.DataFrame
    shown: pd.DataFrame


def read_keys(sheet: Sheet, lines: pd.Index, reading: Reading, times: list[str]) -> Keys:
    """Read the keys of some `lines`. With the columns `times`, they tell the rows apart."""
    names = [name for name in sheet.cells if name in reading.keys]
    given = pd.DataFrame(
        {name: key_texts(sheet.cells[name]) for name in names}, sheet.cells.index, dtype=object
    )
    totals, others = _Totals(reading), sheet.cells.loc[lines, times]
    shown = totals.with_parents(given).loc[lines]
    values, notes = totals.without(shown)
    if given.isna().to_numpy().any() and pd.concat([values, others], axis=1).duplicated().any():
        # Crossed keys, and dates among the keys, show their blank repeats only by repeating.
        in_order = sheet.cells[[name for name in sheet.cells if name in names or name in times]]
        filled = _as_above(given, in_order.assign(**given), lines)
        if not pd.concat([(other := totals.without(filled))[0], others], axis=1).duplicated().any():
            shown, (values, notes) = filled, other
    for name in names:
        if (is_filled := shown[name].notna() & given.loc[lines, name].isna()).any():
            notes.append(
                f"{name!r} is filled down where it is blank, as in line {is_filled.idxmax()}."
            )
    for note in notes:
        warn(f"{sheet.name}: {note}")
    return Keys(values, shown)


def _as_above(keys: pd.DataFrame, in_order: pd.DataFrame, lines: pd.Index) -> pd.DataFrame:
    """Give each row, left of its first cell, the keys of the row above."""
    is_own = (in_order.notna() & ~in_order.isin([""])).cummax(axis=1)
    source = is_own.mul(np.arange(len(keys)), axis=0).cummax()
    filled = {name: keys[name].to_numpy()[source[name]] for name in keys}
    return pd.DataFrame(filled, keys.index, dtype=object).loc[lines]


class _Totals:
    def __init__(self, reading: Reading) -> None:
        assert reading.structure is not None
        self._names, self._has_markers = formula_keys(reading.structure), bool(reading.marker)
        levels = parse_formula(reading.structure, self._names)
        self._nested = [
            (outer, inner)
            for outer, inner in permutations(self._names, 2)
            if all(outer in level for level in levels if inner in level)
        ]

    def with_parents(self, keys: pd.DataFrame) -> pd.DataFrame:
        """Fill a key down where one that nests in it is given."""
        keys = keys.copy()
        for outer, inner in reversed(self._nested):
            orphans = keys[inner][keys[outer].isna() & keys[inner].notna()]
            words = [label for label in orphans.unique() if is_total(label)]
            if not orphans.isin(words).all():  # A bare "Total" then ends the block above it.
                at = orphans.index[~orphans.isin(list(filter(is_grand_total, words)))]
                keys.loc[at, outer] = keys[outer].dropna().reindex(at, method="ffill")
        return keys.where(keys.notna(), None)

    def without(self, keys: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Blank the words for totals, unless they are the names of series. Also say which."""
        series = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
        own, notes = keys.drop_duplicates().reset_index(drop=True), list[str]()
        for rule in (self._words, self._subtotals)[self._has_markers :]:
            new = own.assign(**{name: rule(own, name) for name in self._names})
            is_changed = own.notna() & (new != own)
            is_wrong = new.astype(object).where(new.notna(), "").duplicated(keep=False)
            for outer, inner in self._nested:
                is_wrong |= new[outer].isna() & new[inner].notna()
            for name in self._names:
                labels = own[name][is_changed[name]]
                real = [one for one in labels[is_wrong].unique() if not is_grand_total(one)]
                new[name] = new[name].mask(own[name].isin(real), own[name])
                if len(taken := labels[~labels.isin(real)].unique()):
                    notes.append(f"in {name!r}, the rows {listed(taken, 3)} are totals.")
                if real:
                    notes.append(
                        f"in {name!r}, {listed(real, 3)} count as series of their own, since they "
                        "have parts or the totals have other rows. If not, delete or rename them."
                    )
            own = new.astype(object).where(new.notna(), None)
        return own.iloc[series].set_axis(keys.index), notes

    def _words(self, keys: pd.DataFrame, name: str) -> pd.Series:
        return keys[name].mask(
            keys[name].isin(list(filter(is_total, keys[name].dropna().unique())))
        )

    def _subtotals(self, keys: pd.DataFrame, name: str) -> pd.Series:
        """In the column of NSW, "NSW Total" is NSW. Beside NSW, it means all."""
        column, others = keys[name], keys[[one for one in self._names if one != name]]
        labels = column.dropna().unique()
        stems = column.map({label: subtotal_of(label) for label in labels}).astype(object)
        is_beside = stems.notna() & others.eq(stems, axis=0).any(axis=1)
        is_own = stems.isin(labels) & others.isna().any(axis=1)
        is_own &= ~column.isin(column[~is_own])
        return column.mask(is_own, stems).mask(is_beside)


def key_texts(cells: pd.Series) -> Any:
    codes, distinct = pd.factorize(cells)
    texts = (unicodedata.normalize("NFC", label_text(cell)).strip() for cell in distinct)
    return np.array(
        [*(_ESCAPED_FORMULA.sub("", text) or None for text in texts), None], dtype=object
    )[codes]


def warn_of_near_twins(column: str, keys: Array) -> None:
    plain = pd.Series([unicodedata.normalize("NFKC", key).casefold().rstrip(".") for key in keys])
    if len(twins := keys[plain.duplicated(keep=False).to_numpy()]):
        warn(
            f"In {column!r}, {listed(twins)} count as different keys. If they are not, spell them "
            "alike."
        )
