"""The nearest forecasts in which two measures add up, and a third is their quotient.

For one row of numerators a, denominators d and ratios r, the task is to minimise
(y − ŷ)' W⁻¹ (y − ŷ) over the y = (a, d, r) in which a and d add up and r d = a. A *point* has shape
(3, n), with a row for each of a, d and r. Its a and d always add up. It is *on the surface* if
r d = a too.

Each round projects the base forecasts by MinT on the tangent at the last point. The problem is not
convex, so there are two stages.

1. *Free* rounds start from the ratios' own forecasts, and let r differ from a / d until the end.
   They never divide by d, so a small denominator cannot trap them, and they mostly settle.
2. If they do not, or end above the start, a *descent* stays on the surface, and halves each step
   until the objective falls.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import (
    ROUNDING,
    Array,
    Box,
    Sparse,
    compact,
    dense,
    reciprocal,
    require_memory,
    sparse_diagonal,
)
from reconcile.linalg._constraints import Constraints
from reconcile.linalg._elimination import Elimination
from reconcile.linalg._factors import inverse_cholesky
from reconcile.linalg._solver import Solver
from reconcile.linalg.limits._bounded import Unsolved, within_bounds
from reconcile.linalg.matrices._blocks import (
    BlockDiagonalMatrix,
    SlotMatrix,
    as_low_rank,
    as_sparse,
)
from reconcile.linalg.matrices._plain import (
    DiagonalMatrix,
    LowRankMatrix,
    SparseMatrix,
    StructuredMatrix,
)

_NO_STEP = 1e-12  # A step below this share of a value is none.
_TINY = 1e-4  # Of a deviation.

# These only bound the time. About ten rounds are usual.
MOST_FREE_ROUNDS = 60
MOST_DESCENTS = 60
_MOST_HALVINGS = 30
# The largest move of a step, in deviations.
_SETTLED = 1e-7
_NEARLY_SETTLED = 1e-3  # A search that ends on a larger step has stopped early.
_NEARLY_LINEAR = 0.1  # Below this, the last few steps predict the next.
_STEPS_MIXED = 6

_RIDGE_SHARE = 1e-8  # Of each variance, so that it does not depend on any node's units.


class RatioRow:
    """The problem of one row. `nearest_point` solves it. Limits that conflict raise `Unsolved`.

    Parameters
    ----------
    apart : Solver
        The sums of a and d, with their part of W.
    covariance : StructuredMatrix
        W, of shape (3 n, 3 n). It must be `invertible`.
    base : array of shape (3, n)
        The forecasts, with NaN where there is none.
    box : Box
        Limits of the same shape.

    Attributes
    ----------
    start : point
        a and d reconciled apart, and the forecasts of r. It has NaN where nothing determines it.
    is_linked : boolean array of shape (n,)
        The series whose ratio takes part. The others just get their quotient in the end.
    """

    def __init__(self, apart: Solver, covariance: StructuredMatrix, base: Array, box: Box) -> None:
        self._sums = apart.constraints
        self._box = box
        self._deviations = np.sqrt(covariance.diagonal()).reshape(3, -1)
        self._base = base.copy()
        self._base[2, base[1] == 0] = np.nan  # A quotient of nothing is no forecast.
        self.start = self._reconciled_apart(apart)

        has_limit = np.isfinite(box.lower[2]) | np.isfinite(box.upper[2])
        is_determined = ~np.isnan(self.start[:2]).any(axis=0)
        self.is_linked = is_determined & (has_limit | ~np.isnan(self._base[2]))
        self._base[2, ~self.is_linked] = np.nan
        self._takes_part = np.ones(base.shape, dtype=bool)
        self._takes_part[2] = self.is_linked
        self._covariance = _among(covariance, self._takes_part)

        has_forecast = ~np.isnan(self._base)
        self._is_certain = has_forecast & (self._deviations == 0)
        self._is_scored = has_forecast & (self._deviations > 0)
        self._precision = _precision_of(_among(covariance, self._is_scored))

    def _reconciled_apart(self, solver: Solver) -> Array:
        """Reconcile a and d without the ratios, which only serve to fill their gaps."""
        box = Box(self._box.lower[:2].reshape(1, -1), self._box.upper[:2].reshape(1, -1))
        ratios = self._base[2]
        measures = _filled_by_ratios(self._base[:2], ratios)
        measures = within_bounds(solver, measures.reshape(1, -1), box).reshape(2, -1)
        # The sums may have given one measure of a series whose ratio now gives the other.
        filled = _filled_by_ratios(measures, ratios)
        if np.isnan(filled).sum() < np.isnan(measures).sum():
            measures = within_bounds(solver, filled.reshape(1, -1), box).reshape(2, -1)
        ratios = np.where(np.isnan(ratios), measures[0] * reciprocal(measures[1]), ratios)
        ratios = np.clip(np.nan_to_num(ratios), self._box.lower[2], self._box.upper[2])
        return np.vstack([measures, ratios])

    def tangent_optimum(self, point: Array) -> Array:
        """Return the MinT result for the tangent of r d = a at a point's r and d."""
        linked = np.flatnonzero(self.is_linked)
        point = np.clip(point, *self._box)
        denominators = self._off_zero(point[1])[linked]
        ratios = point[2, linked]
        n_measures = self._sums.n_nodes
        tangent = TangentConstraints(self._sums, linked, ratios)
        scales = np.concatenate([np.ones(n_measures), denominators])
        solver = Solver(tangent, self._covariance.scaled(scales))

        def as_row(values: Array) -> Array:
            """Put a point in the tangent's terms. An infinite limit stays as it is."""
            row = values[self._takes_part]
            of_ratios = row[n_measures:]
            np.multiply(
                of_ratios - ratios, denominators, out=of_ratios, where=np.isfinite(of_ratios)
            )
            return row[None]

        box = self._box_for_tangent(point[1] < 0)
        box = Box(as_row(box.lower), as_row(box.upper))
        try:
            solved = within_bounds(solver, as_row(self._base), box)[0]
        except Unsolved as failure:
            raise Unsolved(0, np.flatnonzero(self._takes_part)[failure.nodes]) from None
        target = point.copy()
        target[:2] = solved[:n_measures].reshape(2, -1)
        target[2, linked] += solved[n_measures:] * reciprocal(denominators)
        return np.where(np.isnan(target), point, target)

    def _off_zero(self, denominators: Array) -> Array:
        """Keep d from being so small that a − r d, over d, is only rounding error.

        That changes how the ratio of a series of nearly nothing is weighted, but not r d = a.
        """
        of_numerators, of_denominators, of_ratios = self._deviations
        least = _TINY * np.minimum(of_denominators, of_numerators * reciprocal(of_ratios))
        signs = np.where(denominators < 0, -1.0, 1.0)
        return signs * np.maximum(np.abs(denominators), least)

    def on_surface(self, point: Array) -> Array:
        """Return the better of two points on the surface that are near to this one.

        One sets r to a / d. But near d = 0 a small step makes that quotient wild. So the other sets
        a to r d in each bottom series where that is the smaller change, in deviations.
        """
        numerators, denominators, _ = point
        must_move = (denominators == 0) | (numerators < self._box.lower[0])
        is_cheaper = self._deviations[0] > np.abs(denominators) * self._deviations[2]
        by_ratios = self._rebuilt(point, must_move)
        by_either = self._rebuilt(point, must_move | is_cheaper)
        if self.holds(by_either) and self.is_no_worse(by_either, by_ratios):
            return by_either
        return by_ratios

    def _rebuilt(self, point: Array, moves_numerator: Array) -> Array:
        """Set a to r d in the bottom series of a mask, sum up, and set each r to a / d."""
        numerators, denominators, ratios = point
        changes = np.zeros((2, len(ratios)))
        is_moved = moves_numerator & self.is_linked
        changes[0] = np.where(is_moved, ratios * denominators - numerators, 0.0)
        result = point.copy()
        result[:2] += self._sums.sum_up(changes.reshape(-1, 1)).reshape(2, -1)
        has_quotient = self.is_linked & (denominators != 0)
        np.divide(result[0], denominators, out=result[2], where=has_quotient)
        return result

    def is_no_worse(self, candidate: Array, point: Array) -> bool:
        """Tell whether the objective is as low at the candidate, but for rounding error.

        One product gives the difference, which two large objectives would lose.
        """
        is_scored = self._is_scored
        forces = self._precision((candidate + point - 2 * self._base)[is_scored])
        rounding = 4 * np.finfo(float).eps * np.linalg.norm(forces * point[is_scored])
        return bool(forces @ (candidate - point)[is_scored] <= rounding)

    def holds(self, point: Array) -> bool:
        """Tell whether a point is within its limits, and keeps the forecasts with no variance."""
        slack = ROUNDING * (np.abs(point) + self._deviations)
        is_outside = (point < self._box.lower - slack) | (point > self._box.upper + slack)
        has_moved = self._is_certain & (np.abs(point - self._base) > slack)
        return not ((is_outside | has_moved) & self._takes_part).any()

    def in_deviations(self, point: Array, target: Array) -> Array:
        """Return the step between two points in deviations, with zero for rounding error."""
        step = np.nan_to_num(target - point)
        is_rounding = np.abs(step) <= _NO_STEP * np.abs(point)
        # With a tiny d, r rests on the last digits of a.
        size_of_numerators = np.abs(point[0]) + self._deviations[0]
        is_rounding[2] |= np.abs(step[2] * point[1]) <= _NO_STEP * size_of_numerators
        return np.where(is_rounding, 0.0, step * reciprocal(self._deviations))

    def finished(self, point: Array) -> Array:
        """Take the rounding out of the sums and limits, and give every series its quotient."""
        lower, upper = self._box
        measures = np.clip(point[:2], lower[:2], upper[:2])
        summed = self._sums.sum_up(measures.reshape(-1, 1)).reshape(2, -1)
        measures = np.where(np.isnan(summed), measures, summed)
        numerators, denominators = np.clip(measures, lower[:2], upper[:2])
        ratios = numerators / np.where(denominators == 0, np.nan, denominators)
        within = np.clip(ratios, lower[2], upper[2])
        is_rounding = np.abs(within - ratios) <= ROUNDING * np.abs(ratios)
        return np.array([numerators, denominators, np.where(is_rounding, within, ratios)])

    def _box_for_tangent(self, is_negative: Array) -> Box:
        """Return the limits, with those of a ratio swapped where its d `is_negative`.

        Where d ≥ 0, the limit a ≥ 0 becomes r ≥ 0. At d = 0 the limits on a and d would be one and
        the same, which leaves the solver no way to tell which of them binds.
        """
        lower = self._box.lower.copy()
        upper = self._box.upper.copy()
        is_nonnegative = self.is_linked & (lower[0] == 0) & (lower[1] >= 0)
        is_nonnegative &= ~np.isnan(self._base[2])
        lower[0, is_nonnegative] = -np.inf
        lower[2, is_nonnegative] = np.maximum(lower[2, is_nonnegative], 0.0)
        # Times a negative d, an upper limit is a lower one. The infinities keep their sides.
        was_lower = lower[2, is_negative]
        was_upper = upper[2, is_negative]
        lower[2, is_negative] = np.where(np.isfinite(was_upper), was_upper, -np.inf)
        upper[2, is_negative] = np.where(np.isfinite(was_lower), was_lower, np.inf)
        return Box(lower, upper)


def _among(covariance: StructuredMatrix, mask: Array) -> StructuredMatrix:
    """Return the part of W for a mask of shape (3, n), without a copy if that is all of it."""
    if mask.all():
        return covariance
    return covariance.take(mask.ravel())


def _filled_by_ratios(measures: Array, ratios: Array) -> Array:
    """Fill the gaps of (2, n) numerators and denominators, where the other two values give them."""
    numerators, denominators = measures
    implied = [ratios * denominators, numerators / np.where(ratios == 0, np.nan, ratios)]
    return np.where(np.isnan(measures), implied, measures)


class RatioResult(NamedTuple):
    """A (3, n) point, and a mask of the n series that were still moving when the search ended."""

    point: Array
    is_unsettled: Array


def nearest_point(row: RatioRow) -> RatioResult:
    """Return a local minimum that is no higher than a and d reconciled apart."""
    point = row.on_surface(row.start)
    if not row.is_linked.any():
        return RatioResult(row.finished(point), row.is_linked)
    try:
        point, step = _search_from(row, point)
    except Unsolved as failure:
        # If the solvers gave up on a tangent, the start is still a result. A conflict has none.
        if len(failure.nodes) or not row.holds(point):
            raise
        return RatioResult(row.finished(point), row.is_linked)
    return RatioResult(row.finished(point), np.abs(step).max(axis=0) > _NEARLY_SETTLED)


def _search_from(row: RatioRow, point: Array) -> tuple[Array, Array]:
    """Go through both stages from a point on the surface. Return the last point, and its step."""
    free_point, step = _by_free_rounds(row)
    free_point = row.on_surface(free_point)
    is_better = not row.holds(point) or row.is_no_worse(free_point, point)
    if is_better:
        point = free_point
    if not is_better or np.abs(step).max() > _SETTLED:
        return _by_descent(row, point)
    return point, step


def _by_free_rounds(row: RatioRow) -> tuple[Array, Array]:
    """Return the point that the smallest step led to, and that step in deviations."""
    point = row.start
    targets: list[Array] = []
    steps: list[Array] = []
    best_target = point
    best_step = np.full(point.shape, np.inf)
    for _ in range(MOST_FREE_ROUNDS):
        target = row.tangent_optimum(point)
        step = row.in_deviations(point, target)
        largest_move = np.abs(step).max()
        if largest_move < np.abs(best_step).max():
            best_target = target
            best_step = step
        if largest_move <= _SETTLED:
            break
        if largest_move > _NEARLY_LINEAR:
            targets.clear()
            steps.clear()
        targets = [*targets, target][-_STEPS_MIXED:]
        steps = [*steps, step.ravel()][-_STEPS_MIXED:]
        point = _mixed(targets, steps)
    return best_target, best_step


def _mixed(targets: list[Array], steps: list[Array]) -> Array:
    """Return Anderson's mix of the last targets: the one whose mix of their steps is smallest.

    Plain rounds close in by a constant share, which is small where the forecasts disagree much.
    """
    if len(targets) == 1:
        return targets[0]
    weights, *_ = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-8)
    return targets[-1] - np.tensordot(weights, np.diff(targets, axis=0), axes=1)


def _by_descent(row: RatioRow, point: Array) -> tuple[Array, Array]:
    """Go downhill from a point on the surface. Return the last point, and its step."""
    step = np.zeros(point.shape)
    for _ in range(MOST_DESCENTS):
        target = row.tangent_optimum(point)
        step = row.in_deviations(point, target)
        if np.abs(step).max() <= _SETTLED:
            return row.on_surface(target), step
        better = _towards(row, point, target)
        if better is None:
            break
        point = better
    return point, step


def _towards(row: RatioRow, point: Array, target: Array) -> Array | None:
    """Return a better point on the way to the target, or None if there is none."""
    if not row.holds(point):  # Meeting a limit may well raise the objective.
        return row.on_surface(target)
    share = 1.0
    for _ in range(_MOST_HALVINGS):
        candidate = row.on_surface(point + share * (target - point))
        if row.is_no_worse(candidate, point):
            return candidate
        share /= 2
    return None


class TangentConstraints(Constraints):
    """The sums of the numerators a and the denominators d, and a further node for each ratio.

    Near a point with r₀ d₀ = a₀, the constraint r d = a becomes d₀ (r − r₀) = a − r₀ d. The further
    node is either side of that. So it is a weighted sum like any other, which every route and
    every limit can handle, and nothing is divided by a d₀ that may be zero.

    Parameters
    ----------
    sums : Constraints
        Those of n numerators, followed by n denominators.
    linked : integer array of shape (ratios,)
        Which of the n series have a ratio that takes part.
    ratios : array of shape (ratios,)
        Their r₀.
    """

    def __init__(self, sums: Constraints, linked: Array, ratios: Array) -> None:
        self.equations = None
        self._sums = sums
        n_links = len(linked)
        weights = np.column_stack([np.ones(n_links), -ratios])
        nodes = np.column_stack([linked, linked + sums.n_nodes // 2])
        entries = (weights.ravel(), nodes.ravel(), 2 * np.arange(n_links + 1))
        self._links = compact(sparse.csr_array(entries, shape=(n_links, sums.n_nodes)))
        self._place_nodes(sums.n_nodes + n_links, sums.bottom)

    @cached_property
    def aggregation(self) -> Sparse:
        of_links = self._links @ self._sums.summing
        return compact(sparse.vstack([self._sums.aggregation, of_links], format="csr"))

    def sparsest_matrix(self, variances: Array) -> Sparse:
        """Compare each ratio with its own numerator and denominator, and not with their leaves."""
        of_sums = self._sums.sparsest_matrix(variances[: self._sums.n_nodes])
        identity = sparse.eye_array(self._links.shape[0])
        return compact(
            sparse.block_array([[of_sums, None], [-self._links, identity]], format="csr")
        )

    def complete(self, bottom: Array) -> Array:
        measures = self._sums.complete(bottom)
        return np.vstack([measures, self._links @ measures])


def invertible(covariance: StructuredMatrix) -> StructuredMatrix:
    """Return W, with a tiny ridge if that is needed to invert it among the nodes that vary."""
    if isinstance(covariance, SlotMatrix):  # Ratios do not have the same slots as their sums.
        covariance = as_low_rank(covariance)
    variances = covariance.diagonal()
    if covariance.plus_diagonal(1.0 * (variances == 0)).is_definite():
        return covariance
    return covariance.plus_diagonal(_RIDGE_SHARE * variances)


def _precision_of(covariance: StructuredMatrix) -> Callable[[Array], Array]:
    """Return a function that multiplies a (nodes,) vector by the inverse of a definite matrix.

    No projection needs that, but a comparison of two distances does.
    """
    if isinstance(covariance, DiagonalMatrix) or not covariance.shape[0]:
        variances = covariance.diagonal()
        return lambda vector: vector / variances
    if isinstance(covariance, LowRankMatrix):
        return _by_woodbury(covariance)
    if isinstance(covariance, SparseMatrix | BlockDiagonalMatrix):
        factor = Elimination(as_sparse(covariance))
        return lambda vector: factor.solve(vector[:, None])[:, 0]
    inverse_root = inverse_cholesky(covariance.to_dense())
    return lambda vector: inverse_root.T @ (inverse_root @ vector)


def _by_woodbury(covariance: LowRankMatrix) -> Callable[[Array], Array]:
    """(D + F F')⁻¹ = D⁻¹ − D⁻¹ F (I + F' D⁻¹ F)⁻¹ F' D⁻¹."""
    variances = covariance.variances
    factor = covariance.factor
    rank = factor.shape[1]
    require_memory(3 * rank**2, f"Ratios with a covariance of rank {rank:,}", "Use 'wlsv'.")
    whitened = sparse_diagonal(variances**-0.5) @ factor
    inverse_root = inverse_cholesky(np.eye(rank) + dense(whitened.T @ whitened))

    def times(vector: Array) -> Array:
        weights = inverse_root.T @ (inverse_root @ (factor.T @ (vector / variances)))
        return (vector - factor @ weights) / variances

    return times
