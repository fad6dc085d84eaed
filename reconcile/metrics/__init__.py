"""Scores for forecasts, as plain functions, and scorers for `scoring=`."""

from reconcile.metrics._point import (
    avg_rel_mae,
    avg_rel_mse,
    avg_rel_rmse,
    mase,
    rmsse,
    rrmse,
    rsd,
    skill_score,
)
from reconcile.metrics._scorers import make_skill_scorer, skill_scorer

__all__ = [
    "avg_rel_mae",
    "avg_rel_mse",
    "avg_rel_rmse",
    "make_skill_scorer",
    "mase",
    "rmsse",
    "rrmse",
    "rsd",
    "skill_score",
    "skill_scorer",
]
