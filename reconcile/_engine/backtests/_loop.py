"""Runs the folds of a backtest."""

from collections.abc import Callable
from typing import TypeVar

from reconcile._engine.backtests._splitter import Fold
from reconcile._messages import once_each, silenced, with_progress
from reconcile.linalg import Array

_Fitted = TypeVar("_Fitted")
_Result = TypeVar("_Result")


def run_folds(
    folds: list[Fold],
    fit: Callable[[Array], _Fitted],
    test: Callable[[_Fitted, Array], _Result],
    *,
    may_skip_first: bool,
    is_quiet: bool = False,
) -> list[_Result]:
    """Fit on each fold's past, and return the results of its test. A warning comes once.

    With `may_skip_first`, leading folds that are too short to learn from are passed over. With
    `is_quiet` no warning comes, for a user who has had those of the real fit.
    """
    results: list[_Result] = []
    failure = ValueError(
        "No forecast in the table has earlier actuals to learn from. Pass more dates, or more "
        "cutoffs."
    )
    with silenced() if is_quiet else once_each():
        for fold in with_progress(folds, len(folds), "Backtest"):
            if not len(fold.past):
                continue
            try:
                fitted = fit(fold.past)
            except ValueError as error:
                if results or not may_skip_first:
                    raise
                failure = error
                continue
            results.append(test(fitted, fold.test))
    if not results:
        raise failure
    return results
