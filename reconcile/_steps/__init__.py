"""What every pipeline step shares: its hooks, what it can do, and the reading of its input."""

from reconcile._steps._batch import (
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
from reconcile._steps._capabilities import Capabilities, in_units, joined, projection
from reconcile._steps._chains import (
    capabilities_of,
    has_intervals,
    is_search,
    steps_of,
    transformed,
    unwrap_search,
    with_options,
    with_settings,
)
from reconcile._steps._columns import Columns, require_hierarchy
from reconcile._steps._dates import dates_of, on_dates_of
from reconcile._steps._history import (
    MISMATCH,
    History,
    read_history,
    require_same_rows,
    trusting_errors,
    warn_unless_actuals_add_up,
    warn_unless_errors,
    warn_unless_like_past_errors,
    without_empty_rows,
)
from reconcile._steps._step import Causes, Step, StepDriver
