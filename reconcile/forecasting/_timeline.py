"""The periods of each grain, from the start of the history to the end of the horizon."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._messages import add_context, setting
from reconcile._reading.time import Calendar, Grain, distinct_grains
from reconcile.exceptions import InputError
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.models._source import PandasFrequency
from reconcile.linalg import Array, Sparse


class Timeline(NamedTuple):
    """The whole periods of one grain, past and future.

    Attributes
    ----------
    label : str
        The grain, or "" for period numbers.
    dates : Index of shape (periods,)
    sums : sparse array of shape (periods, finest periods)
        Ones for the finest periods in each.
    n_past : int
        How many of the periods lie wholly within the history.
    freq : alias, offset or int
        What other libraries take to step from one date to the next.
    season : int
    grain : Grain or None
    """

    label: str
    dates: pd.Index
    sums: Sparse
    n_past: int
    freq: PandasFrequency
    season: int
    grain: Grain | None

    @property
    def n_steps(self) -> int:
        """How many of the periods are to be forecast."""
        return len(self.dates) - self.n_past

    @property
    def lengths(self) -> Array:
        """How many finest periods each one holds."""
        return np.diff(self.sums.indptr)

    @property
    def first_unfinished(self) -> int:
        """The first of the finest periods that lies in a future one of these."""
        if not self.n_steps:
            return int(self.sums.shape[1])
        return int(self.sums.indices[self.sums.indptr[self.n_past]])

    def periods_for(self, n_finest: int) -> int:
        """Return how many of these periods it takes to cover some finest ones."""
        return math.ceil(n_finest / self.lengths.max(initial=1))

    def past(self, finest: Array) -> Array:
        """Sum a history of shape (finest periods, series) over each past period.

        The period in which a series begins is not whole, and so NaN.
        """
        if self.sums.shape[0] == self.sums.shape[1]:
            return finest
        return self.sums[: self.n_past, : len(finest)] @ finest

    def future(self, finest: Array, first: int) -> Array:
        """Sum values from the finest period `first` on, over each future period. NaN is zero."""
        return self.sums[self.n_past :, first : first + len(finest)] @ np.nan_to_num(finest)


def timelines(sales: Sales, grains: list[str], n_steps: int) -> list[Timeline]:
    """Return the timeline of the table's own periods, and then those of coarser grains."""
    n_past = len(sales.dates)
    dates = _extended_dates(sales, n_steps)
    identity = sparse.eye_array(len(dates), format="csr")
    finest, step = sales.frequency
    if finest is None:
        if grains:
            raise ValueError(setting("grains") + " needs dates, not period numbers.")
        return [Timeline("", dates, identity, n_past, step, 1, None)]
    wanted = sorted(distinct_grains(grains), key=lambda grain: grain.length)
    if wanted and wanted[0].length < finest.length:
        raise ValueError(
            f"The grain {wanted[0].label!r} is finer than the history's periods. Drop it."
        )
    label = next((grain.label for grain in wanted if grain.length == finest.length), finest.word)
    freq = _alias_for(finest, dates) or step
    lines = [Timeline(label, dates, identity, n_past, freq, finest.season, finest)]
    calendar = Calendar(dates, n_past, sales.frequency)
    return lines + [_coarser(grain, calendar) for grain in wanted if grain.length > finest.length]


def future_sums(lines: list[Timeline]) -> Sparse:
    """Return ones for the finest future periods in the future periods of all lines.

    The shape is (finest steps, steps of all lines), so `values @ future_sums(lines)` sums values of
    shape (series, finest steps) along time.
    """
    by_line = [line.sums[line.n_past :, lines[0].n_past :] for line in lines]
    return sparse.vstack(by_line, format="csr").T


def _extended_dates(sales: Sales, n_steps: int) -> pd.Index:
    try:
        return sales.frequency.dates_from(sales.dates[0], len(sales.dates) + n_steps)
    except InputError as error:
        too_long = f"A horizon of {n_steps:,} periods is too long. "
        add_context(error, before=too_long, after=" Lower it.")
        raise


def _coarser(grain: Grain, calendar: Calendar) -> Timeline:
    dates, sums = calendar.whole_periods(grain)
    last_parts = sums.indices[sums.indptr[1:] - 1]
    n_past = int(np.sum(last_parts < calendar.n_past))
    freq = _alias_for(grain, dates) or grain.step
    return Timeline(grain.label, dates, sums, n_past, freq, grain.season, grain)


def _alias_for(grain: Grain, dates: pd.Index) -> str | None:
    """Return the pandas alias that leads from each date to the next, if there is one."""
    depends_on_dates = grain.months or grain.length.days == 7
    if len(dates) > 2 and depends_on_dates:
        wall = dates.tz_localize(None).to_numpy()  # Without the offset that made them.
        return pd.DatetimeIndex(wall, freq="infer").freqstr
    return str(grain.alias.freqstr)
