"""Overrides and limits on a ratio, as limits on its two measures.

The denominator is reconciled first. A price then holds by moving the revenue: its numerator is
held at the price times the reconciled denominator. Only where the numerator has an override too
does the denominator move. All arrays have one shape, with NaN for no limit.
"""

from collections.abc import Callable, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, TypeAlias

import numpy as np

from reconcile._messages import RecordedAssumption, counted, listed, warn
from reconcile._reading import Ratio, is_zero_denominator, quotient
from reconcile.exceptions import InfeasibleError
from reconcile.linalg import ROUNDING, Array

# From a position in the flattened arrays to words such as "shop=A at 2024-03-01".
DescribeCell: TypeAlias = Callable[[int], str]


class CellLimits(NamedTuple):
    """The overrides and the limits of one measure or ratio. Each is an array, or None."""

    fixed: Array | None = None
    lower: Array | None = None
    upper: Array | None = None

    @property
    def are_given(self) -> bool:
        return any(values is not None and not np.isnan(values).all() for values in self)


def solve_measures(
    measures: Iterable[str],
    ratios: Mapping[str, Ratio],
    limits: Mapping[str, CellLimits],
    solve: Callable[[str, CellLimits], Array],
    describe: DescribeCell,
) -> dict[str, Array]:
    """Return each measure reconciled, so that the limits of the ratios hold too.

    `limits` are by measure or ratio, and may leave any out. `solve` reconciles one measure within
    some limits. It is called once for each, denominators first.
    """
    limited = limited_ratios(ratios, limits)
    settled = certain_limits(measures, ratios, limits, describe)
    results: dict[str, Array] = {}
    for measure in settled:
        for name, ratio in limited.items():
            if ratio.numerator == measure:
                implied = _implied_numerator(results[ratio.denominator], limits[name])
                settled[measure] = _joined(settled[measure], implied, name, ratio, describe)
        results[measure] = solve(measure, settled[measure])
    return results


def limited_ratios(
    ratios: Mapping[str, Ratio], limits: Mapping[str, CellLimits]
) -> dict[str, Ratio]:
    """Return the ratios that have an override or a limit in some cell."""
    return {name: ratio for name, ratio in ratios.items() if _limits_of(name, limits).are_given}


def certain_limits(
    measures: Iterable[str],
    ratios: Mapping[str, Ratio],
    limits: Mapping[str, CellLimits],
    describe: DescribeCell,
) -> dict[str, CellLimits]:
    """Return the limits of each measure that rest on no forecast, denominators first.

    Those are its own, and the overrides that follow from those of a ratio and of its numerator.
    """
    limited = limited_ratios(ratios, limits)
    order = _denominators_first(measures, limited)
    settled = {measure: _limits_of(measure, limits) for measure in order}
    for measure in reversed(order):
        for name, ratio in limited.items():
            if ratio.numerator == measure:
                implied = _implied_denominator(settled[measure], limits[name])
                held = _joined(settled[ratio.denominator], implied, name, ratio, describe)
                settled[ratio.denominator] = held
    return settled


def reconciled_ratio(
    name: str, numerator: Array, denominator: Array, fixed: Array | None, describe: DescribeCell
) -> Array:
    """Return the quotient of two reconciled measures, and say where it has no meaning.

    Where the denominator is zero it is NaN, or else the ratio's override in `fixed`.
    """
    values = quotient(numerator, denominator)
    if fixed is not None:
        values = np.where(np.isnan(fixed), values, fixed)
    is_null = is_zero_denominator(denominator) & np.isnan(values)
    if is_null.any():
        count = int(is_null.sum())
        text = (
            f"{name!r} is null in {counted(count, 'row')} where its denominator is zero, such as "
            f"{describe(int(is_null.argmax()))}."
        )
        warn(RecordedAssumption(text, kind="zero_denominator", subject=name, count=count))
    return values


def _limits_of(name: str, limits: Mapping[str, CellLimits]) -> CellLimits:
    return limits.get(name, CellLimits())


def _denominators_first(measures: Iterable[str], ratios: Mapping[str, Ratio]) -> list[str]:
    sorter: TopologicalSorter[str] = TopologicalSorter({measure: [] for measure in measures})
    for ratio in ratios.values():
        sorter.add(ratio.numerator, ratio.denominator)
    try:
        return list(sorter.static_order())
    except CycleError:
        raise ValueError(
            f"The limits on {listed(ratios)} go round in a circle: each moves its numerator, which "
            "is the denominator of another. Leave one of them free."
        ) from None


def _implied_denominator(numerator: CellLimits, ratio: CellLimits) -> CellLimits:
    """Hold the denominator where both the numerator and the ratio have overrides."""
    if numerator.fixed is None or ratio.fixed is None:
        return CellLimits()
    return CellLimits(numerator.fixed / np.where(ratio.fixed == 0, np.nan, ratio.fixed))


def _implied_numerator(denominator: Array, ratio: CellLimits) -> CellLimits:
    """Multiply a ratio's limits by its denominator. A negative one swaps the two bounds."""

    def times_denominator(limit: Array | None) -> Array:
        if limit is None:
            return np.full(denominator.shape, np.nan)
        return np.where(np.isinf(limit), np.nan, limit) * denominator

    fixed, lower, upper = map(times_denominator, ratio)
    if ratio.lower is None and ratio.upper is None:
        return CellLimits(fixed)
    is_negative = denominator < 0
    return CellLimits(
        fixed, np.where(is_negative, upper, lower), np.where(is_negative, lower, upper)
    )


def _joined(
    given: CellLimits, implied: CellLimits, name: str, ratio: Ratio, describe: DescribeCell
) -> CellLimits:
    """Add the limits that a ratio implies to those that a measure has."""
    if given.fixed is not None and implied.fixed is not None:
        # Two overrides of one cell may differ by their rounding.
        conflicts = np.abs(given.fixed - implied.fixed) > ROUNDING * np.abs(given.fixed)
        if conflicts.any():
            raise InfeasibleError(
                f"The override of {name!r} for {describe(int(conflicts.argmax()))} is not the "
                f"quotient of what {listed(ratio)} are held at there. Leave one of them free.",
                kind="ratio_conflict",
                subject=name,
                override="fixed",
            )
    return CellLimits(
        _either(given.fixed, implied.fixed, _first_known),
        _either(given.lower, implied.lower, np.fmax),
        _either(given.upper, implied.upper, np.fmin),
    )


def _either(
    first: Array | None, second: Array | None, join: Callable[[Array, Array], Array]
) -> Array | None:
    if first is None:
        return second
    if second is None:
        return first
    return join(first, second)


def _first_known(first: Array, second: Array) -> Array:
    return np.where(np.isnan(first), second, first)
