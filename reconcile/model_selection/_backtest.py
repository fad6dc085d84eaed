"""Comparing reconcilers over rolling origins."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.parallel import Parallel, delayed

from reconcile._frames import is_frame
from reconcile._messages import listed, require_count, warn, with_progress
from reconcile._steps import Columns, capabilities_of, on_dates_of, require_same_rows, unwrap_search
from reconcile._typing import TableLike
from reconcile.exceptions import FallbackWarning
from reconcile.linalg import Array
from reconcile.model_selection._backtest_result import (
    PROBABILITIES,
    BacktestResult,  # Pickles of the releases look for it here.
)
from reconcile.reconcilers import first_hierarchy


class _Origin(NamedTuple):
    """One origin's tables, as the user gave them. `past` has the arguments of `fit`."""

    past: list[TableLike]
    base: TableLike
    actual: TableLike


class _Outcome(NamedTuple):
    """What one method gave at one origin, in node order.

    `forecasts` has shape (rows, nodes), and any `quantiles` have shape (10, rows, nodes). If the
    method failed, it has neither, and `failure` says why.
    """

    forecasts: Array | None = None
    quantiles: Array | None = None
    failure: str | None = None


def backtest(
    reconcilers: Mapping[str, BaseEstimator],
    origins: Iterable[Sequence[TableLike]],
    *,
    n_jobs: int | None = None,
) -> BacktestResult:
    """Compare reconcilers on past forecasts, each with only what was known at the time.

    An origin is a date from which forecasts were made. At each origin, a fresh copy of each
    reconciler is fitted on that origin's own past, and then reconciles its base forecasts.

    Parameters
    ----------
    reconcilers : dict of name to reconciler, pipeline or search
        The methods to compare. Each needs a hierarchy. The name "base" is reserved for the base
        forecasts.
    origins : iterable of tuples
        Each is `(residuals, base, actual)` or `(past_base, past_actuals, base, actual)`. All are
        tables of shape (rows, nodes). `rolling_origins` makes them.
    n_jobs : int, optional
        How many fits to run at once.

    Returns
    -------
    BacktestResult
        A method that raises an error is listed in its `failures`, with a warning.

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
    if not isinstance(reconcilers, Mapping) or not reconcilers or "base" in reconcilers:
        raise ValueError("reconcilers must be a dict {name: reconciler}, with none named 'base'.")
    checked_origins = _checked_origins(list(origins))
    hierarchy = first_hierarchy(map(unwrap_search, reconcilers.values()))
    if hierarchy is None:
        raise ValueError("The reconcilers need a hierarchy. Pass it to each as hierarchy=.")
    columns = Columns(hierarchy)
    bases, actuals = _read_tests(checked_origins, columns)

    outcomes = _run_all(reconcilers, checked_origins, columns, n_jobs)
    result = BacktestResult(
        hierarchy,
        actual=np.vstack(actuals),
        base=np.vstack(bases),
        forecasts={name: _stacked_forecasts(outcomes[name], bases) for name in outcomes},
        horizon=np.concatenate([np.arange(1, len(base) + 1) for base in bases]),
        failures=_failures(outcomes),
    )
    result.quantiles = _stacked_quantiles(outcomes)
    _warn_of_failures(result.failures)
    return result


def rolling_origins(
    base: TableLike, actual: TableLike, *, initial: int, horizon: int = 1, window: int | None = None
) -> list[tuple[Any, Any, Any, Any]]:
    """Cut past forecasts and actuals into origins for `backtest`.

    Parameters
    ----------
    base, actual : tables of shape (rows, nodes)
        Past base forecasts and what happened, in time order.
    initial : int
        How many rows come before the first origin.
    horizon : int
        How many rows each origin is tested on. The next origin comes after those.
    window : int, optional
        How many of the latest rows an origin learns from. By default it learns from all earlier
        rows.

    Returns
    -------
    list of `(past_base, past_actuals, base, actual)`

    Examples
    --------
    >>> import numpy as np
    >>> base = actual = np.ones((7, 3))
    >>> for past_base, _, next_base, _ in rolling_origins(base, actual, initial=4, horizon=2):
    ...     print(len(past_base), len(next_base))
    4 2
    6 1
    """
    actual = on_dates_of(base, actual, "actual")
    require_same_rows(base, actual, base, actual)
    n_rows = len(base)
    if require_count("initial", initial) >= n_rows:
        raise ValueError(f"initial={initial} leaves none of the {n_rows} rows to test on.")
    most_past_rows = n_rows
    if window is not None:
        most_past_rows = require_count("window", window)
    require_count("horizon", horizon)

    origins = []
    for start in range(initial, n_rows, horizon):
        past = slice(max(start - most_past_rows, 0), start)
        future = slice(start, start + horizon)
        origins.append((base[past], actual[past], base[future], actual[future]))
    return origins


def _checked_origins(origins: list[Sequence[TableLike]]) -> list[_Origin]:
    """Take the user's tuples apart, and line each one's actuals up with its dates."""
    are_valid = [isinstance(origin, tuple | list) and len(origin) in (3, 4) for origin in origins]
    if not origins or not all(are_valid):
        raise ValueError(
            "origins must be a list of (residuals, base, actual), or of "
            "(past_base, past_actuals, base, actual)."
        )
    checked = []
    for *past, base, actual in origins:
        checked.append(_Origin(past, base, on_dates_of(base, actual, "actual")))
    return checked


def _read_tests(origins: list[_Origin], columns: Columns) -> tuple[list[Array], list[Array]]:
    """Return each origin's base forecasts, and each one's actuals, in node order."""
    first_table = origins[0].past[0]
    if is_frame(first_table):  # As in `fit`, the first frame's labels may name the nodes.
        columns.learn(first_table, "The first origin")
    bases = [columns.learn(origin.base, "base") for origin in origins]
    actuals = [columns.learn(origin.actual, "actual") for origin in origins]
    for origin, base, actual in zip(origins, bases, actuals, strict=True):
        require_same_rows(base, actual, origin.base, origin.actual)
    return bases, actuals


def _run_all(
    reconcilers: Mapping[str, BaseEstimator],
    origins: list[_Origin],
    columns: Columns,
    n_jobs: int | None,
) -> dict[str, list[_Outcome]]:
    """Return for each method its outcome at each origin."""
    tasks = [(name, origin) for name in reconcilers for origin in origins]
    finished = Parallel(n_jobs, return_as="generator")(
        delayed(_run)(reconcilers[name], origin.past, origin.base, columns)
        for name, origin in tasks
    )
    finished = with_progress(finished, len(tasks), "Backtest")
    outcomes: dict[str, list[_Outcome]] = {name: [] for name in reconcilers}
    for outcome, (name, _) in zip(finished, tasks, strict=True):
        outcomes[name].append(outcome)
    return outcomes


def _run(
    reconciler: BaseEstimator, past: list[TableLike], base: TableLike, columns: Columns
) -> _Outcome:
    """Fit a copy of the reconciler on the past, and reconcile `base`."""
    try:
        fitted = clone(reconciler).fit(*past)
        forecasts = columns.match(fitted.transform(base), "The output").values
    except Exception as error:
        return _Outcome(failure=f"{type(error).__name__}: {error}")
    model = unwrap_search(fitted)
    if not capabilities_of(model).intervals:
        return _Outcome(forecasts)

    try:
        positions = columns.match(base, "base").positions
        quantiles = model.predict_quantiles(base, PROBABILITIES)
    except ValueError as error:
        name = type(model).__name__
        message = f"{name} has no intervals at one origin, and so no coverage. {error}"
        warn(FallbackWarning(message, kind="no_backtest_intervals"))
        return _Outcome(forecasts)
    if positions is not None:
        quantiles = quantiles[..., positions]
    return _Outcome(forecasts, quantiles)


def _stacked_forecasts(outcomes: list[_Outcome], bases: list[Array]) -> Array:
    """Return one method's (rows, nodes) forecasts at all origins, with NaN where it failed."""
    parts = []
    for outcome, base in zip(outcomes, bases, strict=True):
        if outcome.forecasts is None:
            parts.append(np.full(base.shape, np.nan))
        else:
            parts.append(outcome.forecasts)
    return np.vstack(parts)


def _stacked_quantiles(outcomes: dict[str, list[_Outcome]]) -> dict[str, Array]:
    """Return the (10, rows, nodes) quantiles of the methods that gave them at every origin."""
    stacked = {}
    for name, by_origin in outcomes.items():
        parts = [outcome.quantiles for outcome in by_origin if outcome.quantiles is not None]
        if len(parts) == len(by_origin):
            stacked[name] = np.concatenate(parts, axis=1)
    return stacked


def _failures(outcomes: dict[str, list[_Outcome]]) -> pd.DataFrame:
    """Return the `method`, `origin` and `error` of each failure."""
    rows = []
    for name, by_origin in outcomes.items():
        for origin, outcome in enumerate(by_origin):
            if outcome.failure is not None:
                rows.append((name, origin, outcome.failure))
    return pd.DataFrame(rows, columns=["method", "origin", "error"])


def _warn_of_failures(failures: pd.DataFrame) -> None:
    if failures.empty:
        return
    methods = failures["method"].unique().tolist()
    first_error = failures["error"].iloc[0]
    message = f"{listed(methods)} failed at some origins; see .failures. The first: {first_error}"
    warn(FallbackWarning(message, kind="failed_methods", methods=methods))
