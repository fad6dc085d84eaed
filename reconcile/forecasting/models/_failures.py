"""Finds the series on which a model fails, and says what stands in for it there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile.forecasting.models._source import Panel
from reconcile.linalg import Array, Mask

NO_NUMBER = "It gave no finite forecast"
_RECENT = 12  # Periods in the mean that stands in for a model: a year of months.
_LONGEST_QUOTE = 300
# If a model fails on each of this many series alone, the fault is not in the series.
_TRIED_ALONE = 12


class Failures(NamedTuple):
    """Where the models of one grain have failed.

    Attributes
    ----------
    has_failed, has_fallback : masks of shape (series,)
        The mean of recent periods stands in; or the fallback model that the user named.
    causes : list of str
        The models' own errors.
    is_untested : mask of shape (series,)
        A model failed in every backtest window, so the errors of that mean stand in for its own.
    backtest_causes : list of str
        The models' own errors in those windows.
    """

    has_failed: Mask
    has_fallback: Mask
    causes: list[str]
    is_untested: Mask
    backtest_causes: list[str]

    @staticmethod
    def none(panel: Panel) -> "Failures":
        has_failed, has_fallback, is_untested = np.zeros((3, len(panel.names)), dtype=bool)
        return Failures(has_failed, has_fallback, [], is_untested, [])


def quoted(error: Exception) -> str:
    """Return a model's error as one short line."""
    text = " ".join(str(error).split())
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "…"
    return f"{type(error).__name__}: {text}".removesuffix(": ")


def working_series(panel: Panel, attempt: Callable[[Panel], object]) -> Array:
    """Return the positions of the series that do not make an `attempt` raise, found by halving."""

    def works(series: Array) -> bool:
        try:
            attempt(panel.take(np.sort(series)))
        except Exception:
            return False
        return True

    def working_among(series: Array) -> list[int]:
        if works(series):
            return series.tolist()
        if len(series) == 1:
            return []
        return [position for half in np.array_split(series, 2) for position in working_among(half)]

    if not any(works(series) for series in panel.spread_sample(_TRIED_ALONE)[:, None]):
        return np.array([], dtype=int)
    # Short series fail most often. Side by side, they spoil few of the halves.
    by_length = np.argsort(np.isnan(panel.values).sum(axis=0), kind="stable")
    return np.sort(np.array(working_among(by_length[panel.has_begun[by_length]]), dtype=int))


def recent_means(values: Array) -> tuple[Array, Array]:
    """Return the stand-in's forecast for each series, and its errors, in the shape of `values`."""
    means = pd.DataFrame(values).rolling(_RECENT, min_periods=1).mean()
    return means.ffill().iloc[-1].to_numpy(), values - means.shift().to_numpy()
