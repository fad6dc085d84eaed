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
from reconcile._validation import (
    HORIZON,
    Columns,
    on_dates_of,
    require_same_rows,
)
from reconcile.exceptions import FallbackWarning
from reconcile.linalg import Array, known_errors
from reconcile.metrics._point import avg_rel_mae, avg_rel_mse, avg_rel_rmse

_METRICS = {"mse": avg_rel_mse, "rmse": avg_rel_rmse, "mae": avg_rel_mae}


@dataclass(frozen=True)
class _SkillScorer:
    """The scorer that `make_skill_scorer` returns, with its arguments as fields."""

    metric: str = "mse"
    levels: LevelWeights | None = None

    def __call__(
        self,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike | None = None,
        **options: OptionValue,
    ) -> float:
        """Score a fitted estimator on base forecasts X and actuals y, or on residuals X alone.

        For a `ReconciledRegressor`, X holds the features. The options go to `transform`.
        """
        estimator = unwrap_search(estimator)
        if hasattr(estimator, "predict_base"):  # A `ReconciledRegressor`, from a higher package.
            X = estimator.predict_base(X)
            estimator = estimator.reconciler_
            if y is not None:
                y = fitted_columns(estimator).all_nodes(y)
        if not _takes_horizon(estimator):
            options.pop(HORIZON.name, None)  # A search passes it to every candidate.
        if y is None:
            return self._score_residuals(estimator, X, options)
        return self._score_forecasts(estimator, X, y, options)

    def get_metadata_routing(self) -> MetadataRequest:
        return horizon_request()

    def _score_forecasts(
        self,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike,
        options: dict[str, OptionValue],
    ) -> float:
        """Reconcile the base forecasts X, and compare both with the actuals y."""
        columns = fitted_columns(estimator)
        base = columns.read(X, "base").values
        y = on_dates_of(X, y, "y")
        actual = columns.read(y, "actuals").values
        require_same_rows(base, actual, X, y)
        reconciled = columns.match(transformed(estimator, X, options), "The output").values
        return self._skill(actual, reconciled, base, columns)

    def _score_residuals(
        self, estimator: BaseEstimator, X: TableLike, options: dict[str, OptionValue]
    ) -> float:
        """Reconcile the residuals X, and compare both with zero."""
        columns = fitted_columns(estimator)
        residuals = columns.read(X, "residuals")
        if not _can_score_residuals(estimator):
            return np.nan
        reconcile = partial(_reconciled_residuals, estimator, residuals, options)
        reconciled = known_errors(reconcile, residuals.values)
        return self._skill(np.zeros(residuals.values.shape), reconciled, residuals.values, columns)

    def _skill(self, actual: Array, reconciled: Array, base: Array, columns: Columns) -> float:
        metric = _METRICS[self.metric]
        return 1 - metric(actual, reconciled, base, hierarchy=columns.hierarchy, levels=self.levels)


def horizon_request() -> MetadataRequest:
    """Ask scikit-learn to pass on `horizon=`, where metadata routing is on."""
    request = MetadataRequest(owner="scorer")
    request.score.add_request(param="horizon", alias=True)
    return request


def make_skill_scorer(metric: str = "mse", *, levels: LevelWeights | None = None) -> Any:
    """Return a scorer for a search's `scoring=`: the gain over the base forecasts.

    The score is 1 − `avg_rel_mse`, `avg_rel_rmse` or `avg_rel_mae`, so higher is better and 0 is no
    gain. The scorer takes a reconciler or a whole pipeline, with or without actuals y, and also a
    `ReconciledRegressor`. `skill_scorer` is this scorer with the default arguments.

    Parameters
    ----------
    metric : {"mse", "rmse", "mae"}, default "mse"
        Which of the three errors to compare.
    levels : list of names, or mapping of name to weight, optional
        Score only these levels, or take a weighted mean of their scores.

    Returns
    -------
    callable
        A function `scorer(estimator, X, y=None)`.
    """
    require_choice("metric", metric, list(_METRICS))
    return _SkillScorer(metric, levels)


skill_scorer = make_skill_scorer()


def fitted_columns(estimator: BaseEstimator) -> Columns:
    """Return the columns of the first step that has something to add up, or else of our last."""
    our_steps = [step for step in steps_of(estimator) if isinstance(step, Step)]
    if not our_steps:
        raise TypeError(
            "This scorer needs a reconciler of wide tables or arrays, or a pipeline with one; got "
            f"a {type(estimator).__name__}. On a long table, leave scoring= out, or pass a "
            "function that calls reconcile.tables.evaluate."
        )
    columns_of_steps = [step.driver.columns for step in our_steps]
    for columns in columns_of_steps:
        if len(columns.hierarchy.constraints.upper):
            return columns
    return columns_of_steps[-1]


def _takes_horizon(estimator: BaseEstimator) -> bool:
    return any(HORIZON in capabilities_of(step).options for step in steps_of(estimator))


def _can_score_residuals(estimator: BaseEstimator) -> bool:
    """Tell whether residuals alone can score the estimator, and warn of what they cannot show."""
    for step in steps_of(estimator):
        if not isinstance(step, Step):
            continue
        name = type(step).__name__
        if not step.capabilities().keeps_coherent:
            message = (
                f"{name} cannot be scored on residuals, so its score is NaN. Pass actuals as y."
            )
            warn(FallbackWarning(message, kind="score_needs_actuals", override="y", step=name))
            return False
        if step.capabilities().bounded:
            message = f"Without actuals, {name} is scored without its limits. Pass actuals as y."
            warn(FallbackWarning(message, kind="scored_without_limits", override="y", step=name))
    return True


def _reconciled_residuals(
    estimator: BaseEstimator, form: Table, options: Mapping[str, OptionValue], values: Array
) -> Array:
    """Pass (rows, nodes) residuals through every step, and return them in node order.

    The steps get them in the `form` of the user's table, as another library's may need its labels.
    """
    residuals = form.restore(values)
    for step, step_options in with_options(estimator, options):
        if isinstance(step, Step):
            residuals = step.transform_residuals(residuals, **step_options)
        else:
            residuals = step.transform(residuals, **step_options)
    return fitted_columns(estimator).match(residuals, "The output").values
