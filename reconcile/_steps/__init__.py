"""What every pipeline step shares: its hooks, and what it says that it can do."""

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
from reconcile._steps._step import Causes, Step, StepDriver
