"""The histories that base models are given, and what they give back."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from reconcile.linalg import Array

Frequency: TypeAlias = str | int | pd.DateOffset


class Panel(NamedTuple):
    """All series at one grain. `values` is (periods, series), with NaN before a series starts.

    `dates`, `lengths` and the (periods, series) tables in `regressors` may run on into the future.
    A length counts the finest periods in one of these.
    """

    values: Array
    names: list[str]
    dates: pd.Index
    lengths: Array
    freq: Frequency
    season: int
    regressors: dict[str, Array]

    def until(self, count: int) -> "Panel":
        return self._replace(values=self.values[:count])

    def of(self, series: Array) -> "Panel":
        regressors = {name: table[:, series] for name, table in self.regressors.items()}
        names = [self.names[one] for one in series]
        return self._replace(values=self.values[:, series], names=names, regressors=regressors)

    def filled(self) -> Array:
        """Bridge the gaps inside each series, which few models take."""
        return pd.DataFrame(self.values).interpolate(limit_direction="forward").to_numpy()

    def long(self, *, with_regressors: bool, steps: int = 0) -> pd.DataFrame:
        """Return Nixtla's columns, for the history, or for so many `steps` after it."""
        values, count = self.filled(), len(self.values)
        series, period = np.nonzero(
            np.tile(~np.isnan(values[-1:]), (steps, 1)).T if steps else ~np.isnan(values).T
        )
        period = period + count * bool(steps)
        table = pd.DataFrame(
            {"unique_id": np.array(self.names, dtype=object)[series], "ds": self.dates[period]}
        )
        if not steps:
            table["y"] = values[period, series]
        for name, own in self.regressors.items() if with_regressors else ():
            table[name] = own[period, series]
        return table


class Forecast(NamedTuple):
    """Tables of (periods, series), with NaN for what a model does not give."""

    mean: Array
    std: Array
    residuals: Array

    @staticmethod
    def empty(panel: Panel, steps: int) -> "Forecast":
        mean, std = np.full((2, steps, len(panel.names)), np.nan)
        return Forecast(mean, std, np.full(panel.values.shape, np.nan))
