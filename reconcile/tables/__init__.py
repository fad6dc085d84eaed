"""Long tables in, long tables out."""

from reconcile.tables._aggregate import aggregate
from reconcile.tables._group import Group
from reconcile.tables._layout import Grid
from reconcile.tables._reconciler import INTERVAL_COLUMN, TableReconciler
from reconcile.tables._rows import as_frame, split_groups

__all__ = ["TableReconciler", "aggregate"]
