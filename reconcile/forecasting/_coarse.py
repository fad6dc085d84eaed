"""What the finest periods know, and a model of weeks or months cannot."""

import numpy as np

from reconcile.forecasting._base_forecasts import FEWEST_PERIODS
from reconcile.forecasting._panel import Forecast
from reconcile.forecasting._sales import Sales
from reconcile.forecasting._timeline import Timeline
from reconcile.linalg import Array, Mask, map_rows
from reconcile.metrics import column_means

_SEASONS = 26  # Enough to show how the days of a week differ, even where sales are rare.


def with_begun_period(
    line: Timeline, coarse: Forecast, season: int, sales: Sales, is_open: Array
) -> Forecast:
    """Keep what has happened of a period, and take only the rest from its forecast.

    Otherwise the last days of a weak month would have to make up for the first.
    """
    values = sales.values[:, is_open]
    if not len(so_far := values[line.first_open :]):
        return coarse
    places = line.sums[[line.n_past]].indices
    usual = np.array(
        [column_means(np.abs(values[at::season][-_SEASONS:])) for at in range(season)]
    )[places % season]
    is_left, whole = places >= len(values), usual.sum(axis=0)
    share = np.full(len(is_open), is_left.mean())
    np.divide(usual[is_left].sum(axis=0), whole, out=share, where=whole > 0)
    mean = coarse.mean.copy()
    mean[0] = np.nansum(so_far, axis=0) + share * mean[0]
    return coarse._replace(mean=mean)


def with_finer_sums(
    line: Timeline, coarse: Forecast, finest: Forecast, sales: Sales, is_open: Array
) -> tuple[Forecast, Mask]:
    """Sum the finer forecasts of series whose whole periods do not show a launch or a closure.

    Also return which of the open series are too young to have a forecast of their own.
    """
    summed = line.sums[line.n_past :] @ np.vstack(
        [np.nan_to_num(sales.values[:, is_open]), finest.mean]
    )
    past = line.panel(sales, {}).values
    is_young = (~np.isnan(past[:, is_open])).sum(axis=0) < FEWEST_PERIODS
    unseen = np.abs(np.nan_to_num(past[-FEWEST_PERIODS:])).max(axis=0)
    unseen[is_open] = np.where(is_young, np.abs(summed).mean(axis=0), 0.0)
    unseen = map_rows(sales.series.constraints.sum_up, unseen[None])[0, is_open]
    is_stale = is_young | (unseen**2 > column_means(coarse.residuals**2))
    return coarse._replace(mean=np.where(is_stale, summed, coarse.mean)), is_young
