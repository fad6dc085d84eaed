"""What the finest periods know, and a model of weeks or months cannot.

`finest` is the history of the open series, with shape (finest periods, open series).
"""

import numpy as np
from scipy import sparse

from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.models._source import FEWEST_PERIODS, Forecast
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, map_rows, reciprocal
from reconcile.metrics import column_means

_SURPRISE_IN_DEVIATIONS = 1.0  # Up to this, the model's own errors explain a period's beginning.
_SEASONS = 26  # Enough to show how the days of a week differ, even where sales are rare.


def with_begun_period(line: Timeline, coarse: Forecast, finest: Array, season: int) -> Forecast:
    """Keep what has happened of a period, and take only the rest from its forecast.

    Otherwise the last days of a weak month would have to make up for the first.
    """
    so_far = finest[line.first_unfinished :]
    if not len(so_far):
        return coarse
    mean = coarse.mean.copy()
    mean[0] = np.nansum(so_far, axis=0) + _share_to_come(line, finest, season) * mean[0]
    return coarse._replace(mean=mean)


def outdated_shares(line: Timeline, coarse: Forecast, finest: Array, season: int) -> Array:
    """Return for each open series how far a period that has begun has outdated its model, 0 to 1.

    The model has seen only whole periods. Ten months at a new level are news to one of years.
    """
    so_far = finest[line.first_unfinished :]
    if not len(so_far):
        return np.zeros(finest.shape[1])
    share_gone = 1 - _share_to_come(line, finest, season)
    surprises = np.nansum(so_far, axis=0) - share_gone * coarse.mean[0]
    by_chance = _SURPRISE_IN_DEVIATIONS**2 * share_gone * column_means(coarse.residuals**2)
    unexplained = np.fmax(surprises**2 - by_chance, 0.0)
    return unexplained * reciprocal(np.nan_to_num(surprises**2))


def towards_finer_sums(
    coarse: Forecast,
    summed: Array,
    shares: Array,
    series: CrossSectionalHierarchy,
    open_nodes: Array,
) -> Forecast:
    """Move forecasts by their `outdated_shares` of the way to the `summed` finer ones.

    What outdates a sum outdates its parts too, even if their noise hides it.
    """
    if not shares.any():
        return coarse
    by_node = np.zeros(series.n_nodes)
    by_node[open_nodes] = shares
    parts = sparse.csr_array(series.constraints.summing)
    above = parts.tocsc()
    of_bottom = np.maximum.reduceat(by_node[above.indices], above.indptr[:-1])
    shares = np.minimum.reduceat(of_bottom[parts.indices], parts.indptr[:-1])[open_nodes]
    return coarse._replace(mean=coarse.mean + shares * (summed - coarse.mean))


def with_finer_sums(
    coarse: Forecast,
    summed: Array,
    n_judged: int,
    past: Array,
    series: CrossSectionalHierarchy,
    open_nodes: Array,
) -> tuple[Forecast, Array]:
    """Use the `summed` finer forecasts where a model has seen too little of a series or its parts.

    `past` has the whole periods of all nodes. A total is replaced if what its model has not seen,
    such as a launch, exceeds its usual error in the first `n_judged` periods. Also mark the open
    series that are too young.
    """
    is_young = (~np.isnan(past[:, open_nodes])).sum(axis=0) < FEWEST_PERIODS
    unseen = np.abs(np.nan_to_num(past[-FEWEST_PERIODS:])).max(axis=0)
    unseen[open_nodes] = np.where(is_young, np.abs(summed[:n_judged]).mean(axis=0), 0.0)
    unseen_in_sums = map_rows(series.constraints.sum_up, unseen[None])[0, open_nodes]
    is_stale = is_young | (unseen_in_sums**2 > column_means(coarse.residuals**2))
    return coarse._replace(mean=np.where(is_stale, summed, coarse.mean)), is_young


def _share_to_come(line: Timeline, finest: Array, season: int) -> Array:
    """Return each series' usual share of the period that has begun, in the part that is to come."""
    by_place = [column_means(np.abs(finest[place::season][-_SEASONS:])) for place in range(season)]
    parts = line.sums[[line.n_past]].indices
    usual_sizes = np.array(by_place)[parts % season]
    is_to_come = parts >= len(finest)
    usual_total = usual_sizes.sum(axis=0)
    share = np.full(finest.shape[1], is_to_come.mean())
    np.divide(usual_sizes[is_to_come].sum(axis=0), usual_total, out=share, where=usual_total > 0)
    return share
