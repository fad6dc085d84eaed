"""Where a forecast of zero is uncertain, although the smoothing takes it for a shut period."""

import numpy as np

from reconcile.forecasting.history._settled import SettledSales
from reconcile.linalg import Array, Mask, reciprocal

# A series that has sold in so many last periods, and in a whole season, is neither sparse nor shut.
_FEWEST_SELLING_PERIODS = 5
_LEAST_CHANCE = 0.01  # With less, a place's zeros have a cause.
_RECENT_CYCLES = 12


def always_sells(history: SettledSales, seasons: tuple[int, ...]) -> Mask:
    """Mark the nodes with no zero in their last periods.

    In these, a forecast of zero is a falling trend that has overshot, or the floor.
    """
    n_periods = max((*seasons, _FEWEST_SELLING_PERIODS))
    return (_recent_values(history, n_periods) != 0).all(axis=0)


def has_zeros_by_chance(history: SettledSales, seasons: tuple[int, ...], is_count: Mask) -> Mask:
    """Mark the nodes that sell so rarely that a place in the season may be all zeros by chance.

    A slow seller's three empty Julys do not show that it is shut in July.
    """
    season = min(seasons, default=1)
    n_periods = len(history.sales.dates)
    n_cycles = min(n_periods // season, _RECENT_CYCLES)
    if not n_cycles:
        return np.zeros(len(is_count), dtype=bool)
    by_place = _recent_values(history, n_cycles * season).reshape(n_cycles, season, -1)
    has_sold = by_place != 0
    has_begun = np.logical_or.accumulate(has_sold.reshape(n_cycles * season, -1))
    n_open = (has_begun.reshape(by_place.shape) & has_sold.any(axis=0)).sum(axis=(0, 1))
    chance = 1 - has_sold.sum(axis=(0, 1)) * reciprocal(n_open)
    # After a single cycle, no place has had both a zero and a sale. A count's size still shows it.
    by_size = np.exp(-np.abs(by_place).sum(axis=(0, 1)) * reciprocal(n_open))
    chance = np.where(is_count, np.maximum(chance, by_size), chance)
    n_visits = np.maximum(_ages(history) // season, 1)
    return (n_open > 0) & (chance**n_visits > _LEAST_CHANCE)


def _recent_values(history: SettledSales, n_periods: int) -> Array:
    recent = np.nan_to_num(history.sales.bottom[-n_periods:]) * ~history.is_closed_bottom
    return history.sales.sum_up(recent)


def _ages(history: SettledSales) -> Array:
    """Return the number of periods since each node's first sale."""
    sales = history.sales
    has_sold = (sales.bottom > 0) | (sales.bottom < 0)
    of_bottom = (len(has_sold) - has_sold.argmax(axis=0)) * has_sold.any(axis=0)
    summing = sales.series.constraints.summing
    return np.maximum.reduceat(of_bottom[summing.indices], summing.indptr[:-1])
