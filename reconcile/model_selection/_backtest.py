"""Comparing reconcilers over rolling origins."""

from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.parallel import Parallel, delayed

from reconcile._frames import is_frame
from reconcile._messages import listed, require_count, warn, with_progress
from reconcile._steps import capabilities_of, unwrap_search
from reconcile._typing import LevelWeights, Names, TableLike
from reconcile._validation import Columns, on_dates_of, read_probabilities, require_same_rows
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.metrics import Breakdown, avg_rel_mse, interval_coverage, pinball_loss
from reconcile.model_selection._ranks import FriedmanTest, critical_distance, friedman, tied_ranks
from reconcile.reconcilers import first_hierarchy

_QUANTILES = np.arange(0.05, 1, 0.1)


class BacktestResult:
    """What `backtest` returns. Tables stack the origins' rows, in node order.

    Attributes
    ----------
    hierarchy : Hierarchy
    actual, base : arrays of shape (rows, nodes)
    forecasts : dict of name to array of shape (rows, nodes)
        NaN at the origins where a method failed.
    horizon : array of shape (rows,)
        Each row's place in its origin, from 1.
    failures : frame
        The `method`, `origin` and `error` of each failure. Such a method gets no score or rank.
    quantiles : dict of name to array of shape (10, rows, nodes)
        For each probabilistic method, those at 0.05, 0.15, ..., 0.95.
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
        self.hierarchy, self.actual, self.base = hierarchy, actual, base
        self.forecasts, self.horizon, self.failures = forecasts, horizon, failures

    def __repr__(self) -> str:
        return self.table().to_string(index=False)

    def table(
        self,
        by: Names | None = None,
        *,
        metric: Callable[..., Any] = avg_rel_mse,
        levels: LevelWeights | None = None,
    ) -> pd.DataFrame:
        """Return a tidy frame of each `method`'s score, overall or by level, order and horizon.

        `by` and `levels` are as in `avg_rel_mse`. `metric` is any with the same arguments. A
        probabilistic method also gets the `coverage` of its 90% intervals, and its `pinball_loss`.
        """
        parts, name = [], metric.__name__
        settings: dict[str, Any] = {
            "hierarchy": self.hierarchy,
            "by": by,
            "levels": levels,
            "horizon": self.horizon,
        }
        for method, forecast in self.forecasts.items():
            complete = forecast if method in self._complete() else np.full(forecast.shape, np.nan)
            score = metric(self.actual, complete, self.base, **settings)
            parts.append(
                score if isinstance(score, pd.DataFrame) else pd.DataFrame({name: [score]})
            )
            parts[-1].insert(0, "method", method)
            if method in self.quantiles and method in self._complete():
                ends = self.quantiles[method]
                for column, scores in (
                    ("coverage", interval_coverage(self.actual, ends[0], ends[-1], **settings)),
                    ("pinball_loss", pinball_loss(self.actual, ends, _QUANTILES, **settings)),
                ):
                    is_split = isinstance(scores, pd.DataFrame)
                    parts[-1][column] = scores.iloc[:, -1] if is_split else scores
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
        ranks, level = self._ranks(levels), read_probabilities(significance, "significance")[0]
        half = critical_distance(len(ranks), ranks.shape[1], level) / 2
        mean = ranks.mean().sort_values(kind="stable")
        columns = {"mean_rank": mean, "lower": mean - half, "upper": mean + half}
        table = pd.DataFrame(columns | {"worse_than_best": mean - half > mean.min() + half})
        return table.rename_axis("method").reset_index()

    def _complete(self) -> dict[str, Array]:
        failed = set(self.failures["method"])
        return {name: values for name, values in self.forecasts.items() if name not in failed}

    def _ranks(self, levels: LevelWeights | None) -> pd.DataFrame:
        tables = {"base": self.base} | self._complete()
        nodes = Breakdown(self.actual, self.hierarchy, levels=levels).selected()
        squares = np.array([(table - self.actual)[:, nodes] ** 2 for table in tables.values()])
        present = ~np.isnan(squares).any(axis=0)
        losses = np.where(present, squares, 0.0).sum(axis=1).T[present.any(axis=0)]
        if len(tables) < 2 or not len(losses):
            raise ValueError(
                "There is nothing to rank: every method failed, or no actual is known."
            )
        sizes = np.sqrt(np.nansum(self.actual[:, nodes] ** 2, axis=0))[present.any(axis=0)]
        return pd.DataFrame(tied_ranks(np.sqrt(losses), sizes), columns=list(tables))


def backtest(
    reconcilers: Mapping[str, Any], origins: Iterable[Any], *, n_jobs: int | None = None
) -> BacktestResult:
    """Fit a fresh copy of each reconciler at each origin, on that origin's own past alone.

    Parameters
    ----------
    reconcilers : dict of name to reconciler, pipeline or search
    origins : iterable of tuples
        Each is `(residuals, base, actual)` or `(past_base, past_actuals, base, actual)`.
    n_jobs : int, optional

    Examples
    --------
    >>> from reconcile import BottomUpReconciler, MinTReconciler
    >>> from reconcile.datasets import make_retail
    >>> data = make_retail()
    >>> methods = {"shr": MinTReconciler(data.hierarchy), "up": BottomUpReconciler(data.hierarchy)}
    >>> origins = rolling_origins(data.past_base, data.history, initial=84, horizon=28)
    >>> backtest(methods, origins).nemenyi()["method"][0]
    'shr'
    """
    origins = list(origins)
    if not isinstance(reconcilers, Mapping) or not reconcilers or "base" in reconcilers:
        raise ValueError("reconcilers must be a dict {name: reconciler}, with none named 'base'.")
    if not origins or not all(
        isinstance(one, tuple | list) and len(one) in (3, 4) for one in origins
    ):
        raise ValueError(
            "origins must be a list of (residuals, base, actual), or of "
            "(past_base, past_actuals, base, actual)."
        )
    hierarchy = first_hierarchy(map(unwrap_search, reconcilers.values()))
    if hierarchy is None:
        raise ValueError("The reconcilers need a hierarchy. Pass it to each as hierarchy=.")
    columns = Columns(hierarchy)
    origins = [(*one[:-1], on_dates_of(one[-2], one[-1], "actual")) for one in origins]
    if is_frame(origins[0][0]):
        columns.learn(origins[0][0], "The first origin")
    base = [columns.learn(origin[-2], "base") for origin in origins]
    actual = [columns.learn(origin[-1], "actual") for origin in origins]
    for origin, *pair in zip(origins, base, actual, strict=True):
        require_same_rows(*pair, *origin[-2:])

    tasks = [(name, index) for name in reconcilers for index in range(len(origins))]
    outcomes = Parallel(n_jobs, return_as="generator")(
        delayed(_forecast)(reconcilers[name], origins[index][:-1], columns) for name, index in tasks
    )
    forecasts: dict[str, list[Array]] = {name: [] for name in reconcilers}
    quantiles: dict[str, list[Array]] = {name: [] for name in reconcilers}
    failures = []
    for outcome, (name, index) in zip(
        with_progress(outcomes, len(tasks), "Backtest"), tasks, strict=True
    ):
        if isinstance(outcome, str):
            failures.append((name, index, outcome))
            outcome = np.full((1, *base[index].shape), np.nan)
        forecasts[name].append(outcome[0])
        quantiles[name].append(outcome[1:])
    if failures:
        names = listed(dict.fromkeys(name for name, _, _ in failures))
        warn(f"{names} failed at some origins; see .failures. The first: {failures[0][2]}")
    result = BacktestResult(
        hierarchy,
        np.vstack(actual),
        np.vstack(base),
        {name: np.vstack(parts) for name, parts in forecasts.items()},
        np.concatenate([np.arange(1, len(rows) + 1) for rows in base]),
        pd.DataFrame(failures, columns=["method", "origin", "error"]),
    )
    result.quantiles = {
        name: np.hstack(parts) for name, parts in quantiles.items() if all(map(len, parts))
    }
    return result


def rolling_origins(
    base: TableLike, actual: TableLike, *, initial: int, horizon: int = 1, window: int | None = None
) -> list[tuple[Any, Any, Any, Any]]:
    """Cut past forecasts and actuals into origins for `backtest`.

    The first origin learns from `initial` rows, and each is tested on the next `horizon` rows.
    With `window`, an origin learns from only so many of the latest rows.
    """
    actual = on_dates_of(base, actual, "actual")
    require_same_rows(base, actual, base, actual)
    if require_count("initial", initial) >= len(base):
        raise ValueError(f"initial={initial} leaves none of the {len(base)} rows to test on.")
    length = len(base) if window is None else require_count("window", window)
    return [
        (base[past], actual[past], base[cut : cut + horizon], actual[cut : cut + horizon])
        for cut in range(initial, len(base), require_count("horizon", horizon))
        for past in [slice(max(cut - length, 0), cut)]
    ]


def _forecast(reconciler: BaseEstimator, origin: Any, columns: Columns) -> Array | str:
    """Return the point forecasts and then any quantiles, or why there are none."""
    *past, base = origin
    try:
        fitted = clone(reconciler).fit(*past)
        tables = [columns.match(fitted.transform(base), "The output").values]
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    if capabilities_of(model := unwrap_search(fitted)).intervals:
        try:
            order = columns.match(base, "base").positions
            tables += list(
                model.predict_quantiles(base, _QUANTILES)[
                    ..., slice(None) if order is None else order
                ]
            )
        except ValueError as error:
            warn(
                f"{type(model).__name__} has no intervals at one origin, and so no coverage. "
                f"{error}"
            )
    return np.array(tables)
