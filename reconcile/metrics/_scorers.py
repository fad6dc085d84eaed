"""Scorers for scikit-learn's `scoring=`, which measure an estimator against the base forecasts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from reconcile._messages import require_choice, warn
from reconcile._validation import Columns, require_same_rows
from reconcile.metrics._point import avg_rel_mae, avg_rel_mse, avg_rel_rmse

_METRICS = {"mse": avg_rel_mse, "rmse": avg_rel_rmse, "mae": avg_rel_mae}


@dataclass(frozen=True)
class _SkillScorer:
    metric: str = "mse"
    levels: Any = None

    def __call__(self, estimator: Any, X: Any, y: Any = None, **options: Any) -> float:
        estimator = getattr(estimator, "best_estimator_", estimator)
        if hasattr(estimator, "predict_base"):
            X, y, estimator = (
                estimator.predict_base(X),
                estimator._all_nodes(y),
                estimator.reconciler_,
            )
        columns, steps = fitted_columns(estimator), steps_of(estimator)
        base = columns.read(X, "residuals" if y is None else "base").values
        if y is None:
            actual, result = np.zeros(base.shape), residuals_after(steps, X, options)
            if result is None:
                return np.nan
        else:
            actual, result = columns.read(y, "actuals").values, X
            require_same_rows(base, actual, X, y)
            for step, its_options in _with_options(steps, options):
                result = step.transform(result, **its_options)
        forecast = columns._read(result, "The output").values
        relative = _METRICS[self.metric]
        return 1 - relative(actual, forecast, base, hierarchy=columns.hierarchy, levels=self.levels)

    def get_metadata_routing(self) -> Any:
        return horizon_request()


def horizon_request() -> Any:
    """Ask scikit-learn to pass on `horizon=`, where metadata routing is on."""
    request = MetadataRequest(owner="scorer")
    request.score.add_request(param="horizon", alias=True)
    return request


def make_skill_scorer(metric: str = "mse", *, levels: Any = None) -> Any:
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


def steps_of(estimator: Any) -> list[Any]:
    """Return the steps of a pipeline, however nested, or a lone estimator."""
    if not isinstance(estimator, Pipeline):
        return [] if estimator is None or isinstance(estimator, str) else [estimator]
    return [inner for _, step in estimator.steps for inner in steps_of(step)]


def fitted_columns(estimator: Any) -> Columns:
    for step in steps_of(estimator):
        if hasattr(step, "_given_hierarchy"):
            return step._fitted_columns()
    raise TypeError(
        f"This scorer needs a reconciler, or a pipeline with one; got a {type(estimator).__name__}."
    )


def residuals_after(steps: list[Any], residuals: Any, options: dict[str, Any]) -> Any:
    """Pass residuals through the steps, or return None if one of them cannot take residuals."""
    for step, its_options in _with_options(steps, options):
        if hasattr(step, "_scored_residuals"):
            residuals = step._scored_residuals(residuals, **its_options)
        else:
            warn(f"Without actuals, {type(step).__name__} is applied to residuals. Pass y.")
            residuals = step.transform(residuals)
        if residuals is None:
            return None
    return residuals


def _with_options(steps: list[Any], options: dict[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
    """Give each step the keyword arguments that it takes. Any step may ignore a horizon."""
    taken: list[set[str]] = [
        step._options() if hasattr(step, "_options") else set() for step in steps
    ]
    if unknown := options.keys() - set().union(*taken) - {"horizon"}:
        raise TypeError(f"No step takes {sorted(unknown)}.")
    return [
        (step, {name: options[name] for name in options.keys() & names})
        for step, names in zip(steps, taken, strict=True)
    ]
