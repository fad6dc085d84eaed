"""The one reader of time, for the library and the command: spellings, zones, steps and spans.

From a cell to a place in time:

1. `_spellings` reads one cell, and `_columns` settles what a whole column is.
2. `_frame_columns` turns a data frame's column into the integer codes of `_coded`.
3. A `Clock` places coded rows: by their `_cadence`, in `_cycles`, or as `_spans` of a calendar.

A history of sales takes `_frequency` for its grid of dates, and a `Calendar` for its longer
periods. From that come the `_sums` along time, and the periods of a plan's `_budgets`.
"""

from reconcile._reading.time._budgets import Moment, note_budgets, place_moments
from reconcile._reading.time._cadence import Cadence
from reconcile._reading.time._calendar import Calendar, Period
from reconcile._reading.time._clock import Clock, RowSpans
from reconcile._reading.time._coded import Coded, KeptTimes, RowTimes
from reconcile._reading.time._columns import Spelling, TimeCells, read_time_cells
from reconcile._reading.time._cycles import Dating, SeriesActuals, place_in_cycles
from reconcile._reading.time._frame_columns import is_at, read_time_column, write_like
from reconcile._reading.time._frequency import Frequency, history_dates, infer_freq
from reconcile._reading.time._gaps import RARE, is_unusual_run
from reconcile._reading.time._grains import (
    DAYS_IN_YEAR,
    WEEKS_IN_YEAR,
    Grain,
    distinct_grains,
    grain_label,
)
from reconcile._reading.time._labels import are_labels
from reconcile._reading.time._numbers import as_timestamps
from reconcile._reading.time._origins import SAME_GRAIN, is_finest, rank_within, steps_ahead
from reconcile._reading.time._spans import Periods
from reconcile._reading.time._spellings import moment_of, month_number, period_kind, tidy
from reconcile._reading.time._sums import TimeSums, every_date, sums_in_cycles, sums_in_grains
from reconcile._reading.time._zones import DAY, localized
