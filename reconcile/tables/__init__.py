"""Long tables in, long tables out."""

from reconcile.tables._aggregate import aggregate
from reconcile.tables._backtest import DateSplit
from reconcile.tables._by_grain import ByGrain
from reconcile.tables._case import Case
from reconcile.tables._dates import as_dates, as_timestamps, dates_like, shown
from reconcile.tables._evaluation import evaluate
from reconcile.tables._finding import series_named
from reconcile.tables._forms import (
    as_frame,
    as_list,
    column,
    is_lazy,
    is_numeric,
    numbers,
    own_columns,
)
from reconcile.tables._grains import DAY, Grain, grain_label, local_range
from reconcile.tables._group import Group
from reconcile.tables._layout import Grid, Layout, series_of, single_series
from reconcile.tables._past_errors import inverse_error_weights, weighted_mean
from reconcile.tables._reconciler import TableReconciler
from reconcile.tables._roles import (
    NIXTLA_END,
    base_intervals,
    deviations,
    interval_names,
    is_interval,
    stem_of,
)
from reconcile.tables._rows import Rows, read_dates, split_groups
from reconcile.tables._series import find, in_terms_of
from reconcile.tables._time_sums import grain_of, in_grains

__all__ = ["DateSplit", "TableReconciler", "aggregate", "evaluate"]
