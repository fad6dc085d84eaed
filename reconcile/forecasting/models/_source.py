"""The interface of a base model: what it is given, what it gives back, and where it has failed."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from reconcile._reading.time import Grain
from reconcile.forecasting.history._sales import bridged
from reconcile.linalg import Array, Mask, require_memory

MIXED = "(mixed)"
MOST_INDICATORS = 30  # More columns than this would rarely have the rows to learn from.
_LEAST_VARIANCE = 1e-7  # Less than that of a million codes, of which one differs.

PandasFrequency: TypeAlias = str | int | pd.DateOffset
FEWEST_PERIODS = 3  # With fewer, a model has at most one error to be weighted by.

NO_NUMBER = "It gave no finite forecast"
_RECENT = 12  # Periods in the mean that stands in for a model: a year of months.
_LONGEST_QUOTE = 300
# If a model fails on each of this many series alone, the fault is not in the series.
_TRIED_ALONE = 12


class Category(NamedTuple):
    """A category regressor, for the series and the periods of a `Panel`.

    Attributes
    ----------
    values : list of str
    codes : array of shape (finest periods, bottom series)
        Places among the `values`, or NaN.
    commonest : int array
        The codes that get an indicator column.
    is_static : bool
        It never changes within a bottom series.
    mean_of : function
        From an array like `codes` to its means, of shape (periods, nodes).
    nodes : int array of shape (series,)
    """

    values: list[str]
    codes: Array
    commonest: Array
    is_static: bool
    mean_of: Callable[[Array], Array]
    nodes: Array

    @property
    def is_flag(self) -> bool:
        """Whether the history has just two values, so that it says what a boolean would."""
        return len(self.commonest) == 2

    def labels(self, periods: Array, series: Array) -> pd.Categorical:
        """Return the value in some cells. It is `MIXED` where their parts have several."""
        cells = (periods, self.nodes[series])
        mean = self.mean_of(self.codes)[cells]
        variance = self.mean_of(self.codes**2)[cells] - mean**2
        codes = np.where(variance > _LEAST_VARIANCE, len(self.values), np.round(mean)).astype(int)
        names = [*self.values, MIXED]
        in_order = pd.Index(sorted(set(names)))
        labels = pd.Categorical.from_codes(in_order.get_indexer(names)[codes], in_order)
        # An unused category can cost a tree its split on a rare one.
        return labels.remove_unused_categories()

    def shares(self) -> dict[str, Array]:
        """Return the share of the parts that have each common value, of shape (periods, series)."""
        n_values = len(self.commonest) * len(self.codes) * len(self.nodes)
        require_memory(n_values, "A column for each category", "Name fewer in regressors=.")
        is_gap = np.isnan(self.codes)
        shares = {}
        for code in self.commonest:
            has_value = np.where(is_gap, np.nan, self.codes == code)
            shares[self.values[code]] = self.mean_of(has_value)[:, self.nodes]
        return shares


def commonest_codes(codes: Array, values: list[str]) -> Array:
    """Return the codes that get an indicator column, the commonest first."""
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(values))
    by_count = np.lexsort((np.array(values), -counts))
    return by_count[counts[by_count] > 0][:MOST_INDICATORS]


class Panel(NamedTuple):
    """The histories of some series, at one grain.

    Attributes
    ----------
    values : array of shape (past periods, series)
        NaN before a series begins, and where a value is unknown.
    names : list of str
    dates : Index of shape (periods,)
        These, the `lengths` and the regressors may run on into the future.
    lengths : array of shape (periods,)
        How many finest periods each one holds.
    freq : alias, offset or int
    season : int
    grain : Grain or None
        Period numbers have none.
    regressors : dict of arrays of shape (periods, series)
        Those that are numbers or booleans.
    categories : dict of Category
    keys : dict of Categorical of shape (series,)
        Each series' keys and its level.
    regressor_order : tuple of str
        The regressors and the categories, in the order of the history's columns.
    """

    values: Array
    names: list[str]
    dates: pd.Index
    lengths: Array
    freq: PandasFrequency
    season: int
    grain: Grain | None
    regressors: dict[str, Array]
    categories: dict[str, Category]
    keys: dict[str, pd.Categorical]
    regressor_order: tuple[str, ...] = ()

    @property
    def has_begun(self) -> Mask:
        return ~np.isnan(self.values).all(axis=0)

    @property
    def has_regressors(self) -> bool:
        return bool(self.regressors or self.categories)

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
            categories={
                name: category._replace(nodes=category.nodes[series])
                for name, category in self.categories.items()
            },
            keys={name: values[series] for name, values in self.keys.items()},
        )

    def spread_sample(self, count: int) -> Array:
        """Return the positions of some begun series: the top ones, and some from all over."""
        begun = np.flatnonzero(self.has_begun)
        if len(begun) <= count:
            return begun
        n_top = count // 4
        others = np.linspace(n_top, len(begun) - 1, count - n_top).round().astype(int)
        return np.concatenate([begun[:n_top], begun[others]])

    def bridged(self) -> Array:
        """Return the values with a stand-in for each that is unknown, which few models take."""
        return bridged(self.values, self.season)


class ModelForecast(NamedTuple):
    """What one model says of the future, with NaN for what it does not give.

    Attributes
    ----------
    mean, std : arrays of shape (steps, series)
    quantiles : array of shape (deciles, steps, series), or None
    cause : str
        The model's own error, if it failed on some series.
    name : str
        The column that held the forecasts, if they came in a table.
    """

    mean: Array
    std: Array
    quantiles: Array | None = None
    cause: str = ""
    name: str = ""

    @staticmethod
    def empty(panel: Panel, n_steps: int, cause: str = "") -> "ModelForecast":
        shape = (n_steps, len(panel.names))
        return ModelForecast(np.full(shape, np.nan), np.full(shape, np.nan), cause=cause)

    def placed_in(self, panel: Panel, series: Array, cause: str) -> "ModelForecast":
        """Return this result, of the series at some positions, among all those of a panel."""
        result = ModelForecast.empty(panel, len(self.mean), cause or self.cause)
        result.mean[:, series] = self.mean
        result.std[:, series] = self.std
        return result._replace(name=self.name)


class Forecast(NamedTuple):
    """The base forecasts of one grain, with their past errors. NaN is for what is not known.

    `mean` and `std` have shape (steps, series), and `residuals` (past periods, series). Those of
    a `Smoother` on its own have a row for each of its `error_periods`. `quantiles` are those of a
    `ModelForecast`.
    """

    mean: Array
    std: Array
    residuals: Array
    quantiles: Array | None = None

    @staticmethod
    def empty(panel: Panel, n_steps: int) -> "Forecast":
        shape = (n_steps, len(panel.names))
        residuals = np.full(panel.values.shape, np.nan)
        return Forecast(np.full(shape, np.nan), np.full(shape, np.nan), residuals)


class Audit(NamedTuple):
    """What a fitted model can be trusted to say of its own errors.

    Attributes
    ----------
    errors : array of shape (past periods, series), or None
        Real errors one step ahead. Without them, the model is backtested.
    trusts_std : bool
        Whether the deviations in its result may be used. If not, they have to be measured.
    """

    errors: Array | None = None
    trusts_std: bool = True


class Source(ABC):
    """One thing that the user passed as a forecaster. It may stand for several models."""

    gives_quantiles = False
    may_return_features = False  # Whether a column of its result may be no forecast at all.

    @property
    def name(self) -> str:
        """What `summary` calls it, if its forecasts have no names of their own."""
        return type(self).__name__

    def uses_regressors(self, n_periods: int) -> bool:
        """Tell whether regressors would change its forecasts, from a history of this length."""
        return False

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        """Train. If that fails on every series, raise the model's own error."""
        return self

    def report(self, panel: Panel) -> None:
        """Warn of, or record, what `fit` has assumed about the model."""
        return

    def audit(self, panel: Panel) -> Audit:
        """Test what the model says of its errors on the history that `fit` saw."""
        return Audit()

    def fallbacks(self) -> dict[int, str]:
        """Return the model's error on each series for which the user's fallback model stands in."""
        return {}

    @abstractmethod
    def forecast(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        """Forecast from the history that `fit` saw. A series on which a model fails is NaN."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide a model's numerical warnings on single series. Its failures are counted."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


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
