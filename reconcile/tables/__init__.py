"""Long tables in, long tables out."""

from reconcile.tables._aggregate import aggregate
from reconcile.tables._reconciler import TableReconciler

__all__ = ["TableReconciler", "aggregate"]
