"""Scorers for scikit-learn's `scoring=`, of point forecasts and of whole distributions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from reconcile._frames import Table
from reconcile._messages import require_choice, require_count, silenced, warn
from reconcile._steps import (
    HORIZON,
    Columns,
    Step,
    capabilities_of,
    on_dates_of,
    read_probabilities,
    require_same_rows,
    steps_of,
    transformed,
    unwrap_search,
    with_options,
)
from reconcile._typing import LevelWeights, OptionValue, TableLike
from reconcile.exceptions import FallbackWarning
from reconcile.linalg import Array, known_errors
from reconcile.metrics._breakdown import Grouping
from reconcile.metrics._distributions import (
    crps,
    energy_score,
    interval_coverage,
    interval_score,
    log_score,
    pinball_loss,
    variogram_score,
)
from reconcile.metrics._point import avg_rel_mae, avg_rel_mse, avg_rel_rmse, skill_score

_METRICS = {"mse": avg_rel_mse, "rmse": avg_rel_rmse, "mae": avg_rel_mae}

_METRICS_ON_DRAWS: dict[str, Callable[..., float]] = {
    "crps": crps,
    "energy": energy_score,
    "variogram": variogram_score,
    "log": log_score,
}
_DECILES = np.arange(1, 10) / 10  # Evenly spaced, so that no part of the distribution is favoured.
_SEED = 0  # Fixed, so that a score can be repeated.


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
                y = _fitted_columns(estimator).all_nodes(y)
        if not _takes_horizon(estimator):
            options.pop(HORIZON.name, None)  # A search passes it to every candidate.
        if y is None:
            return self._score_residuals(estimator, X, options)
        return self._score_forecasts(estimator, X, y, options)

    def get_metadata_routing(self) -> MetadataRequest:
        return _horizon_request()

    def _score_forecasts(
        self,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike,
        options: dict[str, OptionValue],
    ) -> float:
        """Reconcile the base forecasts X, and compare both with the actuals y."""
        columns = _fitted_columns(estimator)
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
        columns = _fitted_columns(estimator)
        residuals = columns.read(X, "residuals")
        if not _can_score_residuals(estimator):
            return np.nan
        reconcile = partial(_reconciled_residuals, estimator, residuals, options)
        reconciled = known_errors(reconcile, residuals.values)
        return self._skill(np.zeros(residuals.values.shape), reconciled, residuals.values, columns)

    def _skill(self, actual: Array, reconciled: Array, base: Array, columns: Columns) -> float:
        metric = _METRICS[self.metric]
        return 1 - metric(actual, reconciled, base, hierarchy=columns.hierarchy, levels=self.levels)


def _horizon_request() -> MetadataRequest:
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


def _fitted_columns(estimator: BaseEstimator) -> Columns:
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
    return _fitted_columns(estimator).match(residuals, "The output").values


@dataclass(frozen=True)
class _DistributionScorer:
    """The scorer that `make_distribution_scorer` returns, with its arguments as fields."""

    metric: str
    levels: LevelWeights | None
    coverage: float
    n_samples: int

    def __call__(
        self,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike | None = None,
        **options: OptionValue,
    ) -> float:
        """Score a fitted model on base forecasts X and actuals y, or on residuals X alone."""
        model = unwrap_search(estimator)
        self._require_distribution(model)
        capabilities = capabilities_of(model)
        columns = _fitted_columns(model)
        base = columns.read(X, "X").values
        if y is not None:
            actual = columns.read(on_dates_of(X, y, "y"), "y").values
        elif capabilities.keeps_coherent and not capabilities.bounded:
            # Such a model's errors do not depend on the actuals, so take those to be zero. A
            # forecast is then minus its residual.
            actual = np.zeros(base.shape)
            base = -base
        else:
            name = type(model).__name__
            message = f"This {name} needs actuals to be scored, so its score is NaN."
            warn(FallbackWarning(message, kind="score_needs_actuals", override="y", step=name))
            return np.nan

        # The model gets arrays, so its options are lined up with the dates of X here.
        model_options = {}
        for option in capabilities.options:
            if option.name in options:
                model_options[option.name] = on_dates_of(X, options[option.name], option.name)
        with silenced():
            return self._score(model, actual, base, model_options)

    def get_metadata_routing(self) -> MetadataRequest:
        return _horizon_request()

    def _require_distribution(self, model: BaseEstimator) -> None:
        """Raise unless the model gives the draws or the intervals that the metric needs."""
        capabilities = capabilities_of(model)
        if self.metric in _METRICS_ON_DRAWS:
            method = "sample"
            has_method = capabilities.draws
        else:
            method = "predict_interval"
            has_method = capabilities.intervals
        if not has_method:
            raise TypeError(f"The {self.metric!r} scorer needs {method}, as in GaussianReconciler.")

    def _score(
        self, model: BaseEstimator, actual: Array, base: Array, options: dict[str, OptionValue]
    ) -> float:
        """Score the model's distribution for `base`. Both tables have shape (rows, nodes).

        The reference for a skill is the base forecast as a distribution with no spread.
        """
        scope = Grouping(hierarchy=model.hierarchy_, levels=self.levels)
        if self.metric in _METRICS_ON_DRAWS:
            metric = _METRICS_ON_DRAWS[self.metric]
            draws = model.sample(base, self.n_samples, _SEED, **options)
            score = metric(actual, draws, **scope)
            if self.metric == "log":  # A point has no density, so there is no reference.
                return -score
            reference = metric(actual, base[None], **scope)
        elif self.metric == "pinball":
            quantiles = model.predict_quantiles(base, _DECILES, **options)
            score = pinball_loss(actual, quantiles, _DECILES, **scope)
            # A point's mean loss over the deciles equals its loss at the median.
            reference = pinball_loss(actual, base, 0.5, **scope)
        else:
            lower, upper = model.predict_interval(base, self.coverage, **options)
            if self.metric == "coverage":
                return -abs(interval_coverage(actual, lower, upper, **scope) - self.coverage)
            score = interval_score(actual, lower, upper, self.coverage, **scope)
            reference = interval_score(actual, base, base, self.coverage, **scope)
        return skill_score(score, reference)


def make_distribution_scorer(
    metric: str = "crps",
    *,
    levels: LevelWeights | None = None,
    coverage: float = 0.9,
    n_samples: int = 500,
) -> Any:
    """Return a scorer for a search's `scoring=`, for probabilistic reconcilers. Higher is better.

    The score is 1 minus the candidate's metric divided by that of the base point forecasts, which
    are the same for every candidate. There are two exceptions. "log" gives minus the log score, and
    "coverage" gives minus the distance from the coverage that was asked for.

    Parameters
    ----------
    metric : {"crps", "energy", "variogram", "log", "pinball", "interval", "coverage"}
        What to measure. "pinball" is taken over the quantiles at 0.1, 0.2, ..., 0.9.
    levels : list of names, or mapping of name to weight, optional
        Score only these levels, or take a weighted mean of their scores.
    coverage : float
        The coverage of the intervals that "interval" and "coverage" judge.
    n_samples : int
        The number of draws, for the metrics that need draws.

    Returns
    -------
    callable
        A function `scorer(estimator, X, y=None)`.
    """
    require_choice("metric", metric, [*_METRICS_ON_DRAWS, "pinball", "interval", "coverage"])
    read_probabilities(coverage, "coverage")
    n_samples = require_count("n_samples", n_samples)
    return _DistributionScorer(metric, levels, coverage, n_samples)
