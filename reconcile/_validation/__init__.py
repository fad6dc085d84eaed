"""Arrays and frames in, checked and in node order."""

from reconcile._validation._batch import (
    HORIZON,
    STD,
    Batch,
    Option,
    read_dask,
    read_draws,
    read_horizon,
    read_probabilities,
    require_rows,
)
from reconcile._validation._columns import Columns, require_hierarchy
from reconcile._validation._dates import dates_of, on_dates_of
from reconcile._validation._history import (
    History,
    read_history,
    require_same_rows,
    trusting_errors,
    warn_unless_actuals_add_up,
    warn_unless_errors,
    warn_unless_like_past_errors,
    without_empty_rows,
)
