"""A forecast as a planner sees it: series by periods, with year totals and last year beside it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconcile._messages import counted
from reconcile._reading import Interval, quotient
from reconcile._reading.time import Calendar, Period
from reconcile.cli._wording import compared, plain_number, series_labels
from reconcile.cli.files import Plan
from reconcile.forecasting import FORECAST, STATISTICAL, Outlook, Prediction, SettledSales
from reconcile.hierarchy import NULL, CrossSectionalHierarchy, KeyCodes
from reconcile.linalg import ROUNDING, Array


class Comparison(NamedTuple):
    """Some periods in a row, and those of a year before, as positions in the calendar.

    Attributes
    ----------
    name, name_before : str
    positions : int array
    positions_before : int array or None
        None, if the history does not reach back so far.
    year : Period or None
        The year whose total it is, as far as the horizon goes.
    """

    name: str
    positions: Array
    name_before: str
    positions_before: Array | None
    year: Period | None = None


@dataclass(frozen=True)
class Overview:
    """One measure of what `forecast` has made. Its nodes are the history's, and a plan's new items.

    Attributes
    ----------
    outlook : Outlook
    calendar : Calendar
    intervals : list of Interval
    plan : Plan or None
    before_plan : array of shape (rows of the plan,), or None
        The statistical forecast of each.
    to_plans_end : Overview or None
        The same plan, met up to the end of a budget that ends after the horizon.
    parts : pair of Overview, or None
        A ratio's numerator and denominator. It is never summed, but is the quotient of their sums.
    """

    outlook: Outlook
    calendar: Calendar
    intervals: list[Interval]
    plan: Plan | None = None
    before_plan: Array | None = None
    to_plans_end: "Overview | None" = None
    parts: "tuple[Overview, Overview] | None" = None

    @property
    def history(self) -> SettledSales:
        return self.outlook.history

    @property
    def prediction(self) -> Prediction:
        return self.outlook.prediction

    @property
    def series(self) -> CrossSectionalHierarchy:
        return self.history.sales.series

    @property
    def keys(self) -> KeyCodes:
        assert self.series.labels.keys is not None
        return self.series.labels.keys

    @cached_property
    def labels(self) -> list[str]:
        """Each node's name, as in "NSW / Sydney"."""
        return series_labels(self.keys)

    @property
    def total(self) -> int:
        """The node of the grand total."""
        return int((self.keys.codes != NULL).sum(axis=0).argmin())

    def ahead(self, column: str = FORECAST) -> Array:
        """Return a column of the forecasts, with shape (nodes, periods of the horizon)."""
        by_node = self.prediction.columns[column].reshape(self.series.n_nodes, -1)
        return by_node[:, : len(self.calendar.ahead)]

    def actuals(self, positions: Array) -> Array:
        """Return past periods, with shape (nodes, positions). What is unknown is NaN."""
        if self.parts is not None:
            return quotient(*(part.actuals(positions) for part in self.parts))
        return known_actuals(self.history, positions)

    def sum_over(self, positions: Array, column: str = FORECAST) -> Array:
        """Add up the actuals, and then the forecasts, of some periods. This has shape (nodes,)."""
        if self.parts is not None and len(positions) > 1:
            return quotient(*(part.sum_over(positions, column) for part in self.parts))
        n_past = self.calendar.n_past
        past = positions[positions < n_past]
        steps = positions[positions >= n_past] - n_past
        if not len(past):
            return self.ahead(column)[:, steps].sum(axis=1)
        if not len(steps):
            return self.actuals(past).sum(axis=1)
        return sold_so_far(self.history, past) + self.ahead(column)[:, steps].sum(axis=1)

    def planned_figures(self) -> Array:
        """Return what each row of the plan came to. Of limits past the horizon, that is NaN."""
        plan = self.plan
        assert plan is not None
        assert self.before_plan is not None
        figures = plan.fixed_figures(self.before_plan)
        nodes = plan.nodes(self.history.sales)
        for period, rows in plan.rows_by_period().items():
            positions = plan.calendar.positions_of(period)
            if positions[-1] < len(self.calendar.dates):
                figures[rows] = self.sum_over(positions)[nodes[rows]]
        return figures

    @cached_property
    def coming(self) -> Comparison:
        """The horizon, or its first year, beside the actuals of a year before."""
        calendar = self.calendar
        positions = calendar.ahead
        before = calendar.year_before(positions)
        positions = positions[before < calendar.n_past]
        name = f"Next {counted(len(positions), calendar.unit).removeprefix('1 ')}"
        return Comparison(name, positions, "Actual a year before", self._a_year_before(positions))

    @cached_property
    def years(self) -> list[Comparison]:
        """Each calendar year that the horizon touches, with its actuals so far."""
        calendar = self.calendar
        years = filter(calendar.has_start_of, calendar.years_ahead())
        return [self._year_total(year) for year in years]

    @property
    def comparisons(self) -> list[Comparison]:
        """The `years`, after the `coming` periods unless those are one of them."""
        if any(np.array_equal(year.positions, self.coming.positions) for year in self.years):
            return self.years
        return [self.coming, *self.years]

    def growth(self, comparison: Comparison) -> Array:
        """Return each node's change on a year before, as a share; NaN where that is unknown."""
        if comparison.positions_before is None:
            return np.full(self.series.n_nodes, np.nan)
        before = self.sum_over(comparison.positions_before)
        return relative_change(before, self.sum_over(comparison.positions))

    def headline(self) -> str:
        """Say in a sentence where the total is heading."""
        coming = self.coming
        total = plain_number(self.sum_over(coming.positions)[self.total])
        text = f"The {self._top} for the {coming.name.lower()} is {total}"
        growth = self.growth(coming)[self.total]
        before = coming.positions_before
        if before is not None and np.isnan(self.sum_over(before)[self.total]):
            return f"{text}. Some actuals of a year before are unknown, so there is no comparison."
        if np.isnan(growth):
            return f"{text}."
        return f"{text}, {compared(growth)} a year before."

    def plan_headline(self) -> str:
        """Say what a plan did to the total, over the horizon and in any rest of a budget."""
        assert self.plan is not None
        horizon = self.calendar.ahead
        after_horizon = ""
        if self.to_plans_end is not None:
            calendar = self.to_plans_end.calendar
            later = calendar.ahead[len(horizon) :]
            if self.to_plans_end.is_changed_by_plan(later):
                after_horizon = (
                    f" After the horizon, the {self._top} for {calendar.describe(later)}, is "
                    f"{self.to_plans_end.total_against_statistical(later)}."
                )
        if not self.is_changed_by_plan(horizon) and not after_horizon:
            return "The plan changes nothing."
        plan = "the plan"  # Its figures may all be for other measures.
        if len(self.plan):
            plan += f"'s {counted(len(self.plan.row_of_cell), 'figure')}"
        return (
            f"With {plan}, the {self._top} over the horizon is "
            f"{self.total_against_statistical(horizon)}.{after_horizon}"
        )

    def is_changed_by_plan(self, positions: Array) -> bool:
        """Tell whether any series has moved in some future periods."""
        steps = positions - self.calendar.n_past
        before = self.ahead(STATISTICAL)[:, steps]
        return not np.allclose(before, self.ahead()[:, steps], rtol=ROUNDING, atol=0)

    def total_against_statistical(self, positions: Array) -> str:
        """Word the total of some periods, as in "90, 10.0% below the statistical 100"."""
        before = self.sum_over(positions, STATISTICAL)[self.total]
        after = self.sum_over(positions)[self.total]
        if before == 0:
            return plain_number(after)
        if abs(after) <= ROUNDING * abs(before):
            after = 0.0
        change = compared((after - before) / abs(before))
        return f"{plain_number(after)}, {change} the statistical {plain_number(before)}"

    @property
    def _top(self) -> str:
        if self.parts is None:
            return "total"
        return "overall ratio"

    def _year_total(self, year: Period) -> Comparison:
        calendar = self.calendar
        positions = calendar.positions_of(year)
        previous = Period("year", year.start.replace(year=year.start.year - 1))
        name_before = previous.name
        before = None
        if calendar.has_start_of(previous):
            before = calendar.positions_of(previous)
        # A year of 53 weeks would show a growth of 2% that is none.
        is_uneven = before is not None and len(before) != len(positions)
        if not calendar.has_end_of(year):
            name_before += f", same {calendar.unit}s"
            before = self._a_year_before(positions)
        elif is_uneven and calendar.straddles_months:
            name_before += f", same {counted(len(positions), calendar.unit)}"
            before = self._a_year_before(positions)
        if before is not None and before[-1] < calendar.n_past:
            name_before = f"Actual {name_before}"
        return Comparison(calendar.name_so_far(year), positions, name_before, before, year)

    def _a_year_before(self, positions: Array) -> Array | None:
        before = self.calendar.year_before(positions)
        if (before < 0).any():
            return None
        return before


def known_actuals(history: SettledSales, positions: Array) -> Array:
    """Return some periods, with shape (nodes, positions). Before a series begins, it is zero."""
    sales = history.sales
    bottom = np.where(history.is_zero[positions], 0.0, sales.bottom[positions])
    for series in np.flatnonzero(np.isnan(bottom).any(axis=0)):
        has_begun = np.logical_or.accumulate(~np.isnan(sales.bottom[:, series]))
        bottom[~has_begun[positions], series] = 0.0
    return sales.sum_up(bottom).T


def sold_so_far(history: SettledSales, positions: Array) -> Array:
    """Sum the actuals of a period that has begun, as a budget counts them: shape (nodes,)."""
    past = positions[positions < len(history.sales.dates)]
    if not len(past):
        return np.zeros(history.sales.series.n_nodes)
    sold = known_actuals(history, past).sum(axis=1)
    if not np.isnan(sold).any():
        return sold
    first = int(past[0])
    filled = np.nan_to_num(history.open_values(first)[first:])  # With the forecaster's stand-ins.
    return (filled + history.closed_sales(first)).sum(axis=0)


def relative_change(before: Array, after: Array) -> Array:
    """Return the change as a share of the size of `before`, and NaN where that is zero."""
    return (after - before) / np.where(before == 0, np.nan, np.abs(before))
