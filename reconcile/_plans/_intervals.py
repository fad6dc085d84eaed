"""How intervals follow a plan: each bottom series' outcomes are scaled with its forecast.

A forecast of zero cannot be scaled, so what is planned for it shifts its outcomes.
"""

from collections.abc import Callable

import numpy as np

from reconcile.linalg import ROUNDING, Array


def interval_scales(
    before: Array,
    after: Array,
    sum_up: Callable[[Array], Array],
    bottom_widths: Array,
    widths: Array,
) -> Array:
    """Return the factor by which the interval of each sum widens.

    Where all parts of a sum are scaled alike, that is their factor. Otherwise the parts' errors are
    taken to have one correlation: that which explains the width that the sum had.

    Parameters
    ----------
    before, after : arrays of one shape
        The bottom forecasts, without and with the plan.
    sum_up : callable
        Turns an array of that shape into the sums that are wanted, of the shape of `widths`.
    bottom_widths, widths : arrays
        The widths of one interval before the plan, for the bottom forecasts and for the sums.
    """
    bottom_widths = np.nan_to_num(bottom_widths)
    # A forecast this small beside its own interval is a zero.
    is_scaled = np.abs(before) > ROUNDING * bottom_widths
    factors = np.abs(_quotient(after, np.where(is_scaled, before, 0.0), 1.0))
    if_independent = np.abs(sum_up(bottom_widths**2))
    if_in_step = sum_up(bottom_widths) ** 2
    excess = np.nan_to_num(widths) ** 2 - if_independent
    correlation = np.clip(_quotient(excess, if_in_step - if_independent, 1.0), 0.0, 1.0)

    def variance(parts: Array) -> Array:
        return (1 - correlation) * np.abs(sum_up(parts**2)) + correlation * sum_up(parts) ** 2

    # The parts of a sum may have no width, as rare sales do. Their sizes stand in then.
    by_size = _quotient(sum_up(factors * np.abs(before)), sum_up(np.abs(before)), 1.0)
    squares = _quotient(variance(factors * bottom_widths), variance(bottom_widths), by_size**2)
    return np.sqrt(squares)


def moved_end(
    end: Array, before: Array, after: Array, scales: Array, floor: Array | float
) -> Array:
    """Return an end of the intervals around sums that have moved from `before` to `after`.

    An end that was at or above its `floor`, which is zero or what has been sold so far, stays so
    unless its sum does not.
    """
    moved = after + scales * (end - before)
    moved = np.where((end >= floor) & (after >= floor), np.maximum(moved, floor), moved)
    return np.where((after == before) & (scales == 1), end, moved)


def _quotient(top: Array, bottom: Array, default: Array | float) -> Array:
    return np.divide(top, bottom, out=np.full(top.shape, default), where=bottom != 0)
