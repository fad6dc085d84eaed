"""Tells which rows of a pivot table are totals, from labels such as "Total" and "NSW Total".

All frames here hold keys as text, with None for a blank, and have the shape (n_rows, n_keys).
"""

from collections.abc import Callable
from itertools import permutations

import pandas as pd

from reconcile._messages import listed
from reconcile._schema import is_grand_total, is_total, subtotal_of
from reconcile.cli._options import Reading
from reconcile.exceptions import AssumptionWarning
from reconcile.hierarchy import formula_keys, parse_formula

# Takes the keys and the name of one, and returns that column with its totals rewritten.
_Rule = Callable[[pd.DataFrame, str], pd.Series]


class TotalRows:
    """Reads the totals among one file's keys, knowing from `--structure` which keys nest."""

    def __init__(self, file: str, reading: Reading) -> None:
        assert reading.structure is not None
        self._file = file
        self._names = formula_keys(reading.structure)
        self._has_own_markers = bool(reading.marker)
        levels = parse_formula(reading.structure, self._names)
        self._nested_pairs = [
            (outer, inner)
            for outer, inner in permutations(self._names, 2)
            if all(outer in level for level in levels if inner in level)
        ]

    def fill_outer_keys(self, keys: pd.DataFrame) -> pd.DataFrame:
        """Fill a key down where it is blank, but one that nests in it is given."""
        keys = keys.copy()
        for outer, inner in reversed(self._nested_pairs):
            orphans = keys[inner][keys[outer].isna() & keys[inner].notna()]
            total_words = [label for label in orphans.unique() if is_total(label)]
            if orphans.isin(total_words).all():
                continue  # The file repeats its labels, so these blanks mean "all".
            # A bare "Total" ends the block above it, but a "Grand Total" belongs to none.
            grand_words = [word for word in total_words if is_grand_total(word)]
            lines = orphans.index[~orphans.isin(grand_words)]
            keys.loc[lines, outer] = keys[outer].dropna().reindex(lines, method="ffill")
        return keys.where(keys.notna(), None)

    def blank_total_words(self, keys: pd.DataFrame) -> tuple[pd.DataFrame, list[AssumptionWarning]]:
        """Return the keys with None for "all", and the notes that say which labels meant that.

        The notes are not sent, since the caller may prefer another reading of the keys.
        """
        series_of_row = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
        series = keys.drop_duplicates().reset_index(drop=True)
        notes: list[AssumptionWarning] = []
        if not self._has_own_markers:
            series = self._apply(_without_total_words, series, notes)
        series = self._apply(self._without_subtotal_words, series, notes)
        return series.iloc[series_of_row].set_axis(keys.index), notes

    def _apply(
        self, rule: _Rule, series: pd.DataFrame, notes: list[AssumptionWarning]
    ) -> pd.DataFrame:
        """Rewrite the distinct `series` by a rule, and add to `notes`.

        A label that only looks like a total, such as the brand Total, stays as it is.
        """
        rewritten = series.assign(**{name: rule(series, name) for name in self._names})
        is_changed = series.notna() & (rewritten != series)
        is_impossible = self._impossible_rows(rewritten)
        for name in self._names:
            changed = series[name][is_changed[name]]
            real_names = [
                label for label in changed[is_impossible].unique() if not is_grand_total(label)
            ]
            rewritten[name] = rewritten[name].mask(series[name].isin(real_names), series[name])
            totals = list(changed[~changed.isin(real_names)].unique())
            if totals:
                notes.append(self._totals_note(name, totals))
            if real_names:
                notes.append(self._real_names_note(name, real_names))
        return rewritten.astype(object).where(rewritten.notna(), None)

    def _impossible_rows(self, series: pd.DataFrame) -> pd.Series:
        """Mark the series that repeat another, or that have an inner key but not its outer one."""
        is_impossible = series.astype(object).where(series.notna(), "").duplicated(keep=False)
        for outer, inner in self._nested_pairs:
            is_impossible |= series[outer].isna() & series[inner].notna()
        return is_impossible

    def _without_subtotal_words(self, series: pd.DataFrame, name: str) -> pd.Series:
        """In the column of NSW, "NSW Total" is NSW. In a column beside NSW, it means all."""
        column = series[name]
        other_keys = series[[other for other in self._names if other != name]]
        labels = column.dropna().unique()
        stems = column.map({label: subtotal_of(label) for label in labels}).astype(object)
        is_beside_stem = stems.notna() & other_keys.eq(stems, axis=0).any(axis=1)
        is_among_stems = stems.isin(labels) & other_keys.isna().any(axis=1)
        # A label that is a name in any row is a name in all of them.
        is_among_stems &= ~column.isin(column[~is_among_stems])
        return column.mask(is_among_stems, stems).mask(is_beside_stem)

    def _totals_note(self, column: str, labels: list[str]) -> AssumptionWarning:
        # --marker replaces the bare words, but has no say over "NSW Total".
        override = "--marker" if any(map(is_total, labels)) else None
        return AssumptionWarning(
            f"{self._file}: in {column!r}, the rows {listed(labels, 3)} are totals.",
            kind="total_labels",
            subject=column,
            override=override,
            file=self._file,
            labels=labels,
        )

    def _real_names_note(self, column: str, labels: list[str]) -> AssumptionWarning:
        return AssumptionWarning(
            f"{self._file}: in {column!r}, {listed(labels, 3)} count as series of their own, since "
            "they have parts or the totals have other rows. If not, delete or rename them.",
            kind="names_like_totals",
            subject=column,
            file=self._file,
            labels=labels,
        )


def _without_total_words(series: pd.DataFrame, name: str) -> pd.Series:
    column = series[name]
    words = [label for label in column.dropna().unique() if is_total(label)]
    return column.mask(column.isin(words))
