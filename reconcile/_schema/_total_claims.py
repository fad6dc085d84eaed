"""Tests claims that some labels mark totals: against the keys, and against the numbers."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from reconcile._frames import label_texts
from reconcile._schema._series import find_codes, nested_pairs
from reconcile._schema._sums_or_means import FEWEST_DATES, Amounts
from reconcile._schema._total_words import (
    doubt_of_marker,
    is_grand_total,
    is_marker,
    subtotal_of,
)
from reconcile.hierarchy import NULL, KeyCodes, Level, find_nodes, group_ids
from reconcile.linalg import Array

Label: TypeAlias = tuple[str, str]  # A key column, and a text in it.

_NEAR_IN_HISTORY = 0.05  # Actuals add up, but for rounding and small series that are left out.
_NEAR_IN_FORECASTS = 0.5  # Forecasts that were made apart can disagree by much more.
_STEADY_GAP = 0.05  # Of how much the sum varies. A series of its own would vary as much.
_MOST_WITNESSES = 40  # Subtotals that are tested one by one. Each takes a pass over the table.


@dataclass(frozen=True)
class Totals:
    """How a table marks its totals.

    Attributes
    ----------
    markers : set of str or None
        The user's own marks. They replace the usual words.
    reads_subtotals : bool
        Whether such labels as "NSW Total" and "Grand Total" can be totals, beside the `markers`.
    words, names : sets of (column, label)
        The labels that the first table settled as totals, and as the names of series.
    by_group : dict of Totals
        What was settled for each group, in a table whose groups use a word in different ways.
    """

    markers: frozenset[str] | None = None
    reads_subtotals: bool = True
    words: frozenset[Label] = frozenset()
    names: frozenset[Label] = frozenset()
    by_group: Mapping[Hashable, "Totals"] = field(default_factory=dict)


class Claim(NamedTuple):
    """That some `labels` of one key column mark totals.

    The `series` at these positions would then have `codes` in that column.
    """

    column: int
    labels: list[str]
    series: Array
    codes: Array

    @property
    def names_its_series(self) -> bool:
        """Whether it is like "NSW Total" in the column of NSW, with a blank key beside it."""
        return bool((self.codes != NULL).all())


class ClaimedKeys:
    """The keys of distinct series, as claims on them are accepted.

    `codes` has shape (key columns, series). `texts[column][code]` is a label, and the null code
    leads to the empty text at the end. `refused` has the labels whose claims broke the keys.
    """

    def __init__(
        self,
        keys: KeyCodes,
        levels: list[Level],
        group_of_series: Array | None,
        totals: Totals,
    ) -> None:
        self._keys = keys
        self._levels = levels
        self._group = np.zeros(keys.codes.shape[1], dtype=np.int32)
        if group_of_series is not None:
            self._group[:] = group_of_series
        self.texts = [
            np.array([*(text.strip() for text in label_texts(values)), ""], dtype=object)
            for values in keys.values
        ]
        self.codes = keys.codes.astype(np.int32)
        for column, texts in enumerate(self.texts):
            self.codes[column, (texts == "")[self.codes[column]]] = NULL
        self._given_codes = self.codes.copy()
        self._markers = [self._markers_in(column, totals) for column in range(len(self.texts))]
        self.refused: list[Label] = []

    def word_claims(self, totals: Totals, rank: int) -> Iterator[Claim]:
        """Yield a claim for each marker of one `rank` of doubt. The user's own have none."""
        for column, name in enumerate(self._keys.columns):
            for label in self._markers[column]:
                doubt = doubt_of_marker(label) if totals.markers is None else 0
                if doubt == rank and (name, label) not in totals.names:
                    series = np.flatnonzero(self._has_label(column, [label]))
                    yield Claim(column, [label], series, np.full(len(series), NULL))

    def subtotal_claims(self, totals: Totals) -> Iterator[Claim]:
        """In the column of NSW, "NSW Total" is NSW. In a column beside NSW, it means all."""
        for column, name in enumerate(self._keys.columns):
            stems = {label: subtotal_of(label) for label in self._labels_in(column)}
            labels = [
                label for label in stems if stems[label] and (name, label) not in totals.names
            ]
            if not totals.reads_subtotals:
                labels = [label for label in labels if label in (totals.markers or ())]
            if not labels:
                continue
            code_of_text = {text: code for code, text in enumerate(self.texts[column][:-1])}
            others = [other for other in range(len(self.texts)) if other != column]
            has_blank_beside = (self.codes[others] == NULL).any(axis=0)
            series_of_label = self._series_by_label(column, labels)
            for label in labels:
                stem = stems[label]
                series = series_of_label[label]
                codes = self.codes[column, series]
                if stem in code_of_text and has_blank_beside[series].all():
                    codes[:] = code_of_text[stem]
                for other in others:
                    codes[self.texts[other][self._given_codes[other, series]] == stem] = NULL
                is_changed = codes != self.codes[column, series]
                if is_changed.any():
                    yield Claim(column, [label], series[is_changed], codes[is_changed])

    def accept(self, claims: list[Claim], totals: Totals) -> list[Claim]:
        """Apply the claims that leave the keys sound, and return them."""
        if not claims:
            return []
        is_broken = self._broken_series(self._with_claims(claims))
        accepted = []
        for claim in claims:
            (label,) = claim.labels
            name = self._keys.columns[claim.column]
            is_settled = (name, label) in totals.words or label in (totals.markers or ())
            breaks_keys = is_broken[claim.series].any()
            if breaks_keys and not is_settled and not is_grand_total(label):
                self.refused.append((name, label))
            else:
                accepted.append(claim)
        self.codes = self._with_claims(accepted)
        return _merged_subtotals(accepted)

    def has_blank_totals(self) -> bool:
        """Tell whether blanks alone mark some total. One beside "NSW Total" does not count."""
        is_unclaimed = (self.codes == self._given_codes).all(axis=0)
        return bool((self.codes[:, is_unclaimed] == NULL).any())

    def numbers_agree(self, claim: Claim, amounts: Amounts) -> bool:
        """Tell whether the numbers of the claimed series are the totals of their parts."""
        is_claimed = self._has_label(claim.column, claim.labels)
        in_group = self._group == self._group[is_claimed.argmax()]
        # Those with the fewest other totals among their keys depend least on other claims.
        is_blank = self.codes == NULL
        n_blanks = np.where(is_claimed & in_group, is_blank.sum(axis=0), len(is_blank) + 1)
        blank_pattern = is_blank[:, [n_blanks.argmin()]]
        is_tested = is_claimed & in_group & (is_blank == blank_pattern).all(axis=0)
        parents = np.where(blank_pattern, NULL, self.codes)
        is_part = in_group & ~is_claimed & (find_codes(parents, self.codes[:, is_tested]) >= 0)
        if is_part.any():
            is_part[is_part] = self._are_bottom(is_part)
        if not is_part.any():
            return not amounts.is_history
        near = _NEAR_IN_HISTORY if amounts.is_history else _NEAR_IN_FORECASTS
        if _follows(amounts.sum_by_date(is_tested), amounts.sum_by_date(is_part), near):
            return True
        parent_of_part = np.where(is_part, find_codes(parents, self.codes), -1)
        return _some_vouch(np.flatnonzero(is_tested), parent_of_part, amounts)

    def _labels_in(self, column: int) -> list[str]:
        codes = np.unique(self.codes[column])
        return list(dict.fromkeys(self.texts[column][codes[codes != NULL]]))

    def _markers_in(self, column: int, totals: Totals) -> list[str]:
        """Return a column's labels that are the user's `markers`, or without those usual words."""
        labels = self._labels_in(column)
        if totals.markers is None:
            return list(filter(is_marker, labels))
        # A marker such as "NSW Total" in the column of NSW stands for NSW, and not for all states.
        subtotals = {
            label
            for label in totals.markers.intersection(labels)
            if subtotal_of(label) in labels and self._has_total_beside(column, label, totals)
        }
        markers = totals.markers - subtotals
        return [
            label
            for label in labels
            if label in markers or (totals.reads_subtotals and is_grand_total(label))
        ]

    def _has_total_beside(self, column: int, label: str, totals: Totals) -> bool:
        """Tell whether each series with this label has a blank or a marker as another key."""
        marks = ["", *(totals.markers or ())]
        has_mark = np.zeros(self.codes.shape[1], dtype=bool)
        for other in set(range(len(self.texts))) - {column}:
            has_mark |= self._has_label(other, marks)
        return bool(has_mark[self._has_label(column, [label])].all())

    def _has_label(self, column: int, labels: list[str]) -> Array:
        """Mark the series that the table gave one of these labels."""
        return pd.Index(self.texts[column], dtype=object).isin(labels)[self._given_codes[column]]

    def _series_by_label(self, column: int, labels: list[str]) -> dict[str, Array]:
        """Find each label's series in one pass, since a pivot table may have thousands of them."""
        series = np.flatnonzero(self._has_label(column, labels))
        texts = self.texts[column][self._given_codes[column, series]]
        places = pd.Series(series).groupby(texts).indices
        return {label: series[places[label]] for label in labels}

    def _with_claims(self, claims: list[Claim]) -> Array:
        codes = self.codes.copy()
        for claim in claims:
            codes[claim.column, claim.series] = claim.codes
        return codes

    def _broken_series(self, codes: Array) -> Array:
        """Mark the series that would repeat another, or have a key without the one it nests in."""
        ids = group_ids(np.vstack([self._group, codes]))
        is_broken = np.bincount(ids)[ids] > 1
        for outer, inner in nested_pairs(self._keys.columns, self._levels):
            may_be_total = np.array([not text or is_marker(text) for text in self.texts[inner]])
            is_broken |= (codes[outer] == NULL) & ~may_be_total[codes[inner]]
        return is_broken

    def _are_bottom(self, is_among: Array) -> Array:
        """Tell, for some series, which have no parts among them."""
        keys = self._keys._replace(codes=self.codes[:, is_among])
        if (keys.codes == NULL).all():
            return np.zeros(keys.codes.shape[1], dtype=bool)
        nodes = find_nodes(keys, self._levels, drop_duplicates=False)
        return find_codes(keys.codes, nodes.keys.codes) >= nodes.aggregation.shape[0]


def _merged_subtotals(claims: list[Claim]) -> list[Claim]:
    """Join a column's subtotals of one form into one claim: a pivot table has them all or none."""
    merged = [claim for claim in claims if subtotal_of(claim.labels[0]) is None]
    by_form: dict[tuple[int, bool], list[Claim]] = {}
    for claim in claims:
        if subtotal_of(claim.labels[0]) is not None:
            by_form.setdefault((claim.column, claim.names_its_series), []).append(claim)
    for alike in by_form.values():
        merged.append(alike[0]._replace(labels=[claim.labels[0] for claim in alike]))
    return merged


def _some_vouch(subtotals: Array, parent_of_part: Array, amounts: Amounts) -> bool:
    """Tell whether enough `subtotals` are the sums or means of their parts to vouch for the rest.

    One is enough if it is so on several dates. On fewer that may be chance, so half must be.
    """
    stride = -(-len(subtotals) // _MOST_WITNESSES)
    witnesses = subtotals[::stride]
    n_vouching = 0
    for series in witnesses:
        if amounts.relation(series, np.flatnonzero(parent_of_part == series)) != "neither":
            if np.count_nonzero(amounts.sum_by_date(series)) >= FEWEST_DATES:
                return True
            n_vouching += 1
    return 2 * n_vouching >= len(witnesses)


def _follows(total: Array, summed: Array, near: float) -> bool:
    """Tell whether a total is, on most dates, `near` the sum of its parts or a steady gap off."""
    is_telling = total != 0
    if not is_telling.any():
        return not summed.any()
    summed = summed[is_telling]
    gaps = total[is_telling] - summed
    if np.median(np.abs(gaps) - near * np.abs(summed)) <= 0:
        return True
    return bool(len(gaps) >= FEWEST_DATES and _spread(gaps) < _STEADY_GAP * _spread(summed))


def _spread(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))
