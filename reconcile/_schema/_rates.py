"""Tells rates and prices from amounts: their totals lie among their parts, and are no sums."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import RecordedAssumption, counted, listed, warn
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.linalg import Array, Constraints

# A rate shows on any date, and the table may be huge. So a sample of its dates is looked at.
_FEWEST_DATES = 6
_SAMPLED_TOTALS = 120
_FAR_FROM_SUM = 0.2  # A total that is nearer than this to its parts' sum may well be a forecast.
_MOSTLY = 0.9  # Of the totals. A few lie among their parts by chance, where one part dominates.
_TOTALS_FOR_ERROR = 12
_PARTS_FOR_WARNING = 5  # One or two totals of two parts each may just be poor forecasts.
_ROUNDING = 1e-9


class RateEvidence(NamedTuple):
    """What the upper rows of one column show.

    Attributes
    ----------
    n_among : int
        How many lie within the range of their parts, and far from their sum.
    n_telling : int
        How many could show that: they have a value, and two or more parts that are not zero.
    n_parts : int
        How many parts the `n_among` have, in all.
    """

    n_among: int = 0
    n_telling: int = 0
    n_parts: int = 0

    @property
    def is_rate(self) -> bool:
        return self.n_among > _MOSTLY * self.n_telling

    @property
    def is_amount(self) -> bool:
        """Whether there is evidence, and it is against a rate."""
        return self.n_telling > 0 and not self.is_rate

    @property
    def is_enough_for_error(self) -> bool:
        return self.is_rate and self.n_among >= _TOTALS_FOR_ERROR


def pooled_evidence(pieces: Iterable[RateEvidence]) -> RateEvidence:
    """Add up the evidence of several hierarchies. It stops asking once it has enough."""
    pooled = RateEvidence()
    for piece in pieces:
        pooled = RateEvidence(*(sum(counts) for counts in zip(pooled, piece, strict=True)))
        if pooled.n_telling >= _SAMPLED_TOTALS:
            break
    return pooled


def dates_to_sample(sums: Constraints, candidates: Array) -> Array:
    """Return enough of some dates to judge a column by, spread evenly over them."""
    wanted = max(_FEWEST_DATES, _SAMPLED_TOTALS // max(len(sums.upper), 1))
    if len(candidates) <= wanted:
        return candidates
    return candidates[np.linspace(0, len(candidates) - 1, wanted).astype(int)]


def rate_evidence(sums: Constraints, values: Array) -> RateEvidence:
    """Compare upper values with their parts. `values` has shape (dates, nodes); NaN is a gap."""
    has_several_parts = np.diff(sums.aggregation.indptr) > 1
    if not has_several_parts.any():
        return RateEvidence()
    parts = sums.aggregation[np.flatnonzero(has_several_parts)]
    first_parts = parts.indptr[:-1]
    uppers = values[:, sums.upper[has_several_parts]]
    dates_with_totals = np.flatnonzero((np.abs(uppers) > 0).any(axis=1))

    n_among = 0
    n_telling = 0
    n_parts = 0
    for date in dates_to_sample(sums, dates_with_totals):
        upper = uppers[date]
        part_values = values[date, sums.bottom][parts.indices]
        # With its weights, so that a hierarchy of means is not taken for one of prices.
        summed = np.add.reduceat(np.nan_to_num(part_values) * parts.data, first_parts)
        part_counts = np.add.reduceat(np.abs(part_values) > 0, first_parts)
        rounding = _ROUNDING * np.abs(upper)
        is_above_least = np.fmin.reduceat(part_values, first_parts) - rounding <= upper
        is_below_most = upper <= np.fmax.reduceat(part_values, first_parts) + rounding
        is_far = np.abs(upper - summed) > _FAR_FROM_SUM * np.abs(summed)
        is_telling = (part_counts > 1) & ~np.isnan(upper)
        is_among = is_telling & is_above_least & is_below_most & is_far
        n_among += int(is_among.sum())
        n_telling += int(is_telling.sum())
        n_parts += int(part_counts[is_among].sum())
    return RateEvidence(n_among, n_telling, n_parts)


def rate_evidence_by_grain(values: Array, grains: Array) -> RateEvidence:
    """Compare one series' coarse values with its fine ones. A price is as large at every grain."""
    by_grain = pd.Series(np.abs(values)).groupby(grains)
    sizes = by_grain.mean().dropna()
    if len(sizes) < 2:
        return RateEvidence()
    n_fine = int(by_grain.count().max())
    n_coarse = int(by_grain.count().sum()) - n_fine
    if sizes.max() < (1 + _FAR_FROM_SUM) * sizes.min():
        return RateEvidence(n_coarse, n_coarse, n_fine)
    return RateEvidence(0, n_coarse, 0)


def object_to_summing(
    evidence: Mapping[str, RateEvidence], overrule: str, *, may_refuse: bool = True
) -> None:
    """Raise if some of the columns that are about to be summed are surely rates, or else warn.

    `evidence` is by column. `overrule` ends the sentence "If they do add up, ...".
    """
    rates = {name: found for name, found in evidence.items() if found.is_rate}
    if not rates:
        return
    names = list(rates)
    finding = f"The totals of {listed(names)} lie among their parts, as those of rates or prices do"
    advice = (
        "Add the two columns that a rate is the quotient of, and name them in ratios=, as in "
        f"ratios={{{names[0]!r}: ('numerator', 'denominator')}}. If they do add up, {overrule}."
    )
    if may_refuse and any(found.is_enough_for_error for found in rates.values()):
        text = f"{finding}, so they cannot be summed. {advice}"
        raise InputError(text, kind="rate", subject=names, override="ratios")
    strongest = max(rates.values(), key=lambda found: found.n_parts)
    text = f"{finding}, in {counted(strongest.n_among, 'row')}. They are summed even so. {advice}"
    category: type[AssumptionWarning] = AssumptionWarning
    if strongest.n_parts < _PARTS_FOR_WARNING:
        category = RecordedAssumption
    warn(category(text, kind="summed_rate", subject=names, override="ratios"))
