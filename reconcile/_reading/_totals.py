"""Which rows of a table are totals. A word such as "Total" may mark one, or be a brand's name.

A blank key always marks a total. A word of `_total_words.py` does so unless:

1. the first table settled that it is a name, or the user gave other `markers`;
2. the keys would make no sense without it: two series would be the same, or one would lose its
   parent; or
3. its numbers are neither the sum of the others nor, as a rate's are, their mean. This is asked
   only of a table that need not have such a word: a history of bottom series, one whose totals are
   blank, or one with a rival word.
   Subtotals of one form stand or fall together, and those that are exact sums vouch for the rest.
   It is never asked of "Grand Total", nor of "NSW Total" with a blank key beside it.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from reconcile._frames import label_texts
from reconcile._messages import RecordedAssumption, advice, listed, setting
from reconcile._reading._series import find_codes, group_key, nested_pairs
from reconcile._reading._sums_or_means import FEWEST_DATES, Amounts
from reconcile._reading._total_words import (
    GREATEST_DOUBT,
    doubt_of_marker,
    is_grand_total,
    is_marker,
    subtotal_of,
)
from reconcile.exceptions import AssumptionWarning
from reconcile.hierarchy import NULL, KeyCodes, Level, find_nodes, group_ids
from reconcile.linalg import Array, equal_rows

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


class ReadTotals(NamedTuple):
    """The `keys`, null wherever they are summed over; what is `settled`; and what was `assumed`."""

    keys: KeyCodes
    settled: Totals
    assumed: list[AssumptionWarning]


def read_totals(
    keys: KeyCodes,
    levels: list[Level],
    settled: Totals,
    groups: KeyCodes | None = None,
    amounts: Amounts | None = None,
) -> ReadTotals:
    """Find the totals among distinct series.

    `groups` has each series' group. They are read together, unless a word is a name in some.
    """
    group_of_series = None
    if groups is not None:
        group_of_series = group_ids(groups.codes)
    together = _read_together(keys, levels, settled, group_of_series, amounts)
    if groups is None or (together.settled.names == settled.names and not settled.by_group):
        return together

    codes = together.keys.codes.copy()
    by_group = dict(settled.by_group)
    assumed = []
    for members in equal_rows(group_ids(groups.codes)):
        key = group_key(groups, members[0])
        of_group = by_group.get(key, replace(settled, by_group={}))
        evidence = amounts and amounts._replace(members=members)
        alone = _read_together(keys.take(members), levels, of_group, None, evidence)
        by_group[key] = alone.settled
        codes[:, members] = alone.keys.codes
        assumed += alone.assumed
    return ReadTotals(keys._replace(codes=codes), replace(settled, by_group=by_group), assumed)


def _read_together(
    keys: KeyCodes,
    levels: list[Level],
    settled: Totals,
    group_of_series: Array | None,
    amounts: Amounts | None,
) -> ReadTotals:
    """Accept the claims that the keys allow. If the numbers refute some, start again without."""
    claimed = ClaimedKeys(keys, levels, group_of_series, settled)
    claims: list[Claim] = []
    for rank in range(GREATEST_DOUBT + 1):
        for claim in list(claimed.word_claims(settled, rank)):
            claims += claimed.accept([claim], settled)  # One at a time, so that rivals do not tie.
    if settled.reads_subtotals or settled.markers:
        claims += claimed.accept(list(claimed.subtotal_claims(settled)), settled)
    new_claims = [claim for claim in claims if not _is_settled(claim, keys, settled)]

    has_rival = any(is_marker(label) for _, label in claimed.refused)
    may_lack_totals = has_rival or claimed.has_blank_totals()
    asks_numbers = amounts is not None and (amounts.is_history or may_lack_totals)
    refuted: set[Label] = set()
    doubts = []
    for claim in new_claims:
        is_certain = claim.names_its_series or all(map(is_grand_total, claim.labels))
        is_tested = asks_numbers and not is_certain
        if amounts and is_tested and not claimed.numbers_agree(claim, amounts):
            refuted |= _labels_of(claim, keys)
            doubts.append(_refuted_by_numbers(keys.columns[claim.column], claim.labels))
    if refuted:
        settled = replace(settled, names=settled.names | refuted)
        again = _read_together(keys, levels, settled, group_of_series, amounts)
        return again._replace(assumed=doubts + again.assumed)

    assumed = _refused_by_keys(claimed.refused)
    is_guess = not asks_numbers and all(_is_rare_word(claim.labels[0]) for claim in claims)
    words = set(settled.words)
    for claim in new_claims:
        words |= _labels_of(claim, keys)
        assumed.append(_accepted(keys.columns[claim.column], claim.labels, is_guess=is_guess))
    totals = replace(settled, words=frozenset(words), names=settled.names | set(claimed.refused))
    return ReadTotals(keys._replace(codes=claimed.codes), totals, assumed)


def _labels_of(claim: Claim, keys: KeyCodes) -> set[Label]:
    return {(keys.columns[claim.column], label) for label in claim.labels}


def _is_settled(claim: Claim, keys: KeyCodes, settled: Totals) -> bool:
    """Tell whether an earlier table, or the user, has said that these labels mark totals."""
    are_markers = settled.markers is not None and settled.markers >= set(claim.labels)
    return are_markers or _labels_of(claim, keys) <= settled.words


def _is_rare_word(label: str) -> bool:
    return is_marker(label) and doubt_of_marker(label) == GREATEST_DOUBT


def _accepted(name: str, labels: list[str], *, is_guess: bool) -> AssumptionWarning:
    text = f"In {name!r}, the rows {listed(labels, 3)} are totals"
    if not is_guess:
        return RecordedAssumption(f"{text}.", kind="totals", subject=name, override="markers")
    text += ", as the table has no aggregate rows otherwise."
    text += advice(" Settle it with ", setting("markers"), ".")
    return AssumptionWarning(text, kind="totals", subject=name, override="markers")


def _refused_by_keys(refused: list[Label]) -> list[AssumptionWarning]:
    assumed: list[AssumptionWarning] = []
    for name in dict.fromkeys(name for name, _ in refused):
        labels = [label for column, label in refused if column == name]
        text = (
            f"In {name!r}, {listed(labels, 3)} count as series of their own, since they have parts "
            "or the totals have other rows. If not, delete or rename them."
        )
        assumed.append(
            RecordedAssumption(text, kind="name_like_total", subject=name, override="markers")
        )
    return assumed


def _refuted_by_numbers(name: str, labels: list[str]) -> AssumptionWarning:
    text = (
        f"In {name!r}, {listed(labels, 3)} look like totals, but are not the sum of the others, so "
        "they count as series. If they are totals, they are now counted twice"
    )
    text += advice(": name each of them in ", setting("markers")) + "."
    return AssumptionWarning(text, kind="name_like_total", subject=name, override="markers")
