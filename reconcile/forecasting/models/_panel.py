"""The histories that base models are given, and what they give back."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from reconcile._time import Grain
from reconcile.forecasting.history._bridging import bridged
from reconcile.linalg import Array

PandasFrequency: TypeAlias = str | int | pd.DateOffset

NIXTLA_COLUMNS = ("unique_id", "ds", "y")


class Panel(NamedTuple):
    """The histories of some series, at one grain.

    Attributes
    ----------
    values : array of shape (past periods, series)
        NaN before a series begins, and where a value is unknown.
    names : list of str
    dates : Index of shape (periods,)
        These, the `lengths` and the `regressors` may run on into the future.
    lengths : array of shape (periods,)
        How many finest periods each one holds.
    freq : alias, offset or int
    season : int
    regressors : dict of arrays of shape (periods, series)
    grain : Grain or None
        Period numbers have none.
    """

    values: Array
    names: list[str]
    dates: pd.Index
    lengths: Array
    freq: PandasFrequency
    season: int
    regressors: dict[str, Array]
    grain: Grain | None

    def until(self, n_periods: int) -> "Panel":
        """Return the panel as it was after its first periods."""
        return self._replace(values=self.values[:n_periods])

    def take(self, series: Array) -> "Panel":
        """Return the series at some positions."""
        if np.array_equal(series, np.arange(len(self.names))):
            return self
        return self._replace(
            values=self.values[:, series],
            names=[self.names[position] for position in series],
            regressors={name: values[:, series] for name, values in self.regressors.items()},
        )

    def bridged(self) -> Array:
        """Return the values with a stand-in for each that is unknown, which few models take."""
        return bridged(self.values, self.season)

    def past_table(self, *, with_regressors: bool) -> pd.DataFrame:
        """Return the history as a long table, with the columns of Nixtla's libraries."""
        values = self.bridged()
        series, period = np.nonzero(~np.isnan(values).T)
        table = self._table(series, period).assign(y=values[period, series])
        if with_regressors:
            return table.assign(**self._regressor_columns(series, period))
        return table

    def future_table(self, n_steps: int) -> pd.DataFrame:
        """Return the regressors' next values as a long table, for the series that have begun."""
        begun = np.flatnonzero(~np.isnan(self.values).all(axis=0))
        series = np.repeat(begun, n_steps)
        period = len(self.values) + np.tile(np.arange(n_steps), len(begun))
        return self._table(series, period).assign(**self._regressor_columns(series, period))

    @property
    def regressor_columns(self) -> list[str]:
        """The regressors' names in a long table, where none may replace one of Nixtla's."""
        return [f"{name}_" if name in NIXTLA_COLUMNS else name for name in self.regressors]

    def _table(self, series: Array, period: Array) -> pd.DataFrame:
        names = np.array(self.names, dtype=object)
        return pd.DataFrame({"unique_id": names[series], "ds": self.dates[period]})

    def _regressor_columns(self, series: Array, period: Array) -> dict[str, Array]:
        pairs = zip(self.regressor_columns, self.regressors.values(), strict=True)
        return {name: values[period, series] for name, values in pairs}


class Forecast(NamedTuple):
    """One model's results, with NaN for what it does not give.

    `mean` and `std` have shape (steps, series), and `residuals` (past periods, series). Those of
    a `Smoother` on its own have a row for each of its `error_periods`.
    """

    mean: Array
    std: Array
    residuals: Array

    @staticmethod
    def empty(panel: Panel, n_steps: int) -> "Forecast":
        shape = (n_steps, len(panel.names))
        residuals = np.full(panel.values.shape, np.nan)
        return Forecast(np.full(shape, np.nan), np.full(shape, np.nan), residuals)
