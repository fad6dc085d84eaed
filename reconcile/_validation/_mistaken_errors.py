"""Notices forecasts or actuals that were given to `fit` in the place of past errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from reconcile._frames import is_dask
from reconcile._messages import warn
from reconcile._validation._history import History
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array

_FEWEST_ROWS = 20  # Fewer errors may well all fall on one side, as after a change of level.
_MOST_SAMPLED = 64  # Rows, and columns.
# Normal errors reach this share only with a bias of 2.6 deviations.
_SHARE_OF_ONE_SIGN = 0.995
_LEAST_MEAN = 2.0  # In deviations. Uniform noise from zero upwards has 1.7.
_SHARE_OF_COLUMNS = 0.8  # The forecasts of the smallest series lie near zero, and may cross it.
_TIMES_PAST_ERRORS = (3, 1e12)  # No forecast is good to more digits than that.
_TIMES_USUAL_ERROR = 10

_are_known_errors = ContextVar("are_known_errors", default=False)


@contextmanager
def trusting_errors() -> Iterator[None]:
    """Skip the check in this thread, for errors that we have computed ourselves."""
    token = _are_known_errors.set(True)
    try:
        yield
    finally:
        _are_known_errors.reset(token)


def warn_unless_errors(history: History) -> None:
    """Warn if the only table that `fit` was given plainly holds no errors."""
    if history.X is None or history.y is not None or is_dask(history.X) or _are_known_errors.get():
        return
    if _are_amounts(history.X):
        text = (
            "fit takes a single table for past errors, actual minus forecast. This one looks like "
            "forecasts or actuals: nearly all its values have one sign, and lie far from zero. "
            "Call fit(forecasts, actuals). If these are errors, the forecasts are badly biased."
        )
        warn(UnreliableWarning(text, kind="not_residuals", argument="residuals"))


def warn_unless_like_past_errors(
    history: History, largest_error: float | None, usual_error: float | None
) -> None:
    """Warn if the only table given to `partial_fit` has one sign, and dwarfs the errors so far.

    The `usual_error` is the median of each past row's largest.
    """
    rows = history.X
    if rows is None or history.y is not None or is_dask(rows) or not largest_error:
        return
    n_positive = np.sum(rows > 0)
    n_negative = np.sum(rows < 0)
    is_one_sided = max(n_positive, n_negative) >= _SHARE_OF_COLUMNS * (n_positive + n_negative)
    sizes = np.fmax.reduce(np.abs(rows), axis=1)
    least, most = largest_error * np.array(_TIMES_PAST_ERRORS)
    if usual_error:  # One missed holiday can be an error as large as a forecast.
        least = np.clip(_TIMES_USUAL_ERROR * usual_error, largest_error, least)
    dwarfs_errors = is_one_sided and ((sizes > least) & (sizes < most)).all()
    if dwarfs_errors or (_are_amounts(rows) and np.nanmedian(sizes) > largest_error):
        text = (
            "partial_fit takes a single table for past errors, actual minus forecast. These rows "
            "have one sign, and are far larger than the errors so far. If they are forecasts, call "
            "partial_fit(forecasts, actuals)."
        )
        warn(UnreliableWarning(text, kind="not_residuals", argument="residuals"))


def _are_amounts(table: Array) -> bool:
    """Tell from a sample whether the columns that vary keep well to one side of zero."""
    if len(table) < _FEWEST_ROWS:
        return False
    rows, columns = (
        np.linspace(0, size - 1, min(size, _MOST_SAMPLED), dtype=int) for size in table.shape
    )
    sample = table[np.ix_(rows, columns)]
    sample = sample[:, np.isfinite(sample).sum(axis=0) >= _FEWEST_ROWS]
    sizes = np.nanmax(np.abs(sample), axis=0)
    sample = sample[:, sizes > 0] / sizes[sizes > 0]  # The squares of huge values would overflow.
    deviations = np.nanstd(sample, axis=0)
    means = np.nanmean(sample, axis=0)
    varies = deviations > 0
    for sign in (1, -1):
        is_far = varies & (sign * means > _LEAST_MEAN * deviations)
        if is_far.any() and is_far.sum() >= _SHARE_OF_COLUMNS * varies.sum():
            signs = np.sign(sign * sample[:, is_far])
            return bool(np.sum(signs > 0) >= _SHARE_OF_ONE_SIGN * np.sum(np.abs(signs) > 0))
    return False
