"""Warns once, and by date, of quantiles that are far from adding up, or stand for nulls."""

import numpy as np

from reconcile._engine.solving._problem import GridProblem
from reconcile._messages import counted, listed
from reconcile.exceptions import ReconcileWarning, UnreliableWarning
from reconcile.linalg import map_rows
from reconcile.probabilistic import QuantilePast

# Deviations of a gap. Sound forecasts differ by about one, and those that are too sure by a few.
_FAR = 10
_FAR_IF_CERTAIN = 3  # A sum with no width does not give way, so its parts take the whole gap.
_ROUNDING = 1e-6  # Of a sum. Quantiles with no width need not agree to the last digit.
_NULL_CODES = (-99, -999, -9999)
_WILD_KINDS = ("wild_move", "wild_spread")


def with_one_of_disagreement(
    warnings: list[ReconcileWarning], problem: GridProblem, past: QuantilePast
) -> list[ReconcileWarning]:
    """Return the `warnings` of a solve, with at most one about forecasts that disagree.

    The means of quantiles are solved window by window, and each solve may have warned.
    """
    wild = [warning for warning in warnings if warning.kind in _WILD_KINDS]
    others = [warning for warning in warnings if warning.kind not in _WILD_KINDS]
    single = _of_far_sums(problem) or _of_placeholders(problem, past)
    single = single or _of_wild_windows(wild, problem)
    return others if single is None else [*others, single]


def _of_far_sums(problem: GridProblem) -> UnreliableWarning | None:
    """Compare each sum's gap with the widths of its own quantiles and of its parts'."""
    inputs, grid = problem.inputs, problem.grid
    if inputs.std is None:
        return None
    means = grid.still_to_come(inputs.base)
    variances = grid.wide(inputs.std) ** 2
    if problem.held_at_zero is not None:
        is_absent = problem.held_at_zero & np.isnan(means)
        means[is_absent] = 0.0
        variances[is_absent] = 0.0
    if inputs.fixed is not None:  # The forecast under an override moves nothing.
        means[~np.isnan(grid.wide(inputs.fixed))] = np.nan
    sum_up = problem.fitted.hierarchy_.constraints.sum_up
    summed = map_rows(sum_up, means)
    deviations = np.sqrt(variances + np.abs(map_rows(sum_up, variances)))
    gaps = grid.long(np.abs(means - summed))
    limits = np.where(variances == 0, _FAR_IF_CERTAIN, _FAR)
    is_far = gaps > grid.long(limits * deviations + _ROUNDING * np.abs(summed))
    if not is_far.any():
        return None
    count = int(is_far.sum())
    row = int(np.where(is_far, gaps, 0.0).argmax())
    limit = grid.long(limits)[is_far].min()
    text = (
        f"In {counted(count, 'row')} of {problem.output!r}, a sum is over {limit} standard "
        f"deviations from its parts, by their own quantiles: {grid.rows.text(row)} has the mean "
        f"{grid.whole(means)[row]:,.6g}, and its parts sum to {grid.whole(summed)[row]:,.6g}. "
        "Closing such a gap may spoil the other series. Look for figures in other units, such as "
        "thousands, for zeros in the place of nulls, or for missing series."
    )
    return UnreliableWarning(text, kind="far_quantiles", subject=problem.output, count=count)


def _of_placeholders(problem: GridProblem, past: QuantilePast) -> UnreliableWarning | None:
    """Find quantiles that seem to stand for nulls, in series whose past was always positive."""
    inputs, grid = problem.inputs, problem.grid
    assert inputs.quantiles is not None
    values = np.array([grid.wide(column) for column in inputs.quantiles.values])
    was_positive = (past.sale_shares == 1) & ~past.was_negative
    lowest = np.fmin.reduce(values)
    is_flat = (values == lowest).all(axis=0) & (lowest <= 0)
    # A wide Gaussian reaches below zero too, but not further than it reaches above.
    is_odd = is_flat | (-lowest > np.abs(np.fmax.reduce(values))) | np.isin(lowest, _NULL_CODES)
    is_odd &= np.repeat(was_positive, problem.fitted.hierarchy_.grid.width)
    if problem.held_at_zero is not None:
        is_odd &= ~problem.held_at_zero
    if inputs.fixed is not None:
        is_odd &= np.isnan(grid.wide(inputs.fixed))
    is_odd = grid.long(is_odd)
    if not is_odd.any():
        return None
    count = int(is_odd.sum())
    row = int(is_odd.argmax())
    text = (
        f"In {counted(count, 'row')} of {problem.output!r}, the quantiles are all zero or reach "
        "far below zero, though the series' recent actuals were all positive: "
        f"{grid.rows.text(row)} has {grid.long(lowest)[row]:,.6g}. That is taken as it is, so the "
        "other series give way. If it stands for a missing forecast, make it null."
    )
    return UnreliableWarning(text, kind="placeholder", subject=problem.output, count=count)


def _of_wild_windows(
    wild: list[ReconcileWarning], problem: GridProblem
) -> UnreliableWarning | None:
    if not wild:
        return None
    first, grid = wild[0], problem.grid
    row = int(np.argmax(grid.cell // grid.shape[1] == first.row))
    count = len({warning.row for warning in wild})
    series = first.subject if isinstance(first.subject, list) else [first.subject]
    others = f" and at {counted(count - 1, 'other date')}" if count > 1 else ""
    text = (
        f"At {grid.rows.times.text(row)}{others}, the quantiles of {problem.output!r} disagree "
        "with each other or with their limits far more than in the history, as after a launch or "
        "with a wild forecast. That may spread to other series. Check those of "
        f"{listed(series)}, or use MinT with robust=True."
    )
    return UnreliableWarning(
        text, kind=first.kind, subject=first.subject, override="robust", row=first.row, count=count
    )
