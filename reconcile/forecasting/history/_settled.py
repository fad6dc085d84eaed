"""A history with its open questions settled: absent rows, closed series, and signs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconcile._engine import PERIODS_COMPARED, warn_of_surprising_actuals
from reconcile._messages import RecordedAssumption, advice, listed, setting, shown, warn
from reconcile._reading import Silences, as_list, read_silences, series_named
from reconcile._reading.time import DAYS_IN_YEAR
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting.history._missing import (
    BlankEnds,
    absent_cells,
    blank_ends,
    late_cells,
    report_absent_rows,
    report_blank_ends,
)
from reconcile.forecasting.history._reading import NO_CATEGORY, is_flag, with_known_gaps_filled
from reconcile.forecasting.history._sales import Sales, bridged, unknown_cells
from reconcile.linalg import Array, Mask

# Of the sales. To close series that sell less is recorded, but worth no warning.
_SHARE_AT_STAKE = 0.05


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


class _Findings(NamedTuple):
    """A settled `history`, and what "auto" went by. The masks have shape (periods, bottom)."""

    history: SettledSales
    silences: Silences
    ends: BlankEnds
    is_absent: Array
    is_late: Array


def settle(sales: Sales, options: ForecastOptions, earlier: Sales | None = None) -> SettledSales:
    """Apply the user's `absent`, `closed` and `nonnegative`, and say what "auto" has chosen.

    In an update, `earlier` is the history without the new rows.
    """
    found = _find(sales, options)
    history = found.history
    if options.finds_closed:
        _report_silences(history, found.silences)
        report_blank_ends(sales, found.ends, history.is_closed_bottom)
    elif options.closed:
        _record_silent_but_open(sales, found.silences.stopped & ~history.is_closed_bottom)
    if options.absent == "auto":
        report_absent_rows(sales, found.is_absent, found.is_late, "that stretch counts as zero")
    silences = found.silences
    if not (options.finds_closed and silences.are_all_silent and silences.stopped.any()):
        _check_latest_actuals(history, earlier)  # A pause has had its warning.
    _record_nulls(sales, history.is_zero, options.target)
    _record_regressor_gaps(sales)
    if options.nonnegative == "auto":
        _record_signs(sales, ~history.is_nonnegative)
    return history


def settle_for_scores(sales: Sales, options: ForecastOptions) -> SettledSales:
    """Settle actuals that are only to be scored, and say only what bears on a score."""
    found = _find(sales, options)
    if options.absent == "auto":
        report_absent_rows(sales, found.is_absent, found.is_late, "nothing is scored there")
    _check_latest_actuals(found.history, None)
    return found.history


def _find(sales: Sales, options: ForecastOptions) -> _Findings:
    is_absent = absent_cells(sales)
    is_zero = is_absent & (options.absent != "unknown")
    silences = read_silences(np.where(is_zero, 0.0, sales.bottom), sales.frequency)
    ends = blank_ends(sales)
    is_closed = _closed_bottom(sales, silences, ends, options)
    is_zero |= ends.cells & is_closed
    is_late = np.zeros_like(is_absent)
    if options.absent == "auto":
        is_late = late_cells(sales, is_absent, ~(is_closed | silences.out_of_season))
        is_zero &= ~is_late
    is_nonnegative = np.full(sales.series.n_bottom, bool(options.nonnegative))
    if options.nonnegative == "auto":
        is_nonnegative = ~(sales.bottom < 0).any(axis=0) | is_closed
    history = SettledSales(sales, is_zero, is_closed, is_nonnegative)
    return _Findings(history, silences, ends, is_absent, is_late)


def _closed_bottom(
    sales: Sales, silences: Silences, ends: BlankEnds, options: ForecastOptions
) -> Array:
    has_no_value: Mask = np.isnan(sales.bottom).all(axis=0)  # No model could forecast it.
    if options.finds_closed:
        is_closed = silences.closed | has_no_value
        if (is_closed | ends.is_over).all():
            return is_closed
        return is_closed | ends.is_over
    is_closed = has_no_value | _named_bottom(sales, as_list(options.closed or None))
    if is_closed.all():
        raise ValueError(
            setting("closed") + " names every series, so there is nothing left to forecast."
        )
    return is_closed


def _check_latest_actuals(history: SettledSales, earlier: Sales | None) -> None:
    """Check the last period, on which forecasts lean most, or all that an update has changed."""
    sales = history.sales
    seasons: tuple[int, ...] = (1,)
    if sales.frequency.grain is not None:
        seasons = sales.frequency.grain.seasons
    start = max(len(sales.dates) - PERIODS_COMPARED - max(seasons), 0)
    recent = np.where(history.is_zero[start:], 0.0, sales.bottom[start:])
    recent[~sales.has_row[start:].any(axis=1)] = np.nan  # A void has a warning of its own.
    first_new = len(recent) - 1
    if earlier is not None:
        first_new = min(first_new, _first_changed(earlier, sales) - start)
    # A series that is closed, late or new would move the total, and has its own treatment.
    is_compared = ~history.is_closed_bottom & ~np.isnan(recent[-1])
    n_old = max(first_new - 3 * seasons[0], first_new // 2, 1)
    is_compared &= (np.abs(recent[:n_old]) > 0).any(axis=0)
    if not is_compared.any():
        return
    nodes = sales.series.bottom[is_compared]
    actuals = recent[:, is_compared]
    if len(nodes) > 1:
        total = np.nansum(actuals, axis=1)
        total[np.isnan(actuals).all(axis=1)] = np.nan
        actuals = np.column_stack([actuals, total])
        nodes = np.append(nodes, sales.total_node)

    def describe(column: int, period: int) -> tuple[str, str]:
        return sales.series.names[nodes[column]], shown(sales.dates[start + period])

    warn_of_surprising_actuals(actuals, len(nodes) - 1, first_new, seasons, describe)


def _first_changed(earlier: Sales, sales: Sales) -> int:
    """Return the first period of `sales` whose values are not those that it had `earlier`."""
    periods = sales.dates.get_indexer(earlier.dates)
    if sales.series is earlier.series:
        is_changed = (np.abs(sales.bottom[periods] - earlier.bottom) > 0).any(axis=1)
        if is_changed.any():
            return int(periods[is_changed.argmax()])
    return int(periods[-1]) + 1


def _named_bottom(sales: Sales, names: list[str]) -> Array:
    """Mark the bottom series that are named, or are parts of a sum that is."""
    series = sales.series
    nodes = series.labels.index.get_indexer(names)
    is_named = np.zeros(series.n_nodes, dtype=bool)
    is_named[nodes[nodes >= 0]] = True
    for position in np.flatnonzero(nodes < 0):
        if series.labels.keys is None:
            is_named[series.labels.locate(names[position], setting("closed"))] = True
        else:
            is_named |= series_named(series.labels.keys, names[position])
    return abs(series.constraints.summing).T @ is_named > 0


def _report_silences(history: SettledSales, silences: Silences) -> None:
    sales = history.sales
    if silences.are_all_silent:
        if silences.stopped.any():
            text = (
                "Every series has stopped selling, so that is taken for a pause, and none is "
                "closed. If the last rows only hold the place of future sales, drop them. "
            )
            text += advice("Name those that have closed in ", setting("closed"), ".")
            warn(AssumptionWarning(text, kind="pause", override="closed"))
        return
    if silences.stopped.any():
        names = sales.bottom_names(silences.stopped)
        text = f"{listed(names)} have stopped selling, so they are forecast as zero. "
        text += advice("If they will sell again, pass ", setting("closed", False), ". ")
        text += advice("Or name those that have closed in ", setting("closed"), ".")
        is_at_stake = _share_while_selling(sales, silences.stopped) >= _SHARE_AT_STAKE
        category = AssumptionWarning if is_at_stake else RecordedAssumption
        warn(category(text, kind="closed", subject=names, override="closed"))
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


def _share_while_selling(sales: Sales, is_stopped: Mask) -> float:
    """Return the share of the sales that some series would have, if they went on as they last did.

    Only the last year counts, since a series that has been silent for longer is hardly in doubt.
    """
    n_periods = round(sales.frequency.periods_in(DAYS_IN_YEAR)) or len(sales.dates)
    sizes = np.abs(np.nan_to_num(sales.bottom[-n_periods:]))
    n_selling = len(sizes) - (sizes[::-1] > 0).argmax(axis=0)
    levels = sizes.sum(axis=0) / np.where(is_stopped, n_selling, len(sizes))
    return float(levels[is_stopped].sum() / (levels.sum() or 1.0))


def _record_silent_but_open(sales: Sales, is_silent: Mask) -> None:
    if is_silent.any():
        names = sales.bottom_names(is_silent)
        text = f"{listed(names)} have stopped selling too, but are still forecast, since "
        text += setting("closed") + " does not name them."
        warn(RecordedAssumption(text, kind="silent_but_open", subject=names, override="closed"))


def _record_signs(sales: Sales, has_negatives: Mask) -> None:
    names = sales.bottom_names(has_negatives)
    if not names:
        text = "No value is negative, so no forecast is."
    else:
        text = (
            f"Only {listed(names)} have negative values, so no other series' forecast is negative."
        )
    warn(RecordedAssumption(text, kind="nonnegative", subject=names, override="nonnegative"))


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
