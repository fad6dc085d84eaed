"""Scorers for `scoring=` that judge a probabilistic reconciler's whole distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._messages import require_choice, require_count, silenced, warn
from reconcile._steps import capabilities_of, unwrap_search
from reconcile._typing import LevelWeights, OptionValue, TableLike
from reconcile._validation import on_dates_of, read_probabilities
from reconcile.linalg import Array
from reconcile.metrics._distributions import crps, energy_score, log_score, variogram_score
from reconcile.metrics._intervals import interval_coverage, interval_score, pinball_loss
from reconcile.metrics._point import skill_score
from reconcile.metrics._scorers import fitted_columns, horizon_request

_ON_DRAWS: dict[str, Any] = {
    "crps": crps,
    "energy": energy_score,
    "variogram": variogram_score,
    "log": log_score,
}
_DECILES = np.arange(1, 10) / 10


@dataclass(frozen=True)
class _DistributionScorer:
    metric: str
    levels: Any
    coverage: float
    n_samples: int

    def __call__(
        self,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike | None = None,
        **options: OptionValue,
    ) -> float:
        model = unwrap_search(estimator)
        can, needs_draws = capabilities_of(model), self.metric in _ON_DRAWS
        if not (can.draws if needs_draws else can.intervals):
            method = "sample" if needs_draws else "predict_interval"
            raise TypeError(f"The {self.metric!r} scorer needs {method}, as in GaussianReconciler.")
        columns = fitted_columns(model)
        base = columns.read(X, "X").values
        if y is None and (can.bounded or not can.keeps_coherent):
            warn(f"This {type(model).__name__} needs actuals to be scored, so its score is NaN.")
            return np.nan
        actual, base = (
            (np.zeros(base.shape), -base)
            if y is None
            else (columns.read(on_dates_of(X, y, "y"), "y").values, base)
        )
        options = {
            one.name: on_dates_of(X, options[one.name], one.name)
            for one in can.options
            if one.name in options
        }
        with silenced():
            return self._score(model, actual, base, options)

    def _score(self, model: Any, actual: Array, base: Array, options: dict[str, Any]) -> float:
        scope = {"hierarchy": model.hierarchy_, "levels": self.levels}
        if self.metric in _ON_DRAWS:
            metric, draws = _ON_DRAWS[self.metric], model.sample(base, self.n_samples, 0, **options)
            ours = metric(actual, draws, **scope)
            return (
                -ours
                if self.metric == "log"
                else skill_score(ours, metric(actual, base[None], **scope))
            )
        if self.metric == "pinball":
            ours = pinball_loss(
                actual, model.predict_quantiles(base, _DECILES, **options), _DECILES, **scope
            )
            return skill_score(ours, pinball_loss(actual, base, 0.5, **scope))
        ends = model.predict_interval(base, self.coverage, **options)
        if self.metric == "coverage":
            return -abs(interval_coverage(actual, *ends, **scope) - self.coverage)
        scores = (
            interval_score(actual, low, high, self.coverage, **scope)
            for low, high in (ends, (base, base))
        )
        return skill_score(*scores)

    def get_metadata_routing(self) -> Any:
        return horizon_request()


def make_distribution_scorer(
    metric: str = "crps",
    *,
    levels: LevelWeights | None = None,
    coverage: float = 0.9,
    n_samples: int = 500,
) -> Any:
    """Return a scorer for `scoring=`, for probabilistic reconcilers. Higher is better.

    It gives the skill over the base point forecasts, which are the same for every candidate.
    "log" gives minus the log score instead, and "coverage" minus the distance from its target.

    Parameters
    ----------
    metric : {"crps", "energy", "variogram", "log", "pinball", "interval", "coverage"}
        "pinball" is taken over the deciles.
    levels : list of names, or mapping of name to weight, optional
    coverage : float
        That of the intervals.
    n_samples : int
        The number of draws.
    """
    require_choice("metric", metric, [*_ON_DRAWS, "pinball", "interval", "coverage"])
    read_probabilities(coverage, "coverage")
    return _DistributionScorer(metric, levels, coverage, require_count("n_samples", n_samples))
