"""The forecasts of a backtest, and the scores and rank tests that compare them."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from reconcile._steps import read_probabilities
from reconcile._typing import LevelWeights, Names
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.metrics import Breakdown, avg_rel_mse, interval_coverage, pinball_loss

_ROUNDING = 1e-12  # Errors that differ by less than this share of their block's size are equal.

# The middles of ten equal parts of the distribution. The outer two make a 90% interval.
PROBABILITIES = np.arange(0.05, 1, 0.1)
_Score: TypeAlias = float | pd.DataFrame


class FriedmanTest(NamedTuple):
    """What `BacktestResult.friedman` returns.

    Attributes
    ----------
    statistic : float
        If the k methods are alike, it is about χ² with k − 1 degrees of freedom.
    p_value : float
        A small one says that the methods do not all rank alike.
    """

    statistic: float
    p_value: float


def friedman(ranks: Array) -> FriedmanTest:
    """Test ranks of shape (blocks, methods). Unlike SciPy's, this takes two methods too.

    With the centred ranks r of k methods, the statistic is (k − 1) Σ_j (Σ_i r_ij)² / Σ_ij r_ij²,
    which allows for ties.
    """
    n_methods = ranks.shape[1]
    centred = ranks - (n_methods + 1) / 2
    squares = np.sum(centred**2)
    statistic = 0.0
    if squares:
        statistic = (n_methods - 1) * np.sum(centred.sum(axis=0) ** 2) / squares
    p_value = stats.chi2.sf(statistic, n_methods - 1)
    return FriedmanTest(float(statistic), float(p_value))


def _critical_distance(n_blocks: int, n_methods: int, significance: float) -> float:
    """Return Nemenyi's smallest significant difference between two mean ranks.

    For k methods and n blocks it is q √(k (k + 1) / 12 n), with q from the studentized range.
    """
    quantile = stats.studentized_range.ppf(1 - significance, n_methods, np.inf)
    return float(quantile * np.sqrt(n_methods * (n_methods + 1) / (12 * n_blocks)))


def _tied_ranks(errors: Array, sizes: Array) -> Array:
    """Rank errors of shape (blocks, methods) within each block, from 1 for the smallest.

    Those that differ only by rounding share their mean rank. `sizes`, of shape (blocks,), has the
    size of the values that were rounded.
    """
    order = np.argsort(errors, axis=1)
    ordered = np.take_along_axis(errors, order, axis=1)
    rises = np.diff(ordered, axis=1, prepend=-np.inf)
    starts_a_group = rises > _ROUNDING * (ordered + sizes[:, None])
    groups = np.empty(errors.shape, dtype=np.intp)
    np.put_along_axis(groups, order, np.cumsum(starts_a_group, axis=1), axis=1)
    return stats.rankdata(groups, axis=1)


class BacktestResult:
    """The forecasts that `backtest` made, with methods that score and rank them.

    An origin is a date from which forecasts were made. Each array holds the rows of the first
    origin, then those of the second, and so on. Its columns are in node order. The parameters are
    kept as attributes of the same names.

    Parameters
    ----------
    hierarchy : Hierarchy
        The hierarchy of the reconcilers.
    actual, base : arrays of shape (rows, nodes)
        What happened, and the forecasts before they were reconciled.
    forecasts : dict of name to array of shape (rows, nodes)
        Each method's reconciled forecasts. They are NaN at the origins where the method failed.
    horizon : array of shape (rows,)
        Each row's place among the rows of its origin, counted from 1.
    failures : DataFrame
        The `method`, `origin` and `error` of each failure. Such a method gets no score or rank.

    Attributes
    ----------
    quantiles : dict of name to array of shape (10, rows, nodes)
        For each probabilistic method, its quantiles at 0.05, 0.15, ..., 0.95.

    References
    ----------
    The rank tests follow Di Fonzo and Girolimetto, Cross-temporal forecast reconciliation: optimal
    combination method and heuristic alternatives.

    Examples
    --------
    There is one origin, with its residuals, base forecasts and actuals. A score below 1 is a gain
    over the base forecasts.

    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> from reconcile.model_selection import backtest
    >>> ols = MinTReconciler(CrossSectionalHierarchy([[1, 1]]), "ols")
    >>> origin = ([[1, 1, 1]], [[14, 4, 4]], [[10, 5, 5]])
    >>> result = backtest({"ols": ols}, [origin])
    >>> result.forecasts["ols"].round(6)
    array([[12.,  6.,  6.]])
    >>> result.table().round(2)
      method  avg_rel_mse
    0    ols         0.63
    """

    quantiles: Mapping[str, Array] = MappingProxyType({})

    def __init__(
        self,
        hierarchy: Hierarchy,
        actual: Array,
        base: Array,
        forecasts: dict[str, Array],
        horizon: Array,
        failures: pd.DataFrame,
    ) -> None:
        self.hierarchy = hierarchy
        self.actual = actual
        self.base = base
        self.forecasts = forecasts
        self.horizon = horizon
        self.failures = failures

    def __repr__(self) -> str:
        return self.table().to_string(index=False)

    def table(
        self,
        by: Names | None = None,
        *,
        metric: Callable[..., _Score] = avg_rel_mse,
        levels: LevelWeights | None = None,
    ) -> pd.DataFrame:
        """Return a tidy frame of each `method`'s score, overall or by level, order and horizon.

        `by` and `levels` are as in `avg_rel_mse`. `metric` is any with the same arguments. A
        probabilistic method also gets the `coverage` of its 90% intervals, and its `pinball_loss`.
        """

        def scores_of(function: Callable[..., _Score], *tables: Array) -> pd.DataFrame:
            """Return a frame whose last column has a metric's scores."""
            scores = function(
                self.actual,
                *tables,
                hierarchy=self.hierarchy,
                by=by,
                levels=levels,
                horizon=self.horizon,
            )
            if isinstance(scores, pd.DataFrame):
                return scores
            return pd.DataFrame({function.__name__: [scores]})

        complete = self._complete_forecasts()
        parts = []
        for method, forecast in self.forecasts.items():
            if method not in complete:
                forecast = np.full(forecast.shape, np.nan)
            part = scores_of(metric, forecast, self.base)
            part.insert(0, "method", method)
            if method in complete and method in self.quantiles:
                quantiles = self.quantiles[method]
                coverage = scores_of(interval_coverage, quantiles[0], quantiles[-1])
                loss = scores_of(pinball_loss, quantiles, PROBABILITIES)
                part["coverage"] = coverage.iloc[:, -1]
                part["pinball_loss"] = loss.iloc[:, -1]
            parts.append(part)
        return pd.concat(parts, ignore_index=True)

    def friedman(self, *, levels: LevelWeights | None = None) -> FriedmanTest:
        """Test whether the methods and the base forecasts differ in their rank by MSE at each node.

        The test takes nodes for independent, which they are not, so it overstates the evidence.
        """
        return friedman(self._ranks(levels).to_numpy())

    def nemenyi(
        self, significance: float = 0.05, *, levels: LevelWeights | None = None
    ) -> pd.DataFrame:
        """Return each `method`'s `mean_rank` over nodes, best first, between `lower` and `upper`.

        Methods whose intervals do not overlap differ; `worse_than_best` marks those that do not
        overlap the first. The caveat of `friedman` holds here too.
        """
        ranks = self._ranks(levels)
        significance = read_probabilities(significance, "significance")[0]
        n_nodes, n_methods = ranks.shape
        half_width = _critical_distance(n_nodes, n_methods, significance) / 2
        mean_ranks = ranks.mean().sort_values(kind="stable")
        table = mean_ranks.to_frame("mean_rank")
        table["lower"] = mean_ranks - half_width
        table["upper"] = mean_ranks + half_width
        table["worse_than_best"] = table["lower"] > table["upper"].min()
        return table.rename_axis("method").reset_index()

    def _complete_forecasts(self) -> dict[str, Array]:
        """Return the forecasts of the methods that failed at no origin."""
        failed = set(self.failures["method"])
        return {name: values for name, values in self.forecasts.items() if name not in failed}

    def _ranks(self, levels: LevelWeights | None) -> pd.DataFrame:
        """Return the ranks by squared error, with a row for each node and a column for each method.

        Only the cells that are known for every method count, and a node with none is left out.
        """
        forecasts = {"base": self.base} | self._complete_forecasts()
        nodes = Breakdown(self.actual, self.hierarchy, levels=levels).selected()
        squares = np.array([(table - self.actual)[:, nodes] ** 2 for table in forecasts.values()])
        is_known = ~np.isnan(squares).any(axis=0)
        is_ranked = is_known.any(axis=0)
        if len(forecasts) < 2 or not is_ranked.any():
            raise ValueError(
                "There is nothing to rank: every method failed, or no actual is known."
            )
        squared_errors = np.where(is_known, squares, 0.0).sum(axis=1).T[is_ranked]
        squared_actuals = np.nansum(self.actual[:, nodes] ** 2, axis=0)[is_ranked]
        ranks = _tied_ranks(np.sqrt(squared_errors), np.sqrt(squared_actuals))
        return pd.DataFrame(ranks, columns=list(forecasts))
