"""What the past adds to a model's quantiles, which describe each series alone."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from reconcile._messages import warn
from reconcile._migration import Stored
from reconcile._steps import History, without_empty_rows
from reconcile._typing import Splitter
from reconcile.exceptions import AssumptionWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Mask, reciprocal, row_squares
from reconcile.probabilistic._error_table import root_mean_squares
from reconcile.probabilistic._held_out import held_out_table
from reconcile.probabilistic.laws._dependence import unit_rows
from reconcile.probabilistic.quantiles._weighting import FEWEST_ROWS_TO_JUDGE
from reconcile.reconcilers import Reconciler

DIMENSIONS = 64  # Of the nodes' vectors. Each costs a solve, and fewer make sums less Gaussian.
_MOST_PERIODS = 56  # The latest periods take a dimension each, and noise takes the rest.
# Correlations from n periods are shrunk by n / (n + this), since a few would tie all together.
_PRIOR_PERIODS = 4
_LONGEST_SEASON = 53
_SERIES_FOR_SEASON = 50  # The first series are the largest sums, which show a season best.
_RECENT_PERIODS = 100  # These show how often a series sells now.


@dataclass(frozen=True)
class QuantilePast(Stored):
    """How the series have moved together, and how they behave near zero. `learn` makes it.

    It is kept by series at the finest grain, so it serves windows of any shape.

    Attributes
    ----------
    scores : array of shape (series, periods)
        The normal scores of the ranks of each series' latest errors, or else of its seasonal
        differences.
    was_negative, are_counts : masks of shape (series,)
        Whether any actual was negative, and whether there were actuals and all were whole.
    sale_shares, sale_sizes, sale_deviations : arrays of shape (series,)
        The share of recent actuals that were not zero, and the mean and deviation of those. They
        are zero if not known.
    hierarchy : Hierarchy
        That of the history.
    gains : array of shape (nodes,), or None
        On that hierarchy, the size of the errors after reconciling over their size before.
    """

    scores: Array
    was_negative: Mask
    are_counts: Mask
    sale_shares: Array
    sale_sizes: Array
    sale_deviations: Array
    hierarchy: Hierarchy
    gains: Array | None

    @staticmethod
    def learn(
        history: History,
        hierarchy: Hierarchy,
        fitted: Reconciler | None = None,
        cv: Splitter | None = 5,
    ) -> "QuantilePast":
        """Learn from errors, from actuals, from both or from neither.

        `fitted` is the reconciler of the means, if it was fitted on this history. Its errors on
        the blocks of `cv` then show how much narrower than the model's the intervals may be.
        """
        actuals = _by_period(history.y, hierarchy)
        surprises = _by_period(history.residuals, hierarchy)
        if not len(surprises):
            surprises = _seasonal_differences(actuals)
        if not len(surprises) and not len(actuals):
            message = (
                "There is no past, so the series are taken to move together just as much as the "
                "quantiles of their sums imply, and one whose quantiles are all zero never to "
                "sell. Pass past actuals to fit."
            )
            warn(AssumptionWarning(message, kind="no_past_for_quantiles"))

        recent = np.nan_to_num(actuals[-_RECENT_PERIODS:])
        n_sales = np.count_nonzero(recent, axis=0)
        sale_shares = n_sales * reciprocal((~np.isnan(actuals[-_RECENT_PERIODS:])).sum(axis=0))
        sale_sizes = recent.sum(axis=0) * reciprocal(n_sales)
        sale_variances = row_squares(recent.T) * reciprocal(n_sales) - sale_sizes**2
        gains = None
        if fitted is not None and cv is not None:
            gains = _gains(fitted, history, cv)
        return QuantilePast(
            scores=_normal_scores(surprises[-_MOST_PERIODS:]),
            was_negative=(actuals < 0).any(axis=0),
            are_counts=~np.nan_to_num(actuals % 1).any(axis=0) & (sale_shares > 0),
            sale_shares=sale_shares,
            sale_sizes=sale_sizes,
            sale_deviations=np.sqrt(np.maximum(sale_variances, 0.0)),
            hierarchy=hierarchy,
            gains=gains,
        )

    def vectors(self, hierarchy: Hierarchy) -> Array:
        """Return a unit vector for each bottom node, of shape (bottom, `DIMENSIONS`).

        The product of two is the correlation of the nodes' scores. A later period has the series'
        scores from that much later, which keeps the correlations over time.
        """
        grid = hierarchy.grid
        series, slots = np.divmod(hierarchy.constraints.bottom, grid.width)
        n_periods = self.scores.shape[1]
        of_series = self.scores * reciprocal(np.sqrt(row_squares(self.scores)))[:, None]
        vectors = np.empty((len(series), DIMENSIONS), dtype=np.float32)
        for slot in np.unique(slots):
            in_slot = slots == slot
            vectors[in_slot, :n_periods] = np.roll(of_series[series[in_slot]], -slot, axis=1)
        vectors[:, :n_periods] *= np.sqrt(n_periods / _PRIOR_PERIODS)
        vectors[:, n_periods:] = _unrelated_vectors(len(series), DIMENSIONS - n_periods)
        return unit_rows(vectors)

    def gains_for(self, hierarchy: Hierarchy) -> Array:
        """Return the factor on each node's spread, which is 1 unless errors have shown another."""
        if self.gains is None or hierarchy != self.hierarchy:
            return np.ones(hierarchy.n_nodes)
        return self.gains


def _by_period(rows: Array | None, hierarchy: Hierarchy) -> Array:
    """Return the finest grain of (rows, nodes) as (periods, series), without empty periods."""
    if rows is None:
        return np.zeros((0, hierarchy.grid.n_series))
    periods = hierarchy.grid.by_order(rows, 1)
    return periods[~np.isnan(periods).all(axis=1)]


def _seasonal_differences(actuals: Array) -> Array:
    """Return the latest (periods, series) less their values a season earlier.

    The season is the lag at which the series differ least from themselves, which is 1 if they have
    none. A season that they share would otherwise be taken for errors that they share.
    """
    lags = np.arange(1, min(_LONGEST_SEASON, len(actuals) // 2) + 1)
    if not len(lags):
        return actuals[:0]
    recent = actuals[-(_MOST_PERIODS + _LONGEST_SEASON) :]
    largest = recent[:, :_SERIES_FOR_SEASON]
    sizes = np.array([root_mean_squares(largest[lag:] - largest[:-lag]) for lag in lags])
    relative_sizes = sizes * reciprocal(sizes.mean(axis=0))
    season = lags[relative_sizes.sum(axis=1).argmin()]
    return recent[season:] - recent[:-season]


def _normal_scores(surprises: Array) -> Array:
    """Return the centred scores of the ranks of (periods, series), as (series, periods).

    Ranks keep one spike from deciding a correlation. A gap counts as no surprise.
    """
    if not len(surprises):
        return surprises.T
    ranks = rankdata(np.nan_to_num(surprises.T), axis=1)
    scores = ndtri(ranks / (len(surprises) + 1))
    return (scores - scores.mean(axis=1, keepdims=True)).astype(np.float32)


def _unrelated_vectors(count: int, size: int) -> Array:
    """Return (count, size) unit vectors at right angles, or as near to that as chance has them."""
    if count <= size:
        return np.eye(count, size)
    return unit_rows(np.random.default_rng(0).standard_normal((count, size), dtype=np.float32))


def _gains(fitted: Reconciler, history: History, cv: Splitter) -> Array | None:
    """Return for each node its level's median of held-out over base deviation, if it is known."""
    history = without_empty_rows(history)
    if history.residuals is None or len(history) < FEWEST_ROWS_TO_JUDGE:
        return None
    before = root_mean_squares(history.residuals)
    std = None
    if not fitted.capabilities().learns:  # It knows no sizes but those that it is given.
        std = np.where(before > 0, before, np.nan)[None]
    table = held_out_table(fitted, history, cv, std)
    if table is None:  # The spread is then the model's own, which needs no warning.
        return None

    gains = np.ones(len(before))
    for nodes in fitted.hierarchy_.labels.levels.values():
        has_erred = before[nodes] > 0
        if has_erred.any():
            ratios = table.deviations[nodes][has_erred] / before[nodes][has_erred]
            gains[nodes] = np.median(ratios)
    return gains
