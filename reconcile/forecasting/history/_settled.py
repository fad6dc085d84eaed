"""A history with its open questions settled: absent rows, closed series, and signs."""

from dataclasses import dataclass

import numpy as np

from reconcile._messages import RecordedAssumption, listed, warn
from reconcile._schema import Silences, as_list, read_silences, series_named
from reconcile._time import shown
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting.history._absent_rows import absent_cells, late_cells, report_absent_rows
from reconcile.forecasting.history._blank_ends import blank_ends, report_blank_ends
from reconcile.forecasting.history._bridging import bridged, unknown_cells
from reconcile.forecasting.history._last_period import warn_of_odd_end
from reconcile.forecasting.history._regressors import NO_CATEGORY, is_flag, with_known_gaps_filled
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array, Mask


@dataclass(frozen=True)
class SettledSales:
    """The history that the models learn from. `settle` makes it.

    Attributes
    ----------
    sales : Sales
    is_zero : mask of shape (periods, bottom series)
        The cells with no value that count as zero: absent rows, and a closed series' last blanks.
        Any others are unknown, or before the start.
    is_closed_bottom, is_nonnegative : masks of shape (bottom series,)
    stored_values : array of shape (periods, nodes), or None
        Set only in a pickle of format 2, whose models saw these values, closed series included.
    """

    sales: Sales
    is_zero: Array
    is_closed_bottom: Array
    is_nonnegative: Array
    stored_values: Array | None = None

    @property
    def is_closed(self) -> Array:
        """Mark the nodes all of whose parts are closed."""
        return ~self.sales.has_part_among(~self.is_closed_bottom)

    def bottom(self) -> Array:
        """Return the bottom series' values, with NaN where they are unknown or have not begun."""
        return np.where(self.is_zero, 0.0, self.sales.bottom)

    def n_unknown_at_end(self) -> Array:
        """Count the periods since each bottom series' last known value. It is 0 if it has none."""
        is_known = self.is_zero | ~np.isnan(self.sales.bottom)
        return is_known[::-1].argmax(axis=0)

    def open_values(self, first_bridged: int | None = None) -> Array:
        """Return what the models see, with shape (periods, nodes).

        Closed series are left out of the sums, and are zero themselves. A sum takes a stand-in for
        a part that is unknown. So does that series itself, from the period `first_bridged` on.
        """
        bottom = self.bottom()
        if self.stored_values is None:
            bottom[:, self.is_closed_bottom] = np.nan
        filled = bridged(bottom, self.sales.frequency.season)
        values = self._summed(filled)
        first = len(values) if first_bridged is None else first_bridged
        if self.stored_values is not None:
            values[:first] = self.stored_values[:first]
            return values
        if filled is not bottom:
            values[:first, self.sales.series.bottom] = bottom[:first]
        values[:, self.is_closed] = 0.0
        return values

    def regressor(self, name: str) -> Array:
        """Return a regressor's past as the models see it, with shape (periods, bottom series).

        Closed series have none, since their sales have left the sums too.
        """
        sales = self.sales
        bottom = sales.bottom_regressor(name)
        if self.stored_values is not None:  # Release 1.1 only carried values forward.
            return bottom
        filled = with_known_gaps_filled(bottom, sales.has_row, self.blank_of(name))
        return np.where(self.is_closed_bottom, np.nan, filled)

    def blank_of(self, name: str) -> float | None:
        """Return what a gap means: 0 in a flag, and in a category its code for null, if any."""
        sales = self.sales
        if name not in sales.category_values:
            return 0.0 if is_flag(sales.bottom_regressor(name)) else None
        if NO_CATEGORY in sales.category_values[name]:
            return sales.category_values[name].index(NO_CATEGORY)
        return None

    def closed_sales(self, first: int) -> Array:
        """Return what `open_values` leaves out from the period `first` on: (periods, nodes)."""
        recent = np.nan_to_num(self.bottom()[first:]) * self.is_closed_bottom
        if self.stored_values is not None:
            recent[:] = 0.0
        return self.sales.sum_up(recent)

    def actuals(self) -> Array:
        """Return what is known to have happened, with shape (periods, nodes), for scoring."""
        bottom = self.bottom()
        values = self._summed(bottom)
        values[self.sales.sum_up(unknown_cells(bottom).astype(float)) != 0] = np.nan
        return values

    def warn_of_unknown_since(self, first: int) -> None:
        """Name the series that have unknown values in a coarse period that has begun."""
        if first >= len(self.sales.dates):
            return
        has_unknown = unknown_cells(self.bottom())[first:].any(axis=0)
        if has_unknown.any():
            names = self.sales.bottom_names(has_unknown)
            text = (
                f"{listed(names)} have null actuals in a period that has begun. Its total takes "
                "those from the dates around them."
            )
            warn(AssumptionWarning(text, kind="null_actuals", subject=names, override="target"))

    def _summed(self, bottom: Array) -> Array:
        """Sum up, with NaN before the first of a node's parts begins."""
        is_known = ~np.isnan(bottom)
        values = self.sales.sum_up(np.where(is_known, bottom, 0.0))
        n_periods = len(bottom)
        first_of_part = np.where(is_known.any(axis=0), is_known.argmax(axis=0), n_periods)
        summing = self.sales.series.constraints.summing.tocsr()
        first = np.minimum.reduceat(first_of_part[summing.indices], summing.indptr[:-1])
        values[np.arange(n_periods)[:, None] < first] = np.nan
        return values


def settle(sales: Sales, options: ForecastOptions, earlier: Sales | None = None) -> SettledSales:
    """Apply the user's `absent`, `closed` and `nonnegative`, and record what "auto" has chosen.

    In an update, `earlier` is the history without the new rows.
    """
    is_absent = absent_cells(sales)
    is_zero = is_absent & (options.absent != "unknown")
    silences = read_silences(np.where(is_zero, 0.0, sales.bottom), sales.frequency)
    is_closed = _closed_bottom(sales, silences, options)
    ends = blank_ends(sales)
    if options.finds_closed:
        if not (is_closed | ends.is_over).all():
            is_closed = is_closed | ends.is_over
        report_blank_ends(sales, ends, is_closed)
    is_zero |= ends.cells & is_closed
    if options.absent == "auto":
        is_late = late_cells(sales, is_absent, ~(is_closed | silences.out_of_season))
        is_zero &= ~is_late
        report_absent_rows(sales, is_absent, is_late, earlier)
    is_paused = options.finds_closed and silences.are_all_silent and bool(silences.stopped.any())
    warn_of_odd_end(sales, np.where(is_zero, 0.0, sales.bottom), is_closed, is_paused=is_paused)
    _record_nulls(sales, is_zero, options.target)
    _record_regressor_gaps(sales)
    return SettledSales(sales, is_zero, is_closed, _nonnegative_bottom(sales, is_closed, options))


def _closed_bottom(sales: Sales, silences: Silences, options: ForecastOptions) -> Array:
    has_no_value: Mask = np.isnan(sales.bottom).all(axis=0)  # No model could forecast it.
    if not options.finds_closed:
        is_closed = has_no_value | _named_bottom(sales, as_list(options.closed or None))
        if is_closed.all():
            raise ValueError("closed= names every series, so there is nothing left to forecast.")
        if options.closed and (silences.stopped & ~is_closed).any():
            names = sales.bottom_names(silences.stopped & ~is_closed)
            text = (
                f"{listed(names)} have stopped selling too, but are still forecast, since closed= "
                "does not name them."
            )
            warn(RecordedAssumption(text, kind="silent_but_open", subject=names, override="closed"))
        return is_closed
    _report_silences(sales, silences)
    return silences.closed | has_no_value


def _named_bottom(sales: Sales, names: list[str]) -> Array:
    """Mark the bottom series that are named, or are parts of a sum that is."""
    series = sales.series
    nodes = series.labels.index.get_indexer(names)
    is_named = np.zeros(series.n_nodes, dtype=bool)
    is_named[nodes[nodes >= 0]] = True
    for position in np.flatnonzero(nodes < 0):
        if series.labels.keys is None:
            is_named[series.labels.locate(names[position], "closed=")] = True
        else:
            is_named |= series_named(series.labels.keys, names[position])
    return abs(series.constraints.summing).T @ is_named > 0


def _report_silences(sales: Sales, silences: Silences) -> None:
    if silences.are_all_silent:
        if silences.stopped.any():
            text = (
                "Every series has stopped selling, so that is taken for a pause, and none is "
                "closed. If the last rows only hold the place of future sales, drop them. Name "
                "those that have closed in closed=."
            )
            warn(AssumptionWarning(text, kind="pause", override="closed"))
        return
    if silences.stopped.any():
        names = sales.bottom_names(silences.stopped)
        text = (
            f"{listed(names)} have stopped selling, so they are forecast as zero. If they will "
            "sell again, pass closed=False, or name those that have closed in closed=."
        )
        warn(AssumptionWarning(text, kind="closed", subject=names, override="closed"))
    if silences.never_sold.any():
        names = sales.bottom_names(silences.never_sold)
        text = f"{listed(names)} have never sold, so they are forecast as zero."
        warn(RecordedAssumption(text, kind="never_sold", subject=names, override="closed"))
    if silences.out_of_season.any():
        names = sales.bottom_names(silences.out_of_season)
        text = (
            f"{listed(names)} have not sold lately, nor did they a year before, so they are taken "
            "to be out of season rather than closed."
        )
        warn(RecordedAssumption(text, kind="out_of_season", subject=names, override="closed"))


def _nonnegative_bottom(sales: Sales, is_closed: Array, options: ForecastOptions) -> Array:
    if options.nonnegative != "auto":
        return np.full(sales.series.n_bottom, bool(options.nonnegative))
    has_negatives = (sales.bottom < 0).any(axis=0) & ~is_closed
    names = sales.bottom_names(has_negatives)
    if not names:
        text = "No value is negative, so no forecast is."
    else:
        text = (
            f"Only {listed(names)} have negative values, so no other series' forecast is negative."
        )
    warn(RecordedAssumption(text, kind="nonnegative", subject=names, override="nonnegative"))
    return ~has_negatives


def _record_nulls(sales: Sales, is_zero: Array, target: str) -> None:
    is_null = sales.has_row & np.isnan(sales.bottom) & ~is_zero
    if is_null.any():
        names = sales.bottom_names(is_null.any(axis=0))
        text = (
            f"{listed(names)} have null values in {target!r}, as on "
            f"{shown(sales.dates[is_null.any(axis=1).argmax()])}. Before a series' first value it "
            "has not begun. After that they are unknown, and are taken from the dates around them."
        )
        warn(RecordedAssumption(text, kind="nulls", subject=names, override="target"))


def _record_regressor_gaps(sales: Sales) -> None:
    if not sales.regressors:
        return
    has_begun = np.logical_or.accumulate(sales.has_row)
    names = [
        name
        for name in sales.regressors
        if (np.isnan(sales.bottom_regressor(name)) & has_begun).any()
    ]
    if names:
        text = (
            f"{listed(names)} have gaps. Those take the value on which the other series agree; or "
            "else are off, in a column of yes or no; or else take the value before them."
        )
        warn(RecordedAssumption(text, kind="regressor_gaps", subject=names, override="regressors"))
