"""What numbers show of a series beside its siblings: it is their sum, their mean, or neither.

A series that is their sum is a total, even under a name such as "United States", and would count
twice. A total that is their mean shows the column to be a rate, which must not be summed.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._messages import RecordedAssumption, advice, counted, listed, setting, warn
from reconcile._reading._series import Rows, nested_pairs
from reconcile._reading.time import Coded
from reconcile.exceptions import AssumptionWarning, InputError, UnreliableWarning
from reconcile.hierarchy import NULL, Level, first_rows, group_ids
from reconcile.linalg import ROUNDING, Array, Constraints

PUBLISHED_ROUNDING = 0.005  # Of a total. A sheet may show it, and each of its parts, rounded.
FEWEST_DATES = 4  # On fewer, a series may follow the sum of others by chance.
# Parts that are counted twice sum to twice their total, give or take what forecasts disagree by.
COUNTED_TWICE = 1.7
_OTHER_UNITS = 20  # Base forecasts never disagree by this factor. Cents and thousands do.
# A rate shows on any date, and the table may be huge. So a sample of its dates is looked at.
_FEWEST_DATES_OF_RATE = 6
_SAMPLED_TOTALS = 120
_FAR_FROM_SUM = 0.2  # A total that is nearer than this to its parts' sum may well be a forecast.
_MOSTLY = 0.9  # Of the totals. A few lie among their parts by chance, where one part dominates.
_TOTALS_FOR_ERROR = 12
_PARTS_FOR_WARNING = 5  # One or two totals of two parts each may just be poor forecasts.
_CLOSE_FIT = 0.25  # What the parts leave unexplained of their mean, beside that of each other.
_DATES_PER_PART = 2  # With fewer, weights for the parts would explain anything.
_MOST_PARTS = 100

_MOST_TESTED = 20  # Of a column's labels that are about half of a sum over the whole table.


class Amounts(NamedTuple):
    """A table's column of numbers, as evidence.

    Attributes
    ----------
    values, series : arrays of shape (rows,)
    date : Coded
    members : int array
        The series that the methods' positions and masks refer to: all, or those of one group.
    is_history : bool
        Whether they are the actuals of bottom series.
    other_columns : callable
        It yields the table's other columns of numbers, which are seldom needed.
    """

    values: Array
    series: Array
    date: Coded
    members: Array
    is_history: bool
    other_columns: Callable[[], Iterable[Array]]

    def sum_by_series(self) -> Array:
        """Return shape (members,)."""
        sums = np.bincount(self.series, self.values)
        if np.isnan(sums).any():
            sums = np.bincount(self.series, np.nan_to_num(self.values))
        return sums[self.members]

    def sum_by_date(self, summed: Array) -> Array:
        """Add up some series, to shape (dates,)."""
        rows = np.isin(self.series, self.members[summed])
        values = np.nan_to_num(self.values[rows])
        return np.bincount(self.date.codes[rows], values, len(self.date.values))

    def family(self, series: Array, places: Array) -> "Family":
        """Sum some `series` by their `places`: 0 for the total, 1 and up for its parts, or −1.

        The dates are those on which the total has a value other than zero.
        """
        width = places.max() + 1
        place = np.full(self.series.max() + 1, -1)
        place[self.members[series]] = places
        rows = np.flatnonzero((place >= 0)[self.series])
        rows = rows[~np.isnan(self.values[rows])]
        cells = self.date.codes[rows].astype(np.int64) * width + place[self.series[rows]]
        n_cells = len(self.date.values) * width
        sums = np.bincount(cells, self.values[rows], n_cells)  # Over origins and grains.
        wide = np.where(np.bincount(cells, minlength=n_cells), sums, np.nan).reshape(-1, width)
        wide = wide[np.abs(wide[:, 0]) > 0]
        return Family(wide[:, 0], wide[:, 1:])

    def relation(self, series: int, siblings: Array) -> Literal["sum", "mean", "neither"]:
        """Say what a series is to its siblings.

        One of middling size lies among them too. But only a rate's total is a weighted mean of
        them, or is their sum in another column, such as its denominator.
        """
        members = np.append(series, siblings)
        places = np.arange(len(members))
        family = self.family(members, places)
        if family.is_sum():
            return "sum"
        if not family.rate_evidence().is_rate:
            return "neither"
        others = (self._replace(values=column) for column in self.other_columns())
        are_sums = (other.family(members, places).is_sum() for other in others)
        if family.is_weighted_mean() or any(are_sums):
            return "mean"
        return "neither"


class Family(NamedTuple):
    """A supposed `total` of shape (dates,), and its `parts` of shape (dates, parts)."""

    total: Array
    parts: Array

    def is_sum(self) -> bool:
        summed = np.nansum(self.parts, axis=1)
        return bool(len(self.total) and is_near(summed, self.total).all())

    def rate_evidence(self) -> "RateEvidence":
        nodes = np.arange(1 + self.parts.shape[1])
        sums = sparse.csr_array(np.ones((1, len(nodes) - 1)))
        return _compare(sums, np.column_stack(self), nodes[:1], nodes[1:])

    def is_weighted_mean(self) -> bool:
        """Tell whether the parts explain the total far better than they do each other."""
        is_complete = ~np.isnan(self.parts).any(axis=1)
        total, parts = self.total[is_complete], self.parts[is_complete]
        n_dates, n_parts = parts.shape
        if n_dates < _FEWEST_DATES_OF_RATE:
            return False
        if n_dates >= _DATES_PER_PART * n_parts and n_parts <= _MOST_PARTS:
            of_total = _unexplained(total, parts)
            of_parts = [
                _unexplained(parts[:, part], np.delete(parts, part, axis=1))
                for part in range(n_parts)
            ]
        else:  # They are too many to learn a weight for each, so their plain mean stands in.
            mean = parts.mean(axis=1, keepdims=True)
            if abs(total.sum() - mean.sum()) > _CLOSE_FIT * np.abs(mean).sum():
                return False
            of_total = _unexplained(total, mean)
            of_parts = [_unexplained(part, mean) for part in parts.T[:_MOST_PARTS]]
        return bool(of_total + ROUNDING < _CLOSE_FIT * np.median(of_parts))


def is_near(values: Array, wanted: Array) -> Array:
    """Mark the values that are as wanted, but for the rounding of published figures."""
    return np.abs(values - wanted) <= PUBLISHED_ROUNDING * np.abs(wanted)


def _unexplained(values: Array, others: Array) -> float:
    """Return the size of a regression's residuals, as a share of that of the values."""
    residuals = values - others @ np.linalg.lstsq(others, values)[0]
    return float(np.linalg.norm(residuals) / (np.linalg.norm(values) or 1.0))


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
    return _spread_evenly(candidates, len(sums.upper))


def _spread_evenly(dates: Array, n_totals: int) -> Array:
    wanted = max(_FEWEST_DATES_OF_RATE, _SAMPLED_TOTALS // max(n_totals, 1))
    if len(dates) <= wanted:
        return dates
    return dates[np.linspace(0, len(dates) - 1, wanted).astype(int)]


def rate_evidence(sums: Constraints, values: Array) -> RateEvidence:
    """Compare upper values with their parts. `values` has shape (dates, nodes); NaN is a gap."""
    return _compare(sums.aggregation, values, sums.upper, sums.bottom)


def _compare(sums: sparse.csr_array, values: Array, upper: Array, bottom: Array) -> RateEvidence:
    """`sums` has shape (upper, bottom). Those are positions among the columns of `values`."""
    has_several_parts = np.diff(sums.indptr) > 1
    if not has_several_parts.any():
        return RateEvidence()
    parts = sums[np.flatnonzero(has_several_parts)]
    first_parts = parts.indptr[:-1]
    totals = values[:, upper[has_several_parts]]
    dates_with_totals = np.flatnonzero((np.abs(totals) > 0).any(axis=1))
    n_among = 0
    n_telling = 0
    n_parts = 0
    for date in _spread_evenly(dates_with_totals, len(upper)):
        total = totals[date]
        part_values = values[date, bottom][parts.indices]
        # With its weights, so that a hierarchy of means is not taken for one of prices.
        summed = np.add.reduceat(np.nan_to_num(part_values) * parts.data, first_parts)
        part_counts = np.add.reduceat(np.abs(part_values) > 0, first_parts)
        rounding = PUBLISHED_ROUNDING * np.abs(total)
        is_above_least = np.fmin.reduceat(part_values, first_parts) - rounding <= total
        is_below_most = total <= np.fmax.reduceat(part_values, first_parts) + rounding
        is_far = np.abs(total - summed) > _FAR_FROM_SUM * np.abs(summed)
        is_telling = (part_counts > 1) & ~np.isnan(total)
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
    example = setting("ratios", {names[0]: ("numerator", "denominator")})
    remedy = advice(
        " Add the two columns that a rate is the quotient of, and name them in ",
        setting("ratios") + ", as in " + example + ".",
    )
    remedy += advice(" If they do add up, ", overrule, ".")
    if may_refuse and any(found.is_enough_for_error for found in rates.values()):
        text = f"{finding}, so they cannot be summed." + remedy
        raise InputError(text, kind="rate", subject=names, override="ratios")
    strongest = max(rates.values(), key=lambda found: found.n_parts)
    text = f"{finding}, in {counted(strongest.n_among, 'row')}. They are summed even so." + remedy
    category: type[AssumptionWarning] = AssumptionWarning
    if strongest.n_parts < _PARTS_FOR_WARNING:
        category = RecordedAssumption
    warn(category(text, kind="summed_rate", subject=names, override="ratios"))


def unmarked_totals(rows: Rows, levels: list[Level], amounts: Amounts) -> UnreliableWarning | None:
    """Return the warning for a table whose bottom series hold their own sums, or far more."""
    sizes = amounts.sum_by_series()
    n_keys = (rows.keys.codes != NULL).sum(axis=0)
    names: list[str] = []
    if len(amounts.date.values) >= FEWEST_DATES:
        pairs = nested_pairs(rows.keys.columns, levels)
        for column in range(len(rows.keys.columns)):
            outer = [outer for outer, inner in pairs if inner == column]
            names += _totals_in(column, outer, rows, n_keys, sizes, amounts)
    if names:
        names = list(dict.fromkeys(names))
        text = (
            f"On every date, {listed(names)} equal the sum of the series beside them. They count "
            "as series, so their sums hold everything twice. If they are totals, drop those rows"
        )
        text += advice(", or name their label in ", setting("markers")) + "."
        return UnreliableWarning(text, kind="unmarked_totals", subject=names, override="markers")

    grand_totals = np.flatnonzero(n_keys == 0)
    bottom = np.flatnonzero(n_keys == len(rows.keys.columns))
    if _are_counted_twice(grand_totals, bottom, sizes, amounts):
        remedy = "If some of them are subtotals, drop those rows, or give each level a column."
    elif _are_dwarfed(sizes[grand_totals], sizes[bottom]):
        remedy = "Check its units."
    else:
        return None
    ratio = sizes[bottom].sum() / sizes[grand_totals].sum()
    text = f"The parts sum to {ratio:,.1f} times their total. {remedy}"
    return UnreliableWarning(text, kind="unmarked_totals", subject=["total"])


def _totals_in(
    column: int, outer: list[int], rows: Rows, n_keys: Array, sizes: Array, amounts: Amounts
) -> Iterator[str]:
    """Name each label of one key column that is the sum of the others under its `outer` keys.

    A label stands for the sum of its finest series. `n_keys` and `sizes` have shape (series,).
    """
    labels = rows.keys.codes[column]
    most_keys = np.zeros(labels.max() + 2, dtype=n_keys.dtype)
    np.maximum.at(most_keys, labels, n_keys)
    series = np.flatnonzero((labels != NULL) & (n_keys == most_keys[labels]))
    if not len(series):
        return
    groups = []
    if rows.groups is not None:
        groups = list(rows.groups.codes)
    codes = np.vstack([*groups, *rows.keys.codes[outer], labels]).take(series, axis=1)
    node_of_series = group_ids(codes)
    firsts = first_rows(node_of_series)
    if len(codes) > 1:
        family = group_ids(codes[:-1, firsts])
    else:
        family = np.zeros_like(firsts)

    of_node = np.bincount(node_of_series, sizes[series])
    is_half = is_near(np.bincount(family, of_node)[family], 2 * of_node)
    candidates = np.flatnonzero(is_half & (np.bincount(family) > 2)[family] & (of_node != 0))
    for node in candidates[np.argsort(-np.abs(of_node[candidates]))][:_MOST_TESTED]:
        is_sibling = (family == family[node]) & (np.arange(len(family)) != node)
        place_of_node = np.where(is_sibling, np.cumsum(is_sibling), -1)
        place_of_node[node] = 0
        if _is_no_chance_sum(amounts.family(series, place_of_node[node_of_series])):
            keys = rows.keys.take(series[firsts[[node]]])
            is_named = np.isin(np.arange(len(keys.columns)), [*outer, column])
            yield from keys._replace(codes=np.where(is_named[:, None], keys.codes, NULL)).to_names()


def _is_no_chance_sum(family: Family) -> bool:
    """Series in fixed proportions, or with few dates, can add up by chance."""
    if len(family.total) < FEWEST_DATES or not family.is_sum():
        return False
    shares = np.nan_to_num(family.parts) / family.total[:, None]
    return bool(np.ptp(shares, axis=0).max() > PUBLISHED_ROUNDING)


def _are_dwarfed(totals: Array, parts: Array) -> bool:
    """Tell whether `totals` are far below the sum of their `parts`, and cannot be their means."""
    if not len(totals) or totals.min() <= 0 or not (parts > 0).any() or (parts < 0).any():
        return False
    return bool(totals.max() < parts[parts > 0].min() and _OTHER_UNITS * totals.sum() < parts.sum())


def _are_counted_twice(totals: Array, parts: Array, sizes: Array, amounts: Amounts) -> bool:
    """Tell whether `totals` exceed each of their `parts`, but are always far below their sum."""
    has_room_for_levels = len(parts) > 3 * len(totals) > 0
    if not has_room_for_levels or sizes[totals].max() <= max(sizes[parts].max(), 0):
        return False
    if sizes[parts].sum() < COUNTED_TWICE * sizes[totals].sum():
        return False
    total = amounts.sum_by_date(totals)
    return bool((amounts.sum_by_date(parts) >= COUNTED_TWICE * total).all() and (total > 0).all())
