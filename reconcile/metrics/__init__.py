"""Scores for forecasts, as plain functions, and scorers for `scoring=`."""

from reconcile.metrics._breakdown import Breakdown, column_means, mean_of, ratio
from reconcile.metrics._distributions import (
    crps,
    energy_score,
    interval_coverage,
    interval_score,
    log_score,
    pinball_loss,
    variogram_score,
)
from reconcile.metrics._point import (
    avg_rel_mae,
    avg_rel_mse,
    avg_rel_rmse,
    mase,
    relative_logs,
    rmsse,
    rrmse,
    rsd,
    skill_score,
)
from reconcile.metrics._scorers import make_distribution_scorer, make_skill_scorer, skill_scorer

__all__ = [
    "avg_rel_mae",
    "avg_rel_mse",
    "avg_rel_rmse",
    "crps",
    "energy_score",
    "interval_coverage",
    "interval_score",
    "log_score",
    "make_distribution_scorer",
    "make_skill_scorer",
    "mase",
    "pinball_loss",
    "rmsse",
    "rrmse",
    "rsd",
    "skill_score",
    "skill_scorer",
    "variogram_score",
]
