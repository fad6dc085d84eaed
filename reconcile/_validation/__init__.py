"""Arrays and frames in, checked and in node order."""

from reconcile._validation._arguments import read_dask, read_draws, read_horizon, read_probabilities
from reconcile._validation._batch import Batch
from reconcile._validation._columns import Columns, require_hierarchy
from reconcile._validation._history import History, read_history, require_same_rows

__all__ = [
    "Batch",
    "Columns",
    "History",
    "read_dask",
    "read_draws",
    "read_history",
    "read_horizon",
    "read_probabilities",
    "require_hierarchy",
    "require_same_rows",
]
