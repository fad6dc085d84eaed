"""The one way from fitted models and a plan to the forecasts of every measure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._engine import reconciled_ratio
from reconcile._reading import Interval, Ratio, from_the_bottom_up, quotient
from reconcile.forecasting._lookup import SeriesName, row_position
from reconcile.forecasting._options import FORECAST, MEASURE, ForecastOptions
from reconcile.forecasting._outlook import Ahead, NamedLimits, Outlook
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.measures._held_intervals import LimitedRatio, with_limits_of_sums
from reconcile.forecasting.measures._quotients import (
    Part,
    is_share,
    ratio_columns,
    within_whole,
    without_rounding,
)
from reconcile.forecasting.measures._solving import (
    MeasuresAhead,
    limits_by_measure,
    require_measure,
)
from reconcile.forecasting.planning._cells import PlacedPlan, plan_of_rows
from reconcile.forecasting.planning._planned import Unplanned
from reconcile.linalg import Array


class Outlooks(NamedTuple):
    """The forecasts of all measures, whose rows are alike.

    Attributes
    ----------
    of_target : dict of Outlook
    predictions : dict of Prediction
        For each target, and then each ratio. Only a ratio's `columns` are its own.
    ratios : dict of Ratio
    """

    of_target: dict[str, Outlook]
    predictions: dict[str, Prediction]
    ratios: dict[str, Ratio]

    @property
    def sales(self) -> Sales:
        """A history with the series of the rows."""
        return next(iter(self.of_target.values())).history.sales

    def to_plans_end(self, options: ForecastOptions) -> "Outlooks":
        """Apply `Outlook.to_plans_end` to every measure."""
        of_target = {
            name: outlook.to_plans_end(options) for name, outlook in self.of_target.items()
        }
        predictions = {target: outlook.prediction for target, outlook in of_target.items()}
        for name, ratio in self.ratios.items():
            tops, bottoms = (predictions[part].columns for part in ratio)
            columns = {column: quotient(tops[column], bottoms[column]) for column in tops}
            predictions[name] = replace(predictions[ratio.numerator], columns=columns)
        return Outlooks(of_target, predictions, self.ratios)

    def explain(
        self, measure: str | None, series: SeriesName, time: object, grain: str | None
    ) -> pd.DataFrame:
        """Explain one measure's row, or with None that of each, under a column `measure`."""
        if measure is not None:
            require_measure(measure, list(self.predictions), "measure=")
            return self._causes(measure, series, time, grain)
        rows = [
            (name, cause, change)
            for name in self.predictions
            for cause, change in self._causes(name, series, time, grain).to_numpy()
        ]
        return pd.DataFrame(rows, columns=[MEASURE, "cause", "change"])

    def _causes(
        self, measure: str, series: SeriesName, time: object, grain: str | None
    ) -> pd.DataFrame:
        """Say why one row differs from its base. A ratio's causes are its two measures."""
        if measure in self.of_target:
            return self.of_target[measure].explain(series, time, grain)
        ratio = self.ratios[measure]
        prediction = self.predictions[measure]
        row = row_position(self.sales, prediction.lines, series, time, grain)
        tops, bottoms = (self.predictions[part].columns for part in ratio)
        halfway = quotient(tops["base"], bottoms[FORECAST])[row]
        changes = [
            prediction.columns[FORECAST][row] - halfway,
            halfway - prediction.columns["base"][row],
        ]
        return pd.DataFrame({"cause": list(ratio), "change": changes})


def look_ahead_at_measures(
    of_target: Mapping[str, Ahead],
    ratios: dict[str, Ratio],
    named: NamedLimits,
    spread: str,
    *,
    is_listed: bool,
) -> Outlooks:
    """Forecast every measure, within the limits in the columns of `future` that are `named`."""
    measures = MeasuresAhead(of_target, ratios, is_listed)
    first = measures.first
    history = first.fitted.history
    by_measure = {}
    if first.given is not None:
        names = [*of_target, *ratios]
        by_measure = limits_by_measure(first.given.frame, named, names, is_listed=is_listed)
    if first.given is None or not by_measure:
        return look_ahead_with_plan(measures, PlacedPlan.blank(history), "errors")
    placed = first.given.placed(by_measure, first.lines[0].label)
    return look_ahead_with_plan(
        measures, plan_of_rows(placed, history, first.lines, spread), spread
    )


def look_ahead_with_plan(
    measures: MeasuresAhead,
    plan: PlacedPlan,
    spread: str,
    unplanned: Mapping[str, Unplanned] | None = None,
) -> Outlooks:
    """Forecast every measure so that it meets a plan, from any forecasts that are `unplanned`."""
    ahead = measures.of_target
    ratios = measures.ratios
    if spread == "errors":
        as_solved = measures.by_errors(plan, unplanned)
    else:
        unplanned = unplanned or measures.unplanned(plan.cells.stop.max(initial=0))
        as_solved = measures.by_size(plan, unplanned)
    of_target = dict(as_solved)
    for name in from_the_bottom_up(ratios):
        top, bottom = ratios[name]
        if is_share(ahead[top].fitted.history, ahead[bottom].fitted.history):
            part, whole = of_target[top].prediction, of_target[bottom].prediction
            part = within_whole(part, whole, ahead[top].options.intervals)
            of_target[top] = of_target[top]._replace(prediction=part)
    predictions = {target: outlook.prediction for target, outlook in of_target.items()}
    for name, ratio in ratios.items():
        numerator, denominator = (
            Part(predictions[part], ahead[part].fitted.history) for part in ratio
        )
        intervals = ahead[ratio.numerator].options.intervals
        of_denominator = measures.limits_of(ratio.denominator, plan)
        if spread == "errors" and intervals and _has_bounds(of_denominator):
            uncut = _with_uncut_intervals(
                denominator.prediction, ahead[ratio.denominator], of_denominator
            )
            denominator = denominator._replace(prediction=uncut)
            if is_share(numerator.history, denominator.history):
                part = within_whole(as_solved[ratio.numerator].prediction, uncut, intervals)
                numerator = numerator._replace(prediction=part)
        outlook = of_target[ratio.numerator]
        fitted_node = pd.Index(outlook.fitted_nodes).get_indexer(outlook.prediction.rows.series)
        quotients = ratio_columns(numerator, denominator, intervals, fitted_node)
        limits = measures.limits_of(name, plan)
        if spread == "errors" and intervals and limits:
            given = LimitedRatio(limits, as_solved[ratio.denominator].prediction)
            limits = with_limits_of_sums(given, outlook.history.sales.series.constraints)
        own_limits = {kind: values.ravel() for kind, values in limits.items()}
        quotients[FORECAST] = reconciled_ratio(
            name,
            numerator.prediction.columns[FORECAST],
            denominator.prediction.columns[FORECAST],
            own_limits.get("fixed"),
            outlook.prediction.rows.text,
        )
        if is_share(numerator.history, denominator.history):
            quotients[FORECAST] = without_rounding(quotients[FORECAST])
        _fit_intervals(quotients, intervals, own_limits if spread == "errors" else {})
        predictions[name] = replace(outlook.prediction, columns=quotients)
    return Outlooks(of_target, predictions, ratios)


def _has_bounds(limits: Mapping[str, Array]) -> bool:
    return any(np.isfinite(limits[side]).any() for side in ("lower", "upper") if side in limits)


def _with_uncut_intervals(
    denominator: Prediction, ahead: Ahead, limits: Mapping[str, Array]
) -> Prediction:
    """Give a denominator the widths that it has without its lower and upper `limits`.

    Those say nothing of the ratio, and the errors that cancel in it were measured without them.
    """
    overrides = {"fixed": limits["fixed"]} if "fixed" in limits else {}
    free = ahead.trial(ahead.lines, overrides).columns
    columns = dict(denominator.columns)
    for interval in ahead.options.intervals:
        for end in interval.ends:
            moved = columns[FORECAST] + free[end] - free[FORECAST]
            columns[end] = np.maximum(moved, np.minimum(columns[end], 0.0))
    return replace(denominator, columns=columns)


def _fit_intervals(
    columns: dict[str, Array], intervals: list[Interval], limits: Mapping[str, Array]
) -> None:
    """Keep a ratio's intervals within its limits, as a target's are, and around its forecast."""
    fixed = limits.get("fixed", np.nan)
    least = np.fmax(np.fmax(fixed, limits.get("lower", np.nan)), -np.inf)
    most = np.fmin(np.fmin(fixed, limits.get("upper", np.nan)), np.inf)
    forecast = columns[FORECAST]
    for interval in intervals:
        lower, upper = (np.clip(columns[end], least, most) for end in interval.ends)
        columns[interval.lower] = np.minimum(lower, forecast)
        columns[interval.upper] = np.maximum(upper, forecast)
