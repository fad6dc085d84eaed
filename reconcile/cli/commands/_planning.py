"""Forecasts every measure, meets the plans that were read from a file, and says what they moved."""

from dataclasses import replace

import numpy as np
import pandas as pd

from reconcile._engine.plans import LIMITS, PlanCells
from reconcile._messages import add_context, warn
from reconcile._reading import quotient
from reconcile._reading.time import Calendar, Period
from reconcile.cli._wording import plain_number
from reconcile.cli.files import Plan
from reconcile.cli.results import Overview
from reconcile.exceptions import AssumptionWarning, InfeasibleError
from reconcile.forecasting import (
    FORECAST,
    STATISTICAL,
    Ahead,
    FittedMeasures,
    FittedModels,
    ForecastOptions,
    MeasuresAhead,
    Outlooks,
    PlacedPlan,
    Unplanned,
    look_ahead_with_plan,
    with_planned_series,
)
from reconcile.hierarchy import encode_keys
from reconcile.linalg import ROUNDING, Array

_MOST_MOVES = 3


def overviews_of(
    fitted: FittedMeasures,
    calendar: Calendar,
    options: ForecastOptions,
    plans: dict[str, Plan],
    spread: str,
) -> dict[str, Overview]:
    """Forecast each target and each ratio to the end of a calendar.

    `plans` are by measure, and may be none. `spread` is "size" or "errors".
    """
    horizon = len(calendar.ahead)
    ratios = fitted.names.ratios
    if not plans:
        outlooks = fitted.look_ahead(horizon, options)
        return _overviews(outlooks, calendar, options)

    for measure, plan in plans.items():
        if measure in ratios:
            _refuse_changes_to_ratio(plan)
        if spread == "errors":
            _require_forecast_cells(plan, fitted.first, calendar, options)
    ahead = fitted.for_each(
        lambda target: Ahead.of(fitted.of_target[target], horizon, options.of(target))
    )
    measures = MeasuresAhead(ahead, ratios, fitted.is_listed)
    longest = max(
        (plan.calendar for plan in plans.values()), key=lambda calendar: len(calendar.dates)
    )
    outlooks, before = _met(measures, measures.unplanned(len(longest.dates)), plans, spread)

    overviews = _overviews(outlooks, calendar, options)
    to_plans_end = {}
    if spread == "size" and len(longest.dates) > len(calendar.dates):
        to_plans_end = _overviews(outlooks.to_plans_end(options), longest, options)
    for target in fitted.of_target:
        overview = to_plans_end.get(target, overviews[target])
        _note_largest_moves(overview, plans, target, calendar, is_listed=fitted.is_listed)
    return {
        measure: replace(
            overview,
            plan=plans.get(measure),
            before_plan=before.get(measure),
            to_plans_end=to_plans_end.get(measure),
        )
        for measure, overview in overviews.items()
    }


def _overviews(
    outlooks: Outlooks, calendar: Calendar, options: ForecastOptions
) -> dict[str, Overview]:
    overviews = {
        target: Overview(outlook, calendar, options.intervals)
        for target, outlook in outlooks.of_target.items()
    }
    for name, (numerator, denominator) in outlooks.ratios.items():
        outlook = outlooks.of_target[numerator]._replace(prediction=outlooks.predictions[name])
        parts = (overviews[numerator], overviews[denominator])
        overviews[name] = Overview(outlook, calendar, options.intervals, parts=parts)
    return overviews


def _met(
    measures: MeasuresAhead, unplanned: dict[str, Unplanned], plans: dict[str, Plan], spread: str
) -> tuple[Outlooks, dict[str, Array]]:
    """Meet the plans. Also return the statistical forecast of each one's rows.

    Where a total cannot be met without them, the plans' spare items take part.
    """
    as_read = plans
    while True:
        placed, before = _placed(measures, unplanned, plans)
        try:
            outlooks = look_ahead_with_plan(measures, placed, spread, unplanned)
            break
        except InfeasibleError as error:
            if error.kind != "plan_conflict":
                raise
            is_blamed = np.isin(placed.rows, error.rows)
            wider = {
                measure: plan.with_items_for(is_blamed[placed.measures == measure])
                for measure, plan in plans.items()
            }
            if all(wider[measure] is plans[measure] for measure in plans):
                _add_advice(error, next(iter(plans.values())).name)
                raise
            plans = wider
    for measure, plan in plans.items():
        plan.note_items_freed_since(as_read[measure])
    return outlooks, before


def _placed(
    measures: MeasuresAhead, unplanned: dict[str, Unplanned], plans: dict[str, Plan]
) -> tuple[PlacedPlan, dict[str, Array]]:
    """Give the plans' rows a cell each. Also return their statistical forecasts, by measure."""
    rows = [(measure, row) for measure, plan in plans.items() for row in range(len(plan))]
    measure_of_cell = np.array([measure for measure, _ in rows], dtype=object)
    history = measures.first.fitted.history
    # The free items come last. They have no cell, and only join the history.
    tables = [plan.keys for plan in plans.values()] + [plan.free_items for plan in plans.values()]
    names = history.sales.schema.keys
    keys = pd.DataFrame(np.vstack([table[names].to_numpy(object) for table in tables]), None, names)
    lines = np.hstack([table.index.to_numpy(np.intp) for table in tables])
    file = next(iter(plans.values())).name
    grown, nodes = with_planned_series(
        history, encode_keys(dict(keys.items()), names), lines, lambda line: f"{file}, line {line}"
    )

    cells = []
    before = {}
    for measure, plan in plans.items():
        own_nodes = nodes[: len(rows)][measure_of_cell == measure]
        start, stop = plan.spans
        of_measure = PlanCells.of(
            own_nodes, start, stop, {kind: plan.figure(kind) for kind in LIMITS}
        )
        if measure in measures.ratios:
            parts = (unplanned[part].at(of_measure, grown) for part in measures.ratios[measure])
            before[measure] = quotient(*parts)
        else:
            before[measure] = unplanned[measure].at(of_measure, grown)
            _refuse_changes_to_zero(plan, before[measure])
        cells.append(of_measure._replace(fixed=plan.fixed_figures(before[measure])))

    def describe(cell: int) -> str:
        measure, row = rows[cell]
        return plans[measure].describe_rows([row])

    numbers = np.arange(len(rows))
    return PlacedPlan(PlanCells.joined(cells), measure_of_cell, numbers, grown, describe), before


def _add_advice(conflict: InfeasibleError, file: str) -> None:
    add_context(conflict, before=f"{file}: ")
    if conflict.needs_negative and len(conflict.cells) == 1:
        add_context(
            conflict,
            after=" A cut is typed as a percentage, such as -20%. --allow-negative lets a series "
            "go below zero.",
        )


def _refuse_changes_to_zero(plan: Plan, before: Array) -> None:
    change = plan.figure("change")
    asks_for_zero = (change == 0) | (change == -1)
    is_idle = ~np.isnan(change) & ~asks_for_zero & (before == 0)
    if is_idle.any():
        raise ValueError(
            f"{plan.name}: a percentage changes nothing where the forecast is zero: "
            f"{plan.describe_rows(np.flatnonzero(is_idle))}. Type the figure itself."
        )


def _refuse_changes_to_ratio(plan: Plan) -> None:
    """For a rate, 5% may be the figure itself, or a change to it."""
    changes = np.flatnonzero(~np.isnan(plan.figure("change")))
    if len(changes):
        raise ValueError(
            f"{plan.name}: a ratio takes figures, not percentages: {plan.describe_rows(changes)}."
        )


def _require_forecast_cells(
    plan: Plan, fitted: FittedModels, calendar: Calendar, options: ForecastOptions
) -> None:
    """Only a series and a period that were forecast have past errors to share a change by."""
    is_new = plan.nodes(fitted.history.sales) < 0
    for row, period in enumerate(plan.periods):
        if isinstance(period, Period):
            is_forecast = period.grain in options.grain_labels and calendar.has_end_of(period)
        else:
            is_forecast = period < len(calendar.dates)
        if is_new[row] or not is_forecast:
            raise ValueError(
                f"{plan.name}: --spread errors needs a forecast of each planned cell, and there is "
                f"none of {plan.describe_rows([row])}. Leave --spread out; or, for a longer "
                "period, name it in --grains and let --horizon reach its end."
            )


def _note_largest_moves(
    overview: Overview, plans: dict[str, Plan], target: str, horizon: Calendar, *, is_listed: bool
) -> None:
    """List what the plans have done to a target, above all where no figure shows it.

    The `overview` reaches the plans' end, which may come after that of the `horizon`.
    """
    plan = plans.get(target)
    edges = np.hstack([np.ravel(any_plan.spans) for any_plan in plans.values()])
    moves = _largest_moves(overview, plan, np.append(edges, len(horizon.dates)))
    if not moves:
        return
    file = next(iter(plans.values())).name
    of_target = f" of {target!r}" if is_listed else ""
    text = f"{file}: the largest moves{of_target} are {'; '.join(moves)}."
    if plan is not None:
        text += _largest_rest(overview, plan, horizon.n_past, "the sales so far")
        text += _largest_rest(overview, plan, len(horizon.dates), "the horizon")
    if len(overview.calendar.dates) > len(horizon.dates):
        text += (
            f" The forecast ends with {horizon.name(-1)}; --horizon "
            f"{len(overview.calendar.ahead)} shows it all."
        )
    warn(AssumptionWarning(text, kind="plan_moves", subject=target, file=file))


def _largest_moves(overview: Overview, plan: Plan | None, edges: Array) -> list[str]:
    """Word a few bottom series' largest move between two `edges`. Typed ones come last."""
    calendar = overview.calendar
    edges = np.union1d(edges[edges > calendar.n_past], [calendar.n_past, len(calendar.dates)])
    bottom = overview.series.bottom
    before, after = (
        np.add.reduceat(overview.ahead(column)[bottom], edges[:-1] - calendar.n_past, axis=1)
        for column in (STATISTICAL, FORECAST)
    )
    is_typed = np.zeros((overview.series.n_nodes, len(edges) - 1), dtype=bool)
    if plan is not None:
        first, last = np.searchsorted(edges, plan.spans)
        is_one_stretch = (plan.spans[0] >= calendar.n_past) & (last == first + 1)
        is_typed[plan.nodes(overview.history.sales)[is_one_stretch], first[is_one_stretch]] = True

    sizes = _sizes_of_moves(before, after).ravel()
    moved = np.flatnonzero(sizes)
    ranked = moved[np.lexsort([-sizes[moved], is_typed[bottom].ravel()[moved]])]
    is_repeat = pd.Index(ranked // before.shape[1]).duplicated()
    largest = ranked[~is_repeat][:_MOST_MOVES]
    moves = []
    for series, stretch in zip(*np.unravel_index(largest, before.shape), strict=True):
        periods = _periods(calendar, edges[stretch], edges[stretch + 1])
        move = _from_to(before[series, stretch], after[series, stretch])
        moves.append(f"{overview.labels[bottom[series]]} in {periods}, {move}")
    return moves


def _largest_rest(overview: Overview, plan: Plan, edge: int, what_ends: str) -> str:
    """Of the budgets that go on past an `edge`, word the one that moves its rest most."""
    start, stop = plan.spans
    rows = np.flatnonzero((start < edge) & (edge < stop))
    if not len(rows):
        return ""
    nodes = plan.nodes(overview.history.sales)[rows]
    periods = overview.calendar.ahead
    is_rest = (edge <= periods) & (periods < stop[rows, None])
    before, after = (
        (overview.ahead(column)[nodes] * is_rest).sum(axis=1) for column in (STATISTICAL, FORECAST)
    )
    most = _sizes_of_moves(before, after).argmax()
    return (
        f" After {what_ends}, {plan.describe_rows([rows[most]])} takes "
        f"{_periods(overview.calendar, edge, stop[rows[most]])} "
        f"{_from_to(before[most], after[most])}."
    )


def _sizes_of_moves(before: Array, after: Array) -> Array:
    """Weigh each change by its share, so that a small series that is emptied can come first."""
    changes = np.abs(after - before)
    sizes = np.fmax(np.abs(before), np.abs(after))
    return np.divide(changes**2, sizes, out=np.zeros(sizes.shape), where=changes > ROUNDING * sizes)


def _periods(calendar: Calendar, start: int, stop: int) -> str:
    if stop == start + 1:
        return calendar.name(start)
    return f"{calendar.name(start)} to {calendar.name(stop - 1)}"


def _from_to(before: float, after: float) -> str:
    if abs(after) <= ROUNDING * abs(before):
        after = 0.0
    text = f"from {plain_number(before)} to {plain_number(after)}"
    if before == 0:
        return text
    return f"{text} ({(after - before) / abs(before):+.1%})"
