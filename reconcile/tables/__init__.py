"""Long tables in, long tables out."""

from reconcile.tables._aggregate import aggregate
from reconcile.tables._backtest import DateSplit
from reconcile.tables._evaluation import evaluate
from reconcile.tables._fitted_table import (
    FittedTable,
    fit_past,
    fit_table,
)
from reconcile.tables._options import TableOptions
from reconcile.tables._past_table import read_past_table
from reconcile.tables._reconciler import TableReconciler

__all__ = ["DateSplit", "TableReconciler", "aggregate", "evaluate"]
