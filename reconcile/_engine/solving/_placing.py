"""The one placing of a plan: its cells and the reconciler's own limits are met, and checked."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from reconcile._engine._surprise import _LEAST_FACTOR_AHEAD, _rounded, find_surprise
from reconcile._engine.learning._by_grain import WindowReconciler
from reconcile._engine.plans import (
    PlanCells,
    Planned,
    Statistical,
    meet_plan,
    warn_of_new_negatives,
)
from reconcile._engine.solving._problem import GridProblem
from reconcile._steps import Batch
from reconcile.linalg import ROUNDING, Array, Box
from reconcile.reconcilers import Limits, Reconciler


def constructor_box(fitted: Reconciler, shape: tuple[int, int], kept: Array | None = None) -> Box:
    """Return the `bounds` on each cell of a grid of some `shape`.

    If a result is to be `kept`, the immutable nodes are held at their values in it.
    """
    batch = Batch.of(np.empty(shape))
    if isinstance(fitted, WindowReconciler):
        batch = fitted.with_bounds(batch)
    driver = fitted.driver
    lower = np.full(shape, np.inf)
    upper = np.full(shape, -np.inf)
    for known_limits in driver.final_limits():  # A mean obeys only what all its members do.
        limits = known_limits or Limits(driver.columns, False)
        least, most = limits.range(batch, nonnegative=False)
        lower = np.minimum(lower, least)
        upper = np.maximum(upper, most)
    if kept is not None:
        nodes = immutable_nodes(fitted)
        lower[:, nodes] = np.fmax(lower[:, nodes], kept[:, nodes])
        upper[:, nodes] = np.fmin(upper[:, nodes], kept[:, nodes])
    return Box(lower, upper)


def immutable_nodes(fitted: Reconciler) -> Array:
    """Return the positions of the nodes that a reconciler never moves."""
    no_nodes = np.zeros(0, dtype=np.intp)
    by_member = [
        no_nodes if limits is None else limits.immutable for limits in fitted.driver.final_limits()
    ]
    return reduce(np.intersect1d, by_member)


def place_plan(
    cells: PlanCells,
    statistical: Statistical,
    problems: list[tuple[GridProblem, Array]],
    describe: Callable[[int], str],
    past_of: Callable[[Array], Array],
) -> Planned:
    """Move reconciled forecasts pro rata, so that they meet a plan and their reconciler's limits.

    Parameters
    ----------
    cells : PlanCells
    statistical : Statistical
    problems : list of pairs
        Each problem that gave those forecasts, with the place of each cell of its grid among the
        flattened `statistical.values`, or −1.
    describe : callable
        Names the cell at a position, and gives its figures.
    past_of : callable
        Returns the actuals of some nodes, with shape (periods, nodes).

    Raises
    ------
    InfeasibleError
        As `meet_plan` does. Among its `cells`, the reconciler's own come after those of the plan.
    """
    names = statistical.hierarchy.names
    own = [_own_cells(problem, places, statistical.slots) for problem, places in problems]
    all_cells = PlanCells.joined([cells, *own])
    is_nonnegative = any(problem.fitted.driver.is_nonnegative() for problem, _ in problems)

    def describe_any(cell: int) -> str:
        if cell >= len(cells.nodes):
            return f"the reconciler's own limit on {names[all_cells.nodes[cell]]}"
        return _with_so_far(describe(cell), cells.so_far[cell])

    plan = statistical.plan_of(all_cells)
    before = statistical.bottom
    after = meet_plan(
        before,
        plan,
        past_sizes=statistical.past_sizes,
        may_be_negative=statistical.may_be_negative & (not is_nonnegative),
        describe=describe_any,
    )
    warn_of_new_negatives(
        np.nan_to_num(before),
        np.nan_to_num(after),
        plan,
        statistical.summing,
        name_node=lambda node: names[node],
        describe=describe_any,
    )

    def sums_of(bottom: Array) -> Array:
        return cells.so_far + (plan.covers @ bottom.ravel())[: len(cells.nodes)]

    warn_of_surprising_figures(cells, sums_of(before), statistical.first, describe, past_of)
    return Planned(statistical, cells, after, cells.nearest(sums_of(after)))


def _own_cells(problem: GridProblem, places: Array, slots: tuple[Array, Array]) -> PlanCells:
    """Return a reconciler's `bounds` and immutable forecasts. They limit what is still to come."""
    box = constructor_box(problem.fitted, problem.grid.shape, problem.result)
    is_limited = (np.isfinite(box.lower) | np.isfinite(box.upper)) & (places >= 0)
    start, stop = slots
    nodes, slot = np.divmod(places[is_limited], len(start))
    limits = {"lower": box.lower[is_limited], "upper": box.upper[is_limited]}
    return PlanCells.of(nodes, start[slot], stop[slot], limits)


def warn_of_surprising_figures(
    cells: PlanCells,
    forecasts: Array,
    first: int,
    describe: Callable[[int], str],
    past_of: Callable[[Array], Array],
) -> None:
    """Name a figure that is far from its cell's forecast and past, as one in other units is.

    A cell that began before the period `first` is judged by what it leaves. Zero is a decision,
    and no slip of a digit. The last two arguments are as in `place_plan`.
    """
    figures = cells.nearest(forecasts)
    crumbs = ROUNDING * np.fmax(np.abs(figures), np.abs(forecasts))
    rests, expected = (
        np.where(np.abs(values - cells.so_far) <= crumbs, 0.0, values - cells.so_far)
        for values in (figures, forecasts)
    )
    # No nearer figure can surprise, and most are nearer. That spares reading their past.
    low, high = np.sort([expected / _LEAST_FACTOR_AHEAD, expected * _LEAST_FACTOR_AHEAD], axis=0)
    doubtful = np.flatnonzero(((rests < low) | (rests > high)) & (rests != 0))
    if not len(doubtful):
        return

    series = np.full(len(rests), -1)
    nodes, series[doubtful] = np.unique(cells.nodes[doubtful], return_inverse=True)
    n_periods = np.maximum(cells.stop - np.maximum(cells.start, first), 1)
    surprise = find_surprise(
        past_of(nodes), rests, series, expected=expected / n_periods, n_periods=n_periods
    )
    if surprise is None:
        return
    cell = int(surprise.cells[0])
    name = f"Under {describe(cell)}, the forecast"
    if cells.so_far[cell]:
        name = f"Under {_with_so_far(describe(cell), cells.so_far[cell])}, the rest"
    remedy = "Check it, and its units."
    if rests[cell] < 0 < figures[cell]:
        remedy = "Check that it still holds."
    elif figures[cell] < 0 < forecasts[cell]:
        remedy = "For a cut, give the figure that is left."
    surprise.warn(name, remedy, describe(cell))


def _with_so_far(description: str, so_far: float) -> str:
    if not so_far:
        return description
    return f"{description}, with {_rounded(so_far, 7)} in the history already"
