"""What the finest periods know, and a model of weeks or months cannot.

`finest` is the history of the open series, with shape (finest periods, open series).
"""

import numpy as np

from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.models._panel import FEWEST_PERIODS, Forecast
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, map_rows
from reconcile.metrics import column_means

_SEASONS = 26  # Enough to show how the days of a week differ, even where sales are rare.


def with_begun_period(line: Timeline, coarse: Forecast, finest: Array, season: int) -> Forecast:
    """Keep what has happened of a period, and take only the rest from its forecast.

    Otherwise the last days of a weak month would have to make up for the first.
    """
    so_far = finest[line.first_unfinished :]
    if not len(so_far):
        return coarse
    by_place = [column_means(np.abs(finest[place::season][-_SEASONS:])) for place in range(season)]
    parts = line.sums[[line.n_past]].indices
    usual_sizes = np.array(by_place)[parts % season]
    is_to_come = parts >= len(finest)
    usual_total = usual_sizes.sum(axis=0)
    share = np.full(finest.shape[1], is_to_come.mean())
    np.divide(usual_sizes[is_to_come].sum(axis=0), usual_total, out=share, where=usual_total > 0)
    mean = coarse.mean.copy()
    mean[0] = np.nansum(so_far, axis=0) + share * mean[0]
    return coarse._replace(mean=mean)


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
