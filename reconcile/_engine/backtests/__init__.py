"""Judging forecasts in long tables without leakage: one splitter, one loop and one scorer."""

from reconcile._engine.backtests._folds import Fold, Splitter, run_folds, splitter_of_periods
from reconcile._engine.backtests._scorer import (
    METRICS,
    NOT_RELATIVE,
    Scored,
    level_labels,
    mean_losses,
    non_forecasts,
    read_metrics,
    score_table,
)
