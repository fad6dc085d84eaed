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

from dataclasses import replace
from typing import NamedTuple

from reconcile._messages import RecordedAssumption, advice, listed, setting
from reconcile._schema._rows import group_key
from reconcile._schema._sums_or_means import Amounts
from reconcile._schema._total_claims import Claim, ClaimedKeys, Label, Totals
from reconcile._schema._total_words import (
    GREATEST_DOUBT,
    doubt_of_marker,
    is_grand_total,
    is_marker,
)
from reconcile.exceptions import AssumptionWarning
from reconcile.hierarchy import KeyCodes, Level, group_ids
from reconcile.linalg import Array, equal_rows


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
    group_of_series = None if groups is None else group_ids(groups.codes)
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
