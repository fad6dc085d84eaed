"""Scorers for scikit-learn's `scoring=`, which measure an estimator against the base forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from reconcile._frames import Table
from reconcile._messages import require_choice, warn
from reconcile._steps import (
    Step,
    capabilities_of,
    steps_of,
    transformed,
    unwrap_search,
    with_options,
)
from reconcile._typing import LevelWeights, OptionValue, TableLike
from reconcile._validation import HORIZON, Columns, on_dates_of, require_same_rows
from reconcile.linalg import Array, known_errors
from reconcile.metrics._point import avg_rel_mae, avg_rel_mse, avg_rel_rmse

_METRICS = {"mse": avg_rel_mse, "rmse": avg_rel_rmse, "mae": avg_rel_mae}


@dataclass(frozen=True)
class _SkillScorer:
    metric: str = "mse"
    levels: Any = None

    def __call__(
        self,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike | None = None,
        **options: OptionValue,
    ) -> float:
        estimator = unwrap_search(estimator)
        if is_regressor := hasattr(estimator, "predict_base"):
            X, estimator = estimator.predict_base(X), estimator.reconciler_
        columns = fitted_columns(estimator)
        y = columns.all_nodes(y) if is_regressor and y is not None else y
        if not any(HORIZON in capabilities_of(step).options for step in steps_of(estimator)):
            options.pop(HORIZON.name, None)  # A search passes it to every candidate.
        table = columns.read(X, "residuals" if y is None else "base")
        base = table.values
        if y is None:
            if not _takes_residuals(estimator):
                return np.nan
            actual = np.zeros(base.shape)
            forecast = known_errors(partial(_residuals_after, estimator, table, options), base)
        else:
            y = on_dates_of(X, y, "y")
            actual = columns.read(y, "actuals").values
            require_same_rows(base, actual, X, y)
            forecast = columns.match(transformed(estimator, X, options), "The output").values
        relative = _METRICS[self.metric]
        return 1 - relative(actual, forecast, base, hierarchy=columns.hierarchy, levels=self.levels)

    def get_metadata_routing(self) -> Any:
        return horizon_request()


def horizon_request() -> Any:
    """Ask scikit-learn to pass on `horizon=`, where metadata routing is on."""
    request = MetadataRequest(owner="scorer")
    request.score.add_request(param="horizon", alias=True)
    return request


def make_skill_scorer(metric: str = "mse", *, levels: LevelWeights | None = None) -> Any:
    """Return a scorer for `scoring=`: 1 − AvgRelMSE, AvgRelRMSE or AvgRelMAE against the base.

    It scores a reconciler or a whole pipeline, with or without actuals y, and also a
    `ReconciledRegressor`. `skill_scorer` is the one with the defaults.

    Parameters
    ----------
    metric : {"mse", "rmse", "mae"}
    levels : list of names, or mapping of name to weight, optional
        Score only these levels, or weight them.
    """
    require_choice("metric", metric, list(_METRICS))
    return _SkillScorer(metric, levels)


skill_scorer = make_skill_scorer()


def fitted_columns(estimator: BaseEstimator) -> Columns:
    """Return those of the first step that has something to add up."""
    own = [step.driver.columns for step in steps_of(estimator) if isinstance(step, Step)]
    if not own:
        raise TypeError(
            "This scorer needs a reconciler, or a pipeline with one; got a "
            f"{type(estimator).__name__}."
        )
    return next((one for one in own if len(one.hierarchy.constraints.upper)), own[-1])


def _takes_residuals(estimator: BaseEstimator) -> bool:
    """Warn of what residuals cannot show, and tell whether they can show anything."""
    for step in steps_of(estimator):
        name = type(step).__name__
        if not isinstance(step, Step):
            warn(f"Without actuals, {name} is applied to residuals. Pass y.")
        elif not step.capabilities().keeps_coherent:
            warn(f"{name} cannot be scored on residuals, so its score is NaN. Pass actuals as y.")
            return False
        elif step.capabilities().bounded:
            warn(f"Without actuals, {name} is scored without its limits. Pass actuals as y.")
    return True


def _residuals_after(
    estimator: BaseEstimator, like: Table, options: Mapping[str, OptionValue], values: Array
) -> Array:
    residuals = like.restore(values)
    for step, its_options in with_options(estimator, options):
        method = step.transform_residuals if isinstance(step, Step) else step.transform
        residuals = method(residuals, **its_options)
    return fitted_columns(estimator).match(residuals, "The output").values
