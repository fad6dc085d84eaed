"""Notices forecasts that are on another scale than in their history, such as thousands or logs."""

from collections.abc import Callable

import numpy as np

from reconcile._engine.learning._past import Past
from reconcile._engine.solving._problem import GridProblem
from reconcile._messages import counted, warn
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array, Mask, map_rows

_FAR = 20  # Times the largest or the smallest past value. Per cent and cents are off by 100.
_FACTOR_FROM_PARTS = 3
_USUAL_FACTOR_FROM_PARTS = 1.5
_SHARE_OF_USUAL_DATES = 0.95
_FEWEST_PAST_GAPS = 10
_FEWEST_PAST_WINDOWS = 10
_MOST_PAST_WINDOWS = 400  # The cost of an update must not grow with the history.
_MOST_SAMPLED = 16  # Of the series. Other units show in any of them.


def warn_of_unlike_history(
    model: str,
    forecasts: Array,
    nodes: Array,
    past_of: Callable[[int], Array],
    what: str = "figures in",
) -> None:
    """Warn if every sampled series is forecast far above, or far below, all of its past.

    `nodes` has the series of each of the `forecasts`. `past_of` returns a series' past values.
    """
    sizes = np.abs(forecasts)
    present = np.flatnonzero(np.bincount(nodes[(nodes >= 0) & (sizes > 0)]))
    factors = []
    for node in present[:: max(1, len(present) // _MOST_SAMPLED)]:
        past = np.abs(past_of(int(node)))
        past = past[~np.isnan(past)]
        if not past.any():
            continue
        own = sizes[(nodes == node) & (sizes > 0)]
        is_far = own.min() > _FAR * past.max() or _FAR * own.max() < past.min()
        if is_far:
            factors.append(np.median(own) / past.mean())
        elif own.max() >= past.mean() / _FAR or past.min() > 0:
            return
        # Otherwise the series has been zero at times, and may be out of season: it shows nothing.
    if not factors or min(factors) < 1 < max(factors):
        return
    factor = float(np.median(factors))
    text = (
        f"The {what} {model!r} are about {factor:.3g} times their past values, in one series "
        "after another. Give both tables the same units."
    )
    warn(UnreliableWarning(text, kind="other_units", subject=model, factor=factor))


def warn_of_unlike_latest_window(past: Past, n_earlier: int) -> None:
    """Warn if the latest actuals or forecasts are unlike those of the first `n_earlier` windows."""
    for model, history in past.histories.items():
        for what, rows in (("latest actuals for", history.y), ("latest figures in", history.X)):
            if rows is not None and _FEWEST_PAST_WINDOWS <= n_earlier < len(rows):
                by_node = rows[:n_earlier][-_MOST_PAST_WINDOWS:].T
                nodes = np.arange(len(by_node))
                warn_of_unlike_history(model, rows[-1], nodes, by_node.__getitem__, what)


def warn_of_zeros_as_latest_forecasts(past: Past, n_earlier: int) -> None:
    """Warn if the latest bottom forecasts are all zero, unlike those of any earlier window."""
    bottom = past.hierarchy.constraints.bottom
    for model, history in past.histories.items():
        forecasts, actuals = history.X, history.y
        if (
            forecasts is None
            or actuals is None
            or not _FEWEST_PAST_WINDOWS <= n_earlier < len(forecasts)
        ):
            continue
        if (forecasts[-1, bottom] != 0).any() or not (np.abs(actuals[-1]) > 0).any():
            continue
        earlier = forecasts[:n_earlier][-_MOST_PAST_WINDOWS:, bottom]
        if (earlier != 0).any(axis=1).all():
            text = (
                f"The latest forecasts in {model!r} are zero in every bottom series, which has not "
                "happened before, and the weights learn from them. If they are missing, make them "
                "null."
            )
            warn(UnreliableWarning(text, kind="zero_night", subject=model))


def warn_of_total_far_from_parts(problem: GridProblem, past_forecasts: Array) -> None:
    """Warn if the total is several times its bottom series' sum, or a fraction, unlike before.

    The result would add up and look plausible. `past_forecasts` have the problem's nodes.
    """
    constraints = problem.fitted.hierarchy_.constraints
    if not len(constraints.upper) or not constraints.is_nonnegative:
        return
    top = int(constraints.sizes().argmax())

    def with_parts(rows: Array) -> tuple[Array, Array]:
        return rows[:, top], map_rows(constraints.sum_up, rows)[:, top]

    grid = problem.grid
    totals, sums = with_parts(grid.wide(problem.inputs.base))
    is_far = _differ_by(totals, sums, _FACTOR_FROM_PARTS)
    if problem.inputs.fixed is not None:  # The forecast under an override moves nothing.
        is_far &= np.isnan(grid.wide(problem.inputs.fixed)).all(axis=1)
    if not is_far.any():
        return
    past_totals, past_sums = with_parts(past_forecasts)
    n_known = np.count_nonzero(~np.isnan(past_totals + past_sums))
    n_usual = n_known - _differ_by(past_totals, past_sums, _USUAL_FACTOR_FROM_PARTS).sum()
    if n_usual >= max(_FEWEST_PAST_GAPS, _SHARE_OF_USUAL_DATES * n_known):
        window = int(is_far.argmax())
        row = int(np.argmax(grid.cell == window * grid.shape[1] + top))
        count = int(is_far.sum())
        text = (
            f"At {counted(count, 'date')}, the total in {problem.model!r} is far from its parts, "
            f"unlike in the history: {grid.rows.text(row)} is {totals[window]:,.6g}, and they sum "
            f"to {sums[window]:,.6g}. Reconciling hides that. Look for forecasts in logs or in "
            "other units, or for a model that has failed."
        )
        warn(UnreliableWarning(text, kind="far_total", subject=problem.model, count=count))


def _differ_by(first: Array, second: Array, factor: float) -> Mask:
    """Mark where the size of one is over `factor` times the other's. A NaN marks nothing."""
    first, second = np.abs(first), np.abs(second)
    return (first > factor * second) | (second > factor * first)
