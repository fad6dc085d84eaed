"""Judging forecasts in long tables without leakage: one splitter, one loop and one scorer."""

from reconcile._engine.backtests._loop import run_folds
from reconcile._engine.backtests._non_forecasts import non_forecasts
from reconcile._engine.backtests._scorer import (
    METRICS,
    NOT_RELATIVE,
    Scored,
    mean_losses,
    score_table,
)
from reconcile._engine.backtests._splitter import Fold, Splitter, splitter_of_periods
