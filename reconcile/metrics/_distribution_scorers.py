"""Scorers for `scoring=` that judge a probabilistic reconciler's whole distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from reconcile._messages import require_choice, require_count, silenced, warn
from reconcile._steps import capabilities_of, unwrap_search
from reconcile._typing import LevelWeights, OptionValue, TableLike
from reconcile._validation import on_dates_of, read_probabilities
from reconcile.exceptions import FallbackWarning
from reconcile.linalg import Array
from reconcile.metrics._breakdown import Grouping
from reconcile.metrics._distributions import crps, energy_score, log_score, variogram_score
from reconcile.metrics._intervals import interval_coverage, interval_score, pinball_loss
from reconcile.metrics._point import skill_score
from reconcile.metrics._scorers import fitted_columns, horizon_request

_METRICS_ON_DRAWS: dict[str, Callable[..., float]] = {
    "crps": crps,
    "energy": energy_score,
    "variogram": variogram_score,
    "log": log_score,
}
_DECILES = np.arange(1, 10) / 10  # Evenly spaced, so that no part of the distribution is favoured.
_SEED = 0  # Fixed, so that a score can be repeated.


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
        columns = fitted_columns(model)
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
        return horizon_request()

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
