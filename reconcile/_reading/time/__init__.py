"""The one reader of time, for the library and the command: spellings, zones, steps and spans.

From a cell to a place in time:

1. `_spellings` reads one cell. `_columns` settles what a whole column is, and turns it into the
   integer codes of `_coded`.
2. A `Clock` places coded rows: by their step, in fixed cycles, or as `_spans` of a calendar.

A history of sales takes `_frequency` for its grid of dates, and a `Calendar` for its longer
periods. From that come the `_sums` along time, and the periods of a plan's `_budgets`.
"""

from reconcile._reading.time._budgets import Moment, note_budgets, place_moments
from reconcile._reading.time._calendar import Calendar, Period
from reconcile._reading.time._clock import (
    SAME_GRAIN,
    Clock,
    Dating,
    RowSpans,
    SeriesActuals,
    is_finest,
    place_in_cycles,
    rank_within,
    steps_ahead,
)
from reconcile._reading.time._coded import Coded, KeptTimes, RowTimes
from reconcile._reading.time._columns import (
    Spelling,
    TimeCells,
    is_at,
    read_time_cells,
    read_time_column,
    write_like,
)
from reconcile._reading.time._frequency import (
    RARE,
    Cadence,
    Frequency,
    history_dates,
    infer_freq,
    is_unusual_run,
)
from reconcile._reading.time._grains import (
    DAYS_IN_YEAR,
    WEEKS_IN_YEAR,
    Grain,
    distinct_grains,
    grain_label,
)
from reconcile._reading.time._spans import Periods
from reconcile._reading.time._spellings import (
    are_labels,
    as_timestamps,
    moment_of,
    month_number,
    period_kind,
    tidy,
)
from reconcile._reading.time._sums import TimeSums, every_date, sums_in_cycles, sums_in_grains
from reconcile._reading.time._zones import DAY, localized
