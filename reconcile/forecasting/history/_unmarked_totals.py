"""Finds a series that is the sum of those beside it, under a name such as "United States"."""

import numpy as np

from reconcile._messages import listed, warn
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array

_ROUNDING = 0.005  # Published totals are often off by their rounding.
_FEWEST_DATES = 4
_MOST_TESTED = 200  # Of the series that are about half of a sum over the whole history.


def warn_of_unmarked_totals(sales: Sales) -> None:
    """Warn of the bottom series that are half of one of their sums on every date."""
    summing = sales.series.constraints.summing
    of_bottom = np.nansum(sales.bottom, axis=0)
    pairs = summing.tocoo()
    is_half = _is_near((summing @ of_bottom)[pairs.row], 2 * of_bottom[pairs.col])
    is_half &= (np.diff(summing.indptr) > 2)[pairs.row] & (of_bottom[pairs.col] != 0)
    candidates = np.flatnonzero(is_half)
    largest_first = candidates[np.argsort(-np.abs(of_bottom[pairs.col[candidates]]))]

    is_total = np.zeros(len(of_bottom), dtype=bool)
    for pair in largest_first[:_MOST_TESTED]:
        series = pairs.col[pair]
        parts = summing[[pairs.row[pair]]].indices
        others = np.nan_to_num(sales.bottom[:, parts[parts != series]])
        is_total[series] |= _is_sum_of(sales.bottom[:, series], others)
    if is_total.any():
        names = sales.bottom_names(is_total)
        text = (
            f"On every date, {listed(names)} equal the sum of the series beside them. They count "
            "as series, so their sums hold everything twice. If they are totals, drop those rows, "
            "or name their label in markers=."
        )
        warn(UnreliableWarning(text, kind="unmarked_totals", subject=names, override="markers"))


def _is_sum_of(values: Array, others: Array) -> bool:
    """Take shapes (periods,) and (periods, series). Series in fixed proportions show nothing."""
    has_value = ~np.isnan(values) & (values != 0)
    values, others = values[has_value], others[has_value]
    if len(values) < _FEWEST_DATES or not _is_near(others.sum(axis=1), values).all():
        return False
    return bool(np.ptp(others / values[:, None], axis=0).max() > _ROUNDING)


def _is_near(values: Array, wanted: Array) -> Array:
    return np.abs(values - wanted) <= _ROUNDING * np.abs(wanted)
