"""Sums along time, from a history's dates to whole cycles or to whole periods of a calendar."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._messages import advice, counted, setting, shown, warn
from reconcile._reading.time._calendar import Calendar
from reconcile._reading.time._frequency import (
    Cadence,
    Frequency,
    have_longer_step,
    require_no_stray_date,
)
from reconcile._reading.time._grains import Grain, distinct_grains
from reconcile._reading.time._spellings import as_timestamps, count_within_years, restart_each_year
from reconcile._reading.time._zones import DAY
from reconcile.exceptions import AssumptionWarning, FallbackWarning
from reconcile.hierarchy import TemporalHierarchy
from reconcile.linalg import Array, Sparse

_MOST_SKIPPED = 20  # Dates that are sparser than this on their own grid are irregular.
_FEWEST_TO_SHOW_A_STEP = 4  # Fewer sales are a common number of days apart by chance too often.


class TimeSums(NamedTuple):
    """Periods that are made from a history's dates.

    Attributes
    ----------
    matrix : sparse array of shape (periods, dates)
        It turns values by date into values by period: sums, or for some cycles means.
    covers : sparse array of shape (periods, dates)
        Ones for the dates in each period.
    dates, kinds : of shape (periods,)
        Each period's date, and its order or the label of its grain.
    """

    matrix: Sparse
    covers: Sparse
    dates: pd.Index
    kinds: Array

    @staticmethod
    def none(dates: pd.Index) -> "TimeSums":
        """Return each date as a period of its own."""
        identity = sparse.eye_array(len(dates), format="csr")
        return TimeSums(identity, identity, dates, np.ones(len(dates)))

    @property
    def first_dates(self) -> Array:
        """The position of the first date in each period."""
        return self.covers.indices[self.covers.indptr[:-1]]


def every_date(dates: pd.Index, finest: Grain | None, *, is_needed: bool) -> tuple[pd.Index, Array]:
    """Return the dates with those between them that no row has, and where the given ones are.

    `finest` is the shortest grain that is asked for. Unless the result `is_needed`, dates with no
    step are returned as they are.
    """
    are_months = dates.dtype.kind in "iuf" and count_within_years(dates, 12)
    dates = as_timestamps(dates, must_be_dates=are_months or finest is not None)
    as_given = (dates, np.arange(len(dates)))
    if len(dates) < 2:
        return as_given
    if is_needed:
        _require_fillable(dates, finest)
    try:
        cadence = _cadence_to_fill(dates, finest)
    except ValueError:
        if is_needed:
            raise
        return as_given
    ticks = cadence.ticks(dates)
    positions = (ticks - ticks[0]) // cadence.step
    is_complete = positions[-1] < len(dates)
    is_irregular = positions[-1] > _MOST_SKIPPED * len(dates)
    if is_complete or (is_irregular and not is_needed):
        return as_given
    filled = pd.Series(cadence.fill(dates))
    filled.iloc[positions] = dates
    return pd.Index(filled), positions


def sums_in_cycles(dates: pd.Index, temporal: TemporalHierarchy) -> TimeSums:
    """Return every order's periods, coarsest first, in the whole cycles that end the history."""
    period = temporal.period
    if len(dates) < period:
        raise ValueError(
            f"The table covers {counted(len(dates), 'period')}, less than one cycle of {period}."
        )
    if len(dates) > 1:
        remedy = "name 'hour' and 'day' in " + setting("grains") + " in place of a period"
        Cadence.of(dates).require_steady_clock(dates, period, remedy)
    n_cycles, n_dropped = divmod(len(dates), period)
    if n_dropped:
        text = (
            f"Dropped a leading part-cycle of {counted(n_dropped, 'period')}, so that the history "
            "ends with a whole cycle."
        )
        warn(AssumptionWarning(text, kind="part_cycle", override="period", count=n_dropped))
    orders = np.tile(temporal.node_table()["order"], n_cycles)
    coarsest_first = np.argsort(-orders, kind="stable")

    def repeated(hierarchy: TemporalHierarchy) -> Sparse:
        dropped = sparse.csr_array((len(orders), n_dropped))
        cycles = sparse.block_diag([hierarchy.summing_matrix] * n_cycles)
        return sparse.hstack([dropped, cycles], format="csr")[coarsest_first]

    covers = repeated(TemporalHierarchy(period, temporal.orders))
    covers.sort_indices()
    first_dates = dates[covers.indices[covers.indptr[:-1]]]
    return TimeSums(repeated(temporal), covers, first_dates, orders[coarsest_first])


def sums_in_grains(dates: pd.Index, labels: list[str]) -> TimeSums:
    """Return the whole periods of some grains, coarsest first, among evenly spaced dates."""
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2 or not labels:
        raise ValueError(
            setting("grains") + " needs at least one grain, and a table with two or more dates."
        )
    cadence = Cadence.of(dates)
    calendar = Calendar(dates, len(dates), Frequency(cadence.grain, cadence.offset(dates)))
    calendar.note_time_of_day()
    matrices = []
    stamps = []
    kinds: list[str] = []
    for grain in sorted(distinct_grains(labels), key=lambda grain: -grain.length):
        whole_dates, ones = calendar.whole_periods(grain)
        if not len(whole_dates):
            text = f"The table covers no whole {grain.label!r}, so it has no rows of that grain."
            warn(
                FallbackWarning(text, kind="no_whole_period", override="grains", grain=grain.label)
            )
        matrices.append(ones)
        stamps.append(whole_dates)
        kinds += [grain.label] * len(whole_dates)
    matrix = sparse.vstack(matrices, format="csr")
    return TimeSums(matrix, matrix, stamps[0].append(stamps[1:]), np.array(kinds, dtype=object))


def _require_fillable(dates: pd.Index, finest: Grain | None) -> None:
    """Refuse dates between which the finest step would make up periods that do not exist."""
    require_no_stray_date(dates)
    if dates.dtype.kind == "i" and restart_each_year(dates) and dates[-1] - dates[0] >= len(dates):
        raise ValueError(
            f"Periods such as {dates[0]} start again each year, so those between are unknown. "
            "Give weeks and quarters as dates."
        )
    if finest is not None or not isinstance(dates, pd.DatetimeIndex):
        return
    cadence = Cadence.of(dates)
    if have_longer_step(cadence.period_numbers(dates), cadence.grain.season):
        raise ValueError(
            f"The dates have no steady step: {', '.join(map(shown, dates[:4]))} and so on. Number "
            "the periods 1, 2, 3."
            + advice(" If they are days, pass ", setting("grains", "day"), ".")
        )


def _cadence_to_fill(dates: pd.Index, finest: Grain | None) -> Cadence:
    """Return the dates' own step, or days where that step may be chance or cannot make a grain."""
    cadence = Cadence.of(dates)
    if cadence.unit == "weekday":
        wants_days = finest is not None and finest.length == DAY and not finest.is_working_days
    elif cadence.unit == "day" and cadence.step % 7:
        wants_days = finest is not None or len(dates) < _FEWEST_TO_SHOW_A_STEP
    else:
        wants_days = False
    return Cadence("day", 1) if wants_days else cadence
