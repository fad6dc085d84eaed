"""Words a plan that cannot be met by its file's own cells, and says how far apart they are."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from reconcile.cli._wording import plain_number
from reconcile.cli.files import Plan
from reconcile.cli.results import known_actuals, sold_so_far
from reconcile.exceptions import InfeasibleError
from reconcile.forecasting import SettledSales
from reconcile.linalg import Array

_MOST_DECIMALS = 6
_CRUMB = 1e-9  # Relative. A smaller difference is the error of the arithmetic.
_SUM_RULE = "A total is the sum of its parts"


class _Gap(NamedTuple):
    """The `size` by which figures fail to add up. If it `is_excess`, some parts are not named."""

    size: float
    is_excess: bool


class _Miss(NamedTuple):
    """A `cell` that has passed, what was `sold` there, and its `surplus` over the figure."""

    cell: int
    sold: float
    surplus: float


def conflict_error(
    plan: Plan, rows: list[int], figures: Array, history: SettledSales, *, needs_negative: bool
) -> InfeasibleError:
    """Name the cells of some rows, and the rules that a reader of the sheet cannot see.

    `figures` has what each row of the plan fixes, or NaN. `history` has the plan's new items too.
    The rows could hold with forecasts below zero if the conflict `needs_negative`.
    """
    text = f"{plan.name}: these figures cannot all hold: {plan.describe_rows(rows)}."
    if len(plan.cells_of(rows)) == 1:
        text = f"{plan.name}: this figure cannot be met: {plan.describe_rows(rows)}."
    sold = _sold_in(plan, rows, history)
    begun = np.flatnonzero(sold)
    if len(begun):
        period = plan.period_name(rows[begun[0]])
        amount = plain_number(sold[begun[0]], digits=6)
        text += f" Its {period} includes the {amount} that were sold already."
    gap = _gap(plan, rows, figures[rows], history)
    cause = _passed_cause(plan, rows, figures[rows], history, gap)
    if not cause and gap is not None:
        cause = _gap_cause(gap, figures[rows])
    if not cause:
        cause = _broken_rule(rows, needs_negative=needs_negative)
    return InfeasibleError(f"{text} {cause}", kind="plan_conflict", rows=rows)


def _sold_in(plan: Plan, rows: list[int], history: SettledSales) -> Array:
    """Return the actuals that count towards each of some rows."""
    nodes = plan.nodes(history.sales)
    by_period = {
        period: sold_so_far(history, plan.calendar.positions_of(period))
        for period in {plan.periods[row] for row in rows}
    }
    return np.array([by_period[plan.periods[row]][nodes[row]] for row in rows])


def _broken_rule(rows: list[int], *, needs_negative: bool) -> str:
    """Name the rule behind a conflict that has no single gap."""
    advice = "Change or clear a cell."
    if len(rows) > 1 and needs_negative:
        return f"{_SUM_RULE}, and these figures would leave a part below zero. {advice}"
    if len(rows) > 1:
        return f"{_SUM_RULE}. {advice}"
    if not needs_negative:
        return f"No number lies within its limits. {advice}"
    return (
        "It needs a forecast below zero, and its series is kept at or above zero unless you pass "
        f"--allow-negative. {advice} A cut is typed as a percentage, such as -20%."
    )


def _passed_cause(
    plan: Plan, rows: list[int], figures: Array, history: SettledSales, gap: _Gap | None
) -> str:
    """Blame the periods that have passed, if the figures would hold had those gone to plan."""
    if gap is None:
        return ""
    misses = [_misses_within(plan, row, history) for row in rows]
    surpluses = np.array([sum(miss.surplus for miss in of_row) for of_row in misses])
    if not surpluses.any():
        return ""
    as_planned = _gap(plan, rows, figures + surpluses, history)
    rest = 0.0 if as_planned is None else as_planned.size
    if rest > _most_rounding(figures) + _CRUMB * gap.size or rest >= (1 - _CRUMB) * gap.size:
        return ""
    distinct = {miss for of_row in misses for miss in of_row}
    largest = max(distinct, key=lambda miss: (abs(miss.surplus), -miss.cell))
    text = (
        f"{plan.describe_left_out(largest.cell)} has passed, and its actuals are "
        f"{plain_number(largest.sold, digits=6)}."
    )
    if len(distinct) > 1:
        text += f" The actuals differ from {len(distinct) - 1:,} more of the plan's figures too."
    return (
        f"{text} So the figures that remain miss the budget by {plain_number(gap.size)}. To keep "
        f"the budget, change or clear the figure of a remaining {plan.calendar.unit}. To keep "
        "those figures, change the budget."
    )


def _misses_within(plan: Plan, row: int, history: SettledSales) -> list[_Miss]:
    """Return the passed figures within a row that the actuals missed, counting no sale twice."""
    calendar = plan.calendar
    positions = calendar.positions_of(plan.periods[row])
    past = positions[positions < calendar.n_past]
    if not len(past):
        return []
    _, periods, figures = plan.left_out
    nodes = plan.left_out_nodes(history.sales)
    parts = sparse.csr_array(history.sales.series.constraints.summing)
    actuals = known_actuals(history, np.arange(calendar.n_past)).T
    is_open = np.zeros((calendar.n_past, parts.shape[1]), dtype=bool)
    is_open[np.ix_(past, parts[[plan.nodes(history.sales)[row]]].indices)] = True
    cells = np.flatnonzero((nodes >= 0) & ~np.isnan(figures))
    spans = {cell: calendar.positions_of(periods[cell]) for cell in cells.tolist()}
    n_parts = np.diff(parts.indptr)[nodes]
    misses = []
    for cell in sorted(spans, key=lambda cell: -n_parts[cell] * len(spans[cell])):
        covered = np.ix_(spans[cell], parts[[nodes[cell]]].indices)
        if len(spans[cell]) and np.isin(spans[cell], past).all() and is_open[covered].all():
            is_open[covered] = False
            sold = actuals[spans[cell], nodes[cell]].sum()
            if abs(sold - figures[cell]) > _CRUMB * abs(sold):
                misses.append(_Miss(cell, sold, sold - figures[cell]))
    return misses


def _gap_cause(gap: _Gap, figures: Array) -> str:
    size = plain_number(gap.size)
    missed = f"{_SUM_RULE}, but these figures miss that by {size}."
    if gap.size <= _most_rounding(figures):
        return (
            f"{missed} So small a gap is probably rounding. Clear the totals and keep their parts, "
            "or paste the figures unrounded."
        )
    if gap.is_excess:
        return (
            f"The parts exceed their total by {size}, which would leave the rest of it below zero. "
            "Change or clear a cell."
        )
    return f"{missed} Change or clear a cell."


def _gap(plan: Plan, rows: list[int], figures: Array, history: SettledSales) -> _Gap | None:
    """Measure a conflict of two sums of the same cells, or of a total and some of its parts."""
    nodes = plan.nodes(history.sales)[rows]
    if len(rows) < 2:
        return None
    calendar = plan.calendar
    periods = np.zeros((len(rows), len(calendar.dates)), dtype=bool)
    for place, row in enumerate(rows):
        periods[place, calendar.positions_of(plan.periods[row])] = True
    is_ahead = periods[:, calendar.n_past :]
    to_come = figures - _sold_in(plan, rows, history)
    if np.isnan(to_come).any():
        return None

    # For each pair of rows, count the cells of a bottom series and a period that both cover.
    parts = sparse.csr_array(history.sales.series.constraints.summing)[nodes].astype(float)
    shared = (parts @ parts.T).toarray() * (is_ahead.astype(float) @ is_ahead.T)
    identities = linalg.null_space(shared)
    if identities.shape[1] == 1:
        signs = np.sign(identities[:, 0])
        if not (shared @ signs).any():
            return _Gap(abs(signs @ to_come), is_excess=False)
    sizes = shared.diagonal()
    is_total = np.arange(len(rows)) == sizes.argmax()
    are_within = (shared[is_total] == sizes).all()
    are_apart = shared[np.ix_(~is_total, ~is_total)].sum() == sizes[~is_total].sum()
    excess = to_come[~is_total].sum() - to_come[is_total].sum()
    if are_within and are_apart and excess > 0:
        return _Gap(excess, is_excess=True)
    return None


def _most_rounding(figures: Array) -> float:
    """Return the largest gap that rounding to the figures' own decimals can have made."""
    for decimals in range(_MOST_DECIMALS + 1):
        if (figures.round(decimals) == figures).all():
            # The extra hundredth allows for the error of the subtraction.
            return 0.51 * len(figures) / 10.0**decimals
    return 0.0
