"""Forecasts each target so that the overrides and limits of every measure hold, a ratio's too."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reconcile._engine import CellLimits, certain_limits, limited_ratios, solve_measures
from reconcile._frames import label_texts
from reconcile._messages import listed, suggestion
from reconcile._reading import Ratio, numbers_of
from reconcile._typing import AnyFrame
from reconcile.exceptions import InfeasibleError, InputError
from reconcile.forecasting._options import FORECAST, MEASURE, STATISTICAL
from reconcile.forecasting._outlook import Ahead, NamedLimits, Outlook
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting._zero_cells import under_no_limit
from reconcile.forecasting.measures._held_intervals import LimitedRatio, with_denominators_spread
from reconcile.forecasting.measures._ranges import (
    predictions_within_ranges,
    with_bottom,
    within_ranges,
)
from reconcile.forecasting.measures._reading import for_each, measure_messages
from reconcile.forecasting.planning._cells import PlacedPlan
from reconcile.forecasting.planning._planned import Unplanned, at_cells, check_figures
from reconcile.hierarchy import encode
from reconcile.linalg import Array


def limits_by_measure(
    frame: AnyFrame, named: NamedLimits, measures: list[str], *, is_listed: bool
) -> dict[str, dict[str, Array]]:
    """Return the columns that are `named`, by measure and then by argument, with NaN for none.

    Unless the targets are listed, a column "measure" is the caller's own.
    """
    places = None
    if is_listed and MEASURE in frame.columns:
        places = measure_of_rows(frame, measures)
    limits: dict[str, dict[str, Array]] = {}
    for argument, names in named.items():
        for measure, values in _by_measure(frame, argument, names, measures, places).items():
            limits.setdefault(measure, {})[argument] = values
    return limits


def measure_of_rows(frame: AnyFrame, measures: list[str]) -> Array:
    """Return the place of each row's measure among `measures`, or −1."""
    codes, values = encode(frame.get_column(MEASURE))
    place_of_text = {text: place for place, text in enumerate(label_texts(measures))}
    return np.array([*(place_of_text.get(text, -1) for text in label_texts(values)), -1])[codes]


def require_measure(name: object, measures: list[str], where: str) -> None:
    if name not in measures:
        close = suggestion(str(name), map(str, measures))
        raise ValueError(f"{where} names {name!r}, but the measures are {listed(measures)}.{close}")


def _by_measure(
    frame: AnyFrame,
    argument: str,
    names: str | Mapping[str, str],
    measures: list[str],
    places: Array | None,
) -> dict[str, Array]:
    """Read one argument's columns. `places` has the measure of each row, if the table says it."""

    def numbers(name: str) -> Array:
        return numbers_of(frame, name, f"{argument}=", is_limit=True)

    if isinstance(names, Mapping):
        for measure in names:
            require_measure(measure, measures, f"{argument}=")
        by_measure = {measure: numbers(name) for measure, name in names.items()}
        if places is None:
            return by_measure
        return {
            measure: np.where((places < 0) | (places == measures.index(measure)), values, np.nan)
            for measure, values in by_measure.items()
        }
    values = numbers(names)
    if places is not None:
        _require_known(frame, np.flatnonzero(~np.isnan(values) & (places < 0)), names, measures)
        return {
            measure: np.where(places == place, values, np.nan)
            for place, measure in enumerate(measures)
        }
    if names in measures:
        return {names: values}
    if len(measures) == 1:
        return {measures[0]: values}
    raise ValueError(
        f"{argument}={names!r} may be for any of {listed(measures)}. Add a column {MEASURE!r} to "
        f"future, or pass {argument}={{{measures[-1]!r}: {names!r}}}."
    )


def _require_known(frame: AnyFrame, rows: Array, name: str, measures: list[str]) -> None:
    if len(rows):
        given = frame.get_column(MEASURE)[int(rows[0])]
        fault = f"Its {MEASURE!r} is {given!r}, and must be one of {listed(measures)}."
        text = f"Row {rows[0]} of future has a {name!r}. {fault}"
        raise InputError(text, kind="plan_measure", rows=rows.tolist(), fault=fault)


@dataclass(frozen=True)
class MeasuresAhead:
    """One request for forecasts of every measure. `is_listed` is as in `FittedMeasures`."""

    of_target: Mapping[str, Ahead]
    ratios: dict[str, Ratio]
    is_listed: bool

    @property
    def first(self) -> Ahead:
        """The first target's request, for what all have in common."""
        return next(iter(self.of_target.values()))

    def unplanned(self, n_periods: int) -> dict[str, Unplanned]:
        """Forecast with no limits, for a plan that ends `n_periods` after the history begins."""
        ahead = self.of_target
        schema = self.first.fitted.history.sales.schema
        if STATISTICAL in (*schema.keys, schema.time):
            raise ValueError(f"A plan needs the column {STATISTICAL!r} for itself. Rename yours.")
        n_steps = n_periods - self.first.lines[0].n_past
        before = for_each(
            ahead, lambda target: ahead[target].before_plan(n_steps), is_listed=self.is_listed
        )
        histories = {target: ahead[target].fitted.history for target in ahead}
        bottoms = {target: bottom for target, (_, bottom) in before.items()}
        bottoms = within_ranges(bottoms, self.ratios, histories, self.first.options)
        unplanned = {}
        for target, (reconciled, _) in before.items():
            history, bottom = histories[target], bottoms[target]
            ranged = with_bottom(reconciled, bottom, history.sales, self.first.options.intervals)
            unplanned[target] = Unplanned(history, reconciled, ranged, bottom)
        return unplanned

    def by_size(self, plan: PlacedPlan, unplanned: Mapping[str, Unplanned]) -> dict[str, Outlook]:
        """Meet each target's plan pro rata."""
        outlooks: dict[str, Outlook] = {}

        def solve(target: str, limits: CellLimits) -> Array:
            before = unplanned[target]
            grown = plan.grown.like(before.history)
            describe = partial(plan.describe_place, measure=target)
            try:
                with messages.about(target):
                    planned = before.meeting(plan.places_with(limits), grown, describe)
            except (InfeasibleError, InputError) as error:
                vars(error)["rows"] = plan.rows[plan.cells_at(error.cells, target)].tolist()
                raise
            prediction = before.changed_by(planned, grown, self.first.options.intervals)
            outlooks[target] = Outlook(
                grown.history, prediction, before.reconciled, grown.fitted_nodes, planned
            )
            return planned.sums

        with measure_messages(is_listed=self.is_listed) as messages:
            solve_measures(self.of_target, self.ratios, plan.limits, solve, plan.describe_place)
        return {target: outlooks[target] for target in self.of_target}

    def by_errors(
        self, plan: PlacedPlan, unplanned: Mapping[str, Unplanned] | None
    ) -> dict[str, Outlook]:
        """Reconcile each target within its limits. What is `unplanned` becomes a further column."""
        outlooks: dict[str, Outlook] = {}

        def solve(target: str, limits: CellLimits) -> Array:
            ahead = self.of_target[target]
            cells = plan.places_with(limits)
            describe = partial(plan.describe_place, measure=target)
            with messages.about(target):
                outlook = outlooks[target] = ahead.within(plan.by_slot(limits, ahead.lines))
                statistical = None
                if unplanned is not None:
                    statistical = unplanned[target].prediction
                check_figures(cells, outlook.prediction, statistical, outlook.history, describe)
            return at_cells(cells, outlook.prediction, FORECAST)

        with measure_messages(is_listed=self.is_listed) as messages:
            solve_measures(self.of_target, self.ratios, plan.limits, solve, plan.describe_place)
        predictions = {target: outlooks[target].prediction for target in self.of_target}
        if self.ratios:
            predictions = self._in_line_with_ratios(predictions, plan)
        for target, before in (unplanned or {}).items():
            columns = predictions[target].columns | {
                STATISTICAL: before.prediction.columns[FORECAST]
            }
            predictions[target] = replace(predictions[target], columns=columns)
        return {
            target: outlooks[target]._replace(prediction=prediction)
            for target, prediction in predictions.items()
        }

    def limits_of(self, measure: str, plan: PlacedPlan) -> dict[str, Array]:
        """Return a measure's own limits by kind, each with shape (nodes, slots)."""
        return plan.by_slot(plan.limits.get(measure, CellLimits()), self.first.lines)

    def _in_line_with_ratios(
        self, predictions: dict[str, Prediction], plan: PlacedPlan
    ) -> dict[str, Prediction]:
        """Keep free ratios in range, and give the numerators of limited ones their intervals."""
        first = self.first
        series = first.fitted.history.sales.series
        intervals = first.options.intervals
        limits = {measure: self.limits_of(measure, plan) for measure in plan.limits}
        every_limit = (values for of_measure in limits.values() for values in of_measure.values())
        is_free = under_no_limit(every_limit, series, first.lines)
        histories = {target: ahead.fitted.history for target, ahead in self.of_target.items()}
        ranged = predictions_within_ranges(
            predictions, self.ratios, histories, first.options, is_free
        )
        limited = {}
        if intervals:
            limited = limited_ratios(self.ratios, plan.limits)
        certain = certain_limits(self.of_target, self.ratios, plan.limits, plan.describe_place)
        # Denominators come first, since one may itself be the numerator of a ratio with limits.
        for target, of_target in certain.items():
            held_by = [
                LimitedRatio(limits[name], ranged[ratio.denominator])
                for name, ratio in limited.items()
                if ratio.numerator == target
            ]
            if held_by:
                own = plan.by_slot(of_target, first.lines)
                free = self.of_target[target].trial(first.lines, own)
                ranged[target] = with_denominators_spread(
                    ranged[target], free, held_by, own, series.constraints, intervals
                )
        return ranged
