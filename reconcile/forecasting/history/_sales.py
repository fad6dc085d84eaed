"""A history of bottom series, as arrays on an even grid of dates."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._migration import Stored
from reconcile._reading import Schema
from reconcile._reading.time import Frequency, as_timestamps, localized
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Mask


def unknown_cells(values: Array) -> Array:
    """Mark the NaN after each series' first value. Shapes are (periods, series)."""
    is_missing = np.isnan(values)
    return is_missing & np.logical_or.accumulate(~is_missing)


def bridged(values: Array, season: int) -> Array:
    """Return values of shape (periods, series) with NaN only before each series begins.

    This is `values` itself if nothing is unknown.
    """
    has_gaps = unknown_cells(values).any(axis=0)
    if not has_gaps.any():
        return values
    filled = values.copy()
    for series in np.flatnonzero(has_gaps):
        known = np.flatnonzero(~np.isnan(values[:, series]))
        first = known[0]
        last = known[-1]
        inside = np.interp(np.arange(first, last + 1), known, values[known, series])
        filled[first : last + 1, series] = inside
        filled[last + 1 :, series] = _continued(inside, len(values) - 1 - last, season)
    return filled


def _continued(past: Array, n_steps: int, season: int) -> Array:
    """Repeat the last season, scaled by the growth since the one before; or else the last value."""
    if season == 1 or len(past) < season:
        return np.full(n_steps, past[-1])
    repeated = np.resize(past[-season:], n_steps)
    before = past[-2 * season : -season]
    if len(before) < season or not (before > 0).all() or past[-season:].sum() < 0:
        return repeated
    return repeated * (past[-season:].sum() / before.sum())


class TableForm(NamedTuple):
    """What it takes to give results the form of the caller's table.

    Attributes
    ----------
    labels : native frame with a row for each node
        Its keys, or its name.
    time : native frame with one row
        A sample of the column of dates.
    is_lazy : bool
    """

    labels: Any
    time: Any
    is_lazy: bool


@dataclass(frozen=True)
class Sales(Stored):
    """What a table of sales says, before anything is assumed. `read_sales` makes it.

    Attributes
    ----------
    schema : Schema
    series : CrossSectionalHierarchy
    frequency : Frequency
    dates : Index of shape (periods,)
    bottom : array of shape (periods, bottom series)
        NaN where a value is null, or there is no row.
    has_row : mask of the same shape
    regressors : dict of arrays of shape (periods, nodes)
        Only those that some model takes. A sum has the mean of its bottom series.
    form : TableForm
    category_values : dict of lists of str
        The values of each regressor that is a category. Its array has their codes, at the bottom.
    """

    schema: Schema
    series: CrossSectionalHierarchy
    frequency: Frequency
    dates: pd.Index
    bottom: Array
    has_row: Array
    regressors: dict[str, Array]
    form: TableForm
    category_values: dict[str, list[str]] = field(default_factory=dict)

    def until(self, n_periods: int) -> "Sales":
        """Return the first periods alone."""
        return replace(
            self,
            dates=self.dates[:n_periods],
            bottom=self.bottom[:n_periods],
            has_row=self.has_row[:n_periods],
            regressors={name: values[:n_periods] for name, values in self.regressors.items()},
        )

    def like_dates(self, dates: pd.Index) -> pd.Index:
        """Give another table's dates the type and the zone of these."""
        are_dates = isinstance(self.dates, pd.DatetimeIndex)
        dates = as_timestamps(dates, must_be_dates=are_dates)
        if not are_dates or not isinstance(dates, pd.DatetimeIndex):
            return dates
        if dates.tz is None:
            return localized(dates, self.dates.tz)
        if self.dates.tz is None:
            return dates
        return dates.tz_convert(self.dates.tz)

    @property
    def total_node(self) -> int:
        """The node with the most parts, which is meant where a user names no series."""
        return int(self.series.constraints.sizes().argmax())

    def has_fractions(self) -> Mask:
        """Mark the bottom series that have a value which is no whole number."""
        return np.any(np.floor(self.bottom) < self.bottom, axis=0)

    def bottom_regressor(self, name: str) -> Array:
        """Return a regressor as the table gave it, with shape (periods, bottom series)."""
        return self.regressors[name][:, self.series.bottom]

    def bottom_names(self, is_named: Mask) -> list[str]:
        """Return the names of the bottom series that a mask marks."""
        names = self.series.names
        return [names[node] for node in self.series.bottom[is_named]]

    def sum_up(self, bottom: Array) -> Array:
        """Turn values of shape (periods, bottom series) into (periods, nodes)."""
        return np.ascontiguousarray(self.series.constraints.complete(bottom.T).T)

    def has_part_among(self, is_marked: Array) -> Array:
        """Mark the nodes that sum one of the bottom series that a mask marks."""
        return abs(self.series.constraints.summing) @ is_marked > 0
