"""Tests methods on a group's own history, for `compare` and for the report's verdict."""

from collections.abc import Mapping
from math import ceil

from sklearn.base import BaseEstimator, clone

from reconcile._engine import Group
from reconcile._messages import silenced
from reconcile.model_selection import BacktestResult, backtest, rolling_origins

FEWEST_ROWS = 4  # The first half must hold two rows, to show any variance.
_N_STRETCHES = 4  # Each costs a fit of every method. The report's text gives this number.


def try_methods(
    group: Group, model: str, methods: Mapping[str, BaseEstimator]
) -> BacktestResult | None:
    """Backtest on the later half of a model's history, or return None if that is too short.

    On a calendar this keeps only the finest grain, since errors of one step cannot show what sums
    along time gain.
    """
    history = group.past.finest_history(model)
    if history.X is None or history.y is None or len(history) < FEWEST_ROWS:
        return None
    n_initial = len(history) // 2
    stretch = ceil((len(history) - n_initial) / _N_STRETCHES)
    origins = rolling_origins(history.X, history.y, initial=n_initial, horizon=stretch)
    hierarchy = group.past.hierarchy
    placed = {
        name: clone(method).set_params(hierarchy=hierarchy) for name, method in methods.items()
    }
    with silenced():
        return backtest(placed, origins)
