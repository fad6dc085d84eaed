"""Points out what a plan has done that its planner may not have meant."""

from typing import Any

import numpy as np
from scipy import sparse

from reconcile._messages import counted, listed, warn
from reconcile.cli._calendar import Calendar, Period
from reconcile.cli._wording import compared, percentage, plain_number
from reconcile.cli.files import Plan
from reconcile.cli.results import Overview, relative_change, sold_so_far
from reconcile.exceptions import AssumptionWarning, UnreliableWarning
from reconcile.forecasting import FORECAST, STATISTICAL, FittedModels
from reconcile.linalg import Array, Mask

_SLIP = 10  # A figure so many times its forecast, or so small a part of it, may be mistyped.
_FAR_REST = 2  # The same, for what a budget leaves after its actuals. It may be out of date.
# A series with no figure is pointed out if it moves by this share, and by so many times as much as
# any series that has one.
_LARGE_SIDE_EFFECT = 0.2
_BEYOND_TYPED_CHANGES = 2
_LARGE_UNSEEN_CHANGE = 0.2  # Of the forecast after the horizon, which no sheet shows.
_NEXT_TO_NOTHING = 0.01  # Of a forecast. A total of rounded figures leaves a little over.
_ROUNDING = 1e-9


def note_rest_after_horizon(plan: Plan, calendar: Calendar, to_plans_end: Overview | None) -> None:
    """Say what the figures for periods that end after the `calendar` leave for their rest.

    `to_plans_end` meets the plan over its own calendar. Without it, the note gives no amounts.
    """
    later = _positions_after_horizon(plan, calendar)
    rows = [row for row, period in enumerate(plan.periods) if period in later]
    if not rows:
        return
    horizon = len(plan.calendar.ahead)
    ending = f"The forecast ends with {calendar.name(-1)}; --horizon {horizon} shows it all."
    if to_plans_end is None:
        name = plan.period_name(rows[0])
        text = f"{plan.name} has a figure for all of {name}. {ending}"
        warn(AssumptionWarning(text, kind="plan_horizon", subject=name, horizon=horizon))
        return

    before = _sums_by_row(plan, to_plans_end, later, STATISTICAL)[rows]
    after = _sums_by_row(plan, to_plans_end, later, FORECAST)[rows]
    shares = relative_change(before, after)
    # Whoever types -30% means the rest to fall by 30% too.
    meant = plan.figures["change"].fillna(0).mask(_are_stops(plan), -1).to_numpy()[rows]
    is_far = np.abs(shares - meant) > _LARGE_UNSEEN_CHANGE
    named = int(np.lexsort([np.abs(after - before), is_far])[-1])
    row = rows[named]
    name = plan.period_name(row)
    left = plain_number(after[named])
    if abs(after[named]) <= _ROUNDING * abs(before[named]):
        left = "nothing"
    text = (
        f"{plan.name}: {plan.describe_rows([row])} is for all of {name}. That leaves {left} for "
        f"{plan.calendar.describe(later[plan.periods[row]])}, {_against(shares[named])} the "
        f"statistical {plain_number(before[named])}."
    )
    facts: dict[str, Any] = {"subject": name, "horizon": horizon, "change": float(shares[named])}
    if not is_far.any():
        warn(AssumptionWarning(f"{text} {ending}", kind="plan_horizon", **facts))
        return
    far_rows = np.array(rows)[is_far].tolist()
    text += f" Check it, and clear it if it only covers the periods up to {calendar.name(-1)}."
    if len(far_rows) > 1:
        text += f" The same goes for {len(far_rows) - 1:,} more."
    warn(UnreliableWarning(f"{text} {ending}", kind="plan_rest_far_off", rows=far_rows, **facts))


def _positions_after_horizon(plan: Plan, calendar: Calendar) -> dict[int | Period, Array]:
    """Return the rest of each of a plan's periods in which the horizon ends."""
    end = len(calendar.dates)
    later = {}
    for period in set(plan.periods):
        positions = plan.calendar.positions_of(period)
        if (positions < end).any() and (positions >= end).any():
            later[period] = positions[positions >= end]
    return later


def _sums_by_row(
    plan: Plan, overview: Overview, positions: dict[int | Period, Array], column: str
) -> Array:
    """Sum each row's series over the `positions` of its period. A row with none has NaN."""
    nodes = plan.nodes(overview.history.sales)
    sums = np.full(len(plan), np.nan)
    for period, rows in plan.rows_by_period().items():
        if period in positions:
            sums[rows] = overview.sum_over(positions[period], column)[nodes[rows]]
    return sums


def _against(share: float) -> str:
    """Word a relative change, which is unknown if it is one from zero."""
    if np.isfinite(share):
        return compared(share)
    return "against"


def warn_of_blank_cells(plan: Plan, overview: Overview, fitted: FittedModels) -> None:
    """Point out the large effects of a plan on cells that have no figure."""
    _warn_of_emptied(plan, overview)
    _warn_of_side_effect(plan, overview)
    _warn_of_rest_on_zero(plan, overview)
    _warn_of_reopened(plan, overview, fitted)


def warn_of_slips(
    plan: Plan, before: Array, overview: Overview, *, takes_percentages: bool = True
) -> None:
    """A zero too many, a figure in thousands, or 0.05 for 5% would otherwise pass unseen."""
    is_like_cut = (plan.figures[["fixed", "upper"]] < 0).any(axis=1).to_numpy() & (before > 0)
    if is_like_cut.any():
        _warn_of_cuts(plan, before, np.flatnonzero(is_like_cut), takes_percentages)
    figures = np.abs(plan.figures["fixed"].to_numpy())
    sizes = np.abs(before)
    is_far = _SLIP * figures < sizes
    nodes = plan.nodes(overview.history.sales)
    on_zero = np.flatnonzero((before == 0) & (figures > 0) & (nodes >= 0))
    if len(on_zero):
        lengths = [len(plan.calendar.positions_of(plan.periods[row])) for row in on_zero]
        sizes[on_zero] = _usual_levels(overview)[nodes[on_zero]] * lengths
    is_far |= figures > _SLIP * sizes
    # Among small counts, such ratios are usual.
    is_far &= (np.minimum(figures, sizes) > 0) & (np.maximum(figures, sizes) > _SLIP)
    is_far &= ~is_like_cut
    if is_far.any():
        rows = np.flatnonzero(is_far)
        expected = f"its forecast of {plain_number(before[rows[0]])}"
        if before[rows[0]] == 0:
            expected += f", and from its usual level of {plain_number(sizes[rows[0]])}"
        text = (
            f"{plan.name}: {plan.describe_rows(rows[:1])} is far from {expected}. Check its units."
        )
        if len(rows) > 1:
            text += f" The same goes for {len(rows) - 1:,} more."
        warn(UnreliableWarning(text, kind="plan_far_off", rows=rows.tolist()))
    _warn_of_far_rests(plan, before, overview, among=~is_far & ~is_like_cut)


def _warn_of_cuts(plan: Plan, before: Array, rows: Array, takes_percentages: bool) -> None:
    """Whoever types -10 on a positive forecast may mean 10 fewer."""
    row = rows[0]
    cut = -plan.figures[["fixed", "upper"]].iloc[row].min()
    advice = "For a cut, type the figure that is left"
    if cut <= before[row]:
        advice = f"For {plain_number(cut)} fewer, type {plain_number(before[row] - cut)}"
    advice += "."
    if takes_percentages:
        advice += " A cut can also be a percentage, such as -20%."
    text = (
        f"{plan.name}: {plan.describe_rows([row])} plans negative sales, and is no cut from its "
        f"forecast of {plain_number(before[row])}. {advice}"
    )
    if len(rows) > 1:
        text += f" The same goes for {len(rows) - 1:,} more."
    warn(UnreliableWarning(text, kind="plan_negative_figure", rows=rows.tolist()))


def _warn_of_far_rests(plan: Plan, before: Array, overview: Overview, among: Mask) -> None:
    """A budget near its year's forecast may still leave the last months far from theirs."""
    calendar = plan.calendar
    nodes = plan.nodes(overview.history.sales)
    positions = {period: calendar.positions_of(period) for period in set(plan.periods)}
    n_ahead = np.array([np.sum(positions[period] >= calendar.n_past) for period in plan.periods])
    has_begun = n_ahead < np.array([len(positions[period]) for period in plan.periods])
    # A percentage for such a period has its own note.
    is_judged = among & has_begun & (nodes >= 0) & plan.figures["change"].isna().to_numpy()
    if not is_judged.any():
        return
    sold = _sold_by_row(plan, overview)
    within_limits = np.fmin(np.fmax(before, plan.figures["lower"]), plan.figures["upper"])
    targets = plan.figures["fixed"].fillna(within_limits).to_numpy()
    rests = targets - sold
    expected = np.where(np.abs(before - sold) <= _ROUNDING * np.abs(sold), 0.0, before - sold)
    sizes = np.where(expected == 0, _usual_levels(overview)[nodes] * n_ahead, np.abs(expected))
    is_far = np.abs(rests) > _FAR_REST * sizes
    is_far |= _FAR_REST * np.abs(rests) < np.abs(expected)
    is_far &= is_judged & (sizes > 0) & (np.maximum(np.abs(rests), sizes) > _SLIP)
    # So has a rest that falls below zero.
    is_far &= (rests >= -_ROUNDING * np.abs(sold)) | (expected <= 0)
    if not is_far.any():
        return
    rows = np.flatnonzero(is_far)
    row = int(rows[np.abs(rests - expected)[rows].argmax()])
    ahead = positions[plan.periods[row]][-n_ahead[row] :]
    share = float(relative_change(expected, rests)[row])
    text = (
        f"{plan.name}: {plan.describe_rows([row])} includes the "
        f"{plain_number(sold[row], digits=6)} that were sold already. That leaves "
        f"{plain_number(rests[row])} for {calendar.describe(ahead)}, {_against(share)} the "
        f"statistical {plain_number(expected[row])}. Check that the budget still holds."
    )
    if len(rows) > 1:
        text += f" The same goes for {len(rows) - 1:,} more."
    warn(UnreliableWarning(text, kind="plan_begun_far_off", rows=rows.tolist(), change=share))


def _sold_by_row(plan: Plan, overview: Overview) -> Array:
    """Return the actuals that count towards each row of a plan."""
    nodes = plan.nodes(overview.history.sales)
    sold = np.zeros(len(plan))
    for period, rows in plan.rows_by_period().items():
        sold[rows] = sold_so_far(overview.history, plan.calendar.positions_of(period))[nodes[rows]]
    return np.where(nodes < 0, 0.0, sold)


def warn_of_negatives(plan: Plan, before: Array, overview: Overview) -> None:
    """Name a positive forecast that has gone below zero, unless a negative figure asks for that."""
    statistical = overview.ahead(STATISTICAL)
    planned = overview.ahead()
    is_turned = (statistical > 0) & (planned < -_ROUNDING * statistical)
    if not is_turned.any():
        return
    summing = abs(sparse.csr_array(overview.series.constraints.summing))
    is_negative = np.asarray((plan.figures["fixed"] < 0) | (plan.figures["upper"] < 0))
    is_asked = summing.T @ _typed_cells(plan, overview, among=is_negative).astype(float)
    is_turned &= summing @ is_asked == 0
    if not is_turned.any():
        return

    lowest = np.where(is_turned, planned, 0.0).argmin()
    node, step = divmod(int(lowest), planned.shape[1])
    label = overview.labels[node]
    count = int(is_turned.sum())
    text = (
        f"{plan.name}: {label!r} falls below zero in "
        f"{overview.calendar.name(overview.calendar.n_past + step)}, to "
        f"{plain_number(planned[node, step])} from the statistical "
        f"{plain_number(statistical[node, step])}."
    )
    if count > 1:
        text += f" In all, {count:,} forecasts turn negative."
    text += f" {_cause_of_negative(plan, before, overview, node, step)}"
    warn(UnreliableWarning(text, kind="plan_below_zero", subject=label, count=count))


def _cause_of_negative(plan: Plan, before: Array, overview: Overview, node: int, step: int) -> str:
    """Name the figures that bear on one forecast. Of these, a budget that is spent comes first."""
    summing = abs(sparse.csr_array(overview.series.constraints.summing))
    is_related = summing @ summing[[node]].toarray().ravel() > 0
    is_then = np.zeros(len(plan), dtype=bool)
    for period, rows in plan.rows_by_period().items():
        is_then[rows] = step in _steps_in(period, plan, overview.calendar)
    bears_on = is_then & is_related[plan.nodes(overview.history.sales)]
    sold = _sold_by_row(plan, overview)
    excess = sold - np.fmin(plan.fixed_figures(before), plan.figures["upper"].to_numpy())
    spent = np.flatnonzero(bears_on & (sold > 0) & (excess > 0))
    if len(spent):
        row = spent[excess[spent].argmax()]
        return (
            f"{plan.describe_rows([row])} is {plain_number(excess[row])} below the "
            f"{plain_number(sold[row], digits=6)} that were sold already. Raise or clear that "
            "budget, unless you expect such returns."
        )
    # Shared by past errors, a change reaches other branches and periods too.
    causes = np.flatnonzero(bears_on) if bears_on.any() else np.arange(len(plan))
    return f"That is what it takes to meet {plan.describe_rows(causes)}. Check those figures."


def _usual_levels(overview: Overview) -> Array:
    """Return each node's mean size over the past periods in which it sold, or 0 if it never did."""
    sizes = np.nan_to_num(np.abs(overview.actuals(np.arange(overview.calendar.n_past))))
    return sizes.sum(axis=1) / np.maximum(np.count_nonzero(sizes, axis=1), 1)


def _warn_of_emptied(plan: Plan, overview: Overview) -> None:
    """A sheet's own row of =SUM formulas fixes each total at what is typed above it, or at zero.

    So does a column of them, under a year, for the months that are typed beside it.
    """
    before = overview.ahead(STATISTICAL)
    is_emptied = (before > 0) & (np.abs(overview.ahead()) <= _NEXT_TO_NOTHING * before)
    is_emptied[~np.isin(np.arange(len(before)), overview.series.bottom)] = False
    calendar = overview.calendar
    is_one_cell = np.array([not isinstance(period, Period) for period in plan.periods], dtype=bool)
    is_emptied &= ~_typed_cells(plan, overview, among=is_one_cell)
    is_emptied[overview.series.bottom] &= ~_stopped_cells(plan, overview)
    if is_emptied.any():
        node, step = np.argwhere(is_emptied)[0]
        count = int(is_emptied.sum())
        left = "nothing"
        if (np.abs(overview.ahead()) > _ROUNDING * before)[is_emptied].any():
            left = "next to nothing"
        text = (
            f"{plan.name}: its totals leave {left} for {counted(count, 'blank cell')}, such as "
            f"{overview.labels[node]}, {calendar.name(calendar.n_past + step)}. If a total there "
            "only adds up the figures that were typed, clear it."
        )
        warn(UnreliableWarning(text, kind="plan_empties", count=count))


def _are_stops(plan: Plan) -> Mask:
    """Mark the rows of -100% or <=0. Unlike a plain 0, neither can be a sum of blank cells."""
    return np.asarray((plan.figures["change"] == -1) | (plan.figures["upper"] == 0))


def _stopped_cells(plan: Plan, overview: Overview) -> Array:
    """Mark what lies under a stop, with shape (bottom series, periods of the horizon)."""
    is_stopped = _typed_cells(plan, overview, among=_are_stops(plan))
    return abs(overview.series.constraints.summing).T @ is_stopped.astype(float) > 0


def _warn_of_side_effect(plan: Plan, overview: Overview) -> None:
    """Figures for a total and for most of its parts leave the whole difference to the rest."""
    is_typed = _typed_cells(plan, overview)
    series = overview.series
    pro_rata = _pro_rata_moves(overview, is_typed)
    found = []
    for period in plan.rows_by_period():
        steps = _steps_in(period, plan, overview.calendar)
        before = overview.ahead(STATISTICAL)[:, steps].sum(axis=1)
        after = overview.ahead()[:, steps].sum(axis=1)
        shares = np.nan_to_num(relative_change(before, after))
        has_figure = is_typed[:, steps].any(axis=1)
        typed = np.abs(shares[has_figure]).max(initial=0)
        is_far = np.abs(shares) > max(_LARGE_SIDE_EFFECT, _BEYOND_TYPED_CHANGES * typed)
        # A series that sells mostly in the month that rose most has only followed its total.
        is_far &= np.abs(after - before) > _BEYOND_TYPED_CHANGES * pro_rata[:, steps].sum(axis=1)
        # New items, which raise their sums, and series that are left nothing have their own notes.
        is_new = (before == 0) & (after != 0)
        is_far &= series.constraints.summing @ is_new[series.bottom].astype(float) == 0
        is_far &= np.abs(after) > _NEXT_TO_NOTHING * np.abs(before)
        if is_far.any():
            sizes = np.abs(after - before) * is_far
            node = int(sizes.argmax())
            found.append((sizes[node], node, steps, float(shares[node]), typed))
    if not found:
        return
    _, node, steps, share, typed = max(found, key=lambda effect: effect[0])
    label = overview.labels[node]
    periods = overview.calendar.describe(overview.calendar.n_past + steps)
    text = (
        f"{plan.name}: {label!r} has no figure, but ends up {compared(share)} its statistical "
        f"forecast over {periods}, to make up the totals. No series with a figure moves by more "
        f"than {percentage(typed)} there. Check the totals, or give it a figure or a limit."
    )
    warn(UnreliableWarning(text, kind="plan_side_effect", subject=label, change=share))


def _pro_rata_moves(overview: Overview, is_typed: Array) -> Array:
    """Return how far each cell moves, at most, by following a typed sum above it in its period."""
    before = overview.ahead(STATISTICAL)
    shares = np.abs(np.nan_to_num(relative_change(before, overview.ahead()))) * is_typed
    summing = abs(sparse.csr_array(overview.series.constraints.summing))
    largest = np.zeros((summing.shape[1], before.shape[1]))
    for node in np.flatnonzero(shares.any(axis=1)):
        parts = summing.indices[summing.indptr[node] : summing.indptr[node + 1]]
        largest[parts] = np.maximum(largest[parts], shares[node])
    return summing @ (largest * np.abs(before[overview.series.bottom]))


def _warn_of_rest_on_zero(plan: Plan, overview: Overview) -> None:
    """A forecast of zero has no share pro rata, so whatever it gets is the rest of a total."""
    bottom = overview.series.bottom
    is_zero = overview.ahead(STATISTICAL) == 0
    # A figure on a forecast of zero can only go to parts that are zero too.
    is_meant = (_typed_cells(plan, overview) & is_zero).astype(float)
    is_rest = is_zero[bottom] & (abs(overview.series.constraints.summing).T @ is_meant == 0)
    rests = np.abs(overview.ahead()[bottom]) * is_rest
    if not rests.any():
        return
    usual = _usual_levels(overview)[bottom]
    # New items and closed series have their own notes.
    rests[(usual == 0) | overview.history.is_closed_bottom] = 0
    rests[rests <= _LARGE_SIDE_EFFECT * usual[:, None]] = 0
    if not rests.any():
        return
    part, step = np.argwhere(rests == rests.max())[0]
    label = overview.labels[bottom[part]]
    rest = float(overview.ahead()[bottom[part], step])
    text = (
        f"{plan.name}: {label!r} has no figure and a forecast of 0 for "
        f"{overview.calendar.name(overview.calendar.n_past + step)}, but gets {plain_number(rest)} "
        f"to make up the totals. Its usual level is {plain_number(usual[part])}. Check the totals, "
        "or give it a figure or a limit."
    )
    change = float(rest / usual[part])
    warn(UnreliableWarning(text, kind="plan_side_effect", subject=label, change=change))


def _typed_cells(plan: Plan, overview: Overview, among: Mask | None = None) -> Array:
    """Mark what the plan's rows, or some, cover, with shape (nodes, periods of the horizon)."""
    is_typed = np.zeros(overview.ahead().shape, dtype=bool)
    nodes = plan.nodes(overview.history.sales)
    for period, rows in plan.rows_by_period().items():
        chosen = [row for row in rows if among is None or among[row]]
        is_typed[np.ix_(nodes[chosen], _steps_in(period, plan, overview.calendar))] = True
    return is_typed


def _steps_in(period: int | Period, plan: Plan, calendar: Calendar) -> Array:
    """Return the steps of the horizon that lie in one of a plan's periods."""
    return np.intersect1d(plan.calendar.positions_of(period), calendar.ahead) - calendar.n_past


def _warn_of_reopened(plan: Plan, overview: Overview, fitted: FittedModels) -> None:
    """A total whose other parts are all typed leaves its rest to a series that has closed."""
    history = fitted.history
    closed = overview.outlook.fitted_nodes[history.sales.series.bottom[history.is_closed_bottom]]
    untyped = np.setdiff1d(closed, plan.nodes(overview.history.sales))
    reopened = untyped[overview.ahead()[untyped].any(axis=1)]
    if len(reopened):
        labels = [overview.labels[node] for node in reopened]
        text = (
            f"{plan.name}: {listed(labels, 3)} has closed, but gets sales, since no other series "
            "is free to make up a total. Check that total."
        )
        warn(UnreliableWarning(text, kind="plan_reopens", subject=labels))


def warn_of_changes_to_begun_periods(plan: Plan, statistical: Overview, before: Array) -> None:
    """The actuals cannot change, so the last month of a year may take all of the year's +10%."""
    calendar = plan.calendar
    nodes = plan.nodes(statistical.history.sales)
    changed = np.flatnonzero(plan.figures["change"].fillna(0)).tolist()
    rows = [row for row in changed if calendar.positions_of(plan.periods[row])[0] < calendar.n_past]
    if not rows:
        return
    periods = [plan.periods[row] for row in rows]
    ahead = {
        period: np.intersect1d(calendar.positions_of(period), calendar.ahead)
        for period in set(periods)
    }
    sums = {period: statistical.sum_over(positions) for period, positions in ahead.items()}
    rests = np.array([sums[plan.periods[row]][nodes[row]] for row in rows])
    targets = plan.fixed_figures(before)[rows]
    planned_rests = rests + targets - before[rows]
    shares = relative_change(rests, planned_rests)
    largest = int(np.nan_to_num(np.abs(shares), nan=np.inf).argmax())

    comparison = _against(shares[largest])
    text = (
        f"{plan.name}: {plan.describe_rows([rows[largest]])} changes all of that period, with its "
        f"actuals so far, to {plain_number(targets[largest])}. That leaves "
        f"{plain_number(planned_rests[largest])} for {calendar.describe(ahead[periods[largest]])}, "
        f"{comparison} the statistical {plain_number(rests[largest])}. Such a target moves as "
        "actuals come in; to hold it, type the figure."
    )
    if len(rows) > 1:
        text += f" The same goes for {len(rows) - 1:,} more."
    warn(
        UnreliableWarning(text, kind="plan_change_begun", rows=rows, change=float(shares[largest]))
    )
