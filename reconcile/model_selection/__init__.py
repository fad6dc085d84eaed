"""Backtests, tests of significance, and estimators that tune themselves."""

from reconcile.model_selection._auto import AutoReconciler
from reconcile.model_selection._backtest import backtest, rolling_origins
from reconcile.model_selection._backtest_result import BacktestResult
from reconcile.model_selection._regressor import ReconciledRegressor

__all__ = ["AutoReconciler", "BacktestResult", "ReconciledRegressor", "backtest", "rolling_origins"]
