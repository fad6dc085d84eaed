"""Repeated MinT, for one row of numerators a, denominators d and ratios r.

It minimises (y − ŷ)' W⁻¹ (y − ŷ) over the y = (a, d, r) in which a and d add up and r d = a. Each
round projects ŷ on the constraints' tangent at the current y. That is not convex, so the step is
halved until the objective falls.

A *point* here has shape (3, n), with a row for each of a, d and r.
"""

from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import Array, reciprocal
from reconcile.linalg._solver import Solver
from reconcile.linalg.limits._bounded import Unsolved, within_bounds
from reconcile.linalg.limits._box import Box
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.ratios._precision import precision_of
from reconcile.linalg.ratios._tangent import TangentConstraints
from reconcile.linalg.sums._constraints import Constraints

MOST_ROUNDS = 200  # It only bounds the time. About ten are usual.
_MOST_HALVINGS = 30
_SETTLED = 1e-8  # A step of so many deviations ends the search.
_NEARLY_SETTLED = 1e-4  # A search that ends on a larger step has stopped early.
_ROUNDING = 1e-13  # As a share of a value.
_HELD = 1e-10  # A value that is within this share of a limit meets it.


class RatioResult(NamedTuple):
    """A point, and a mask of shape (n,) of the series that were still moving when it stopped."""

    point: Array
    is_unsettled: Array


class RatioSearch:
    """Finds the nearest point to one row of base forecasts.

    Parameters
    ----------
    apart : Solver
        The sums of a and d, with their part of W.
    covariance : StructuredMatrix
        W, of shape (3 n, 3 n). It must be `invertible`.
    base : array of shape (3, n)
        The forecasts, with NaN where there is none.
    box : Box
        Limits of the same shape. Those on a ratio take its denominator to be positive.
    """

    def __init__(self, apart: Solver, covariance: StructuredMatrix, base: Array, box: Box) -> None:
        self._sums: Constraints = apart.constraints
        self._box = box
        self._deviations = np.sqrt(covariance.diagonal()).reshape(3, -1)
        self._base = base.copy()
        self._base[2, base[1] == 0] = np.nan  # A quotient of nothing is no forecast.
        self._start = self._apart(apart)

        has_limit = np.isfinite(box.lower[2]) | np.isfinite(box.upper[2])
        is_determined = ~np.isnan(self._start[:2]).any(axis=0)
        self._is_linked = is_determined & (has_limit | ~np.isnan(self._base[2]))
        self._base[2, ~self._is_linked] = np.nan
        self._takes_part = np.ones(base.shape, dtype=bool)
        self._takes_part[2] = self._is_linked
        self._covariance = _among(covariance, self._takes_part)

        has_forecast = ~np.isnan(self._base)
        self._is_certain = has_forecast & (self._deviations == 0)
        self._is_scored = has_forecast & (self._deviations > 0)
        self._precision = precision_of(_among(covariance, self._is_scored))

    def run(self) -> RatioResult:
        """Search from a and d reconciled apart. Raise `Unsolved` if the limits conflict."""
        point = self._onto_surface(self._start, only_at_zero=True)
        is_unsettled = np.zeros(point.shape, dtype=bool)
        for _ in range(MOST_ROUNDS):
            if not self._is_linked.any():
                break
            target = self._tangent_optimum(point)
            is_unsettled = self._moves_beyond(_NEARLY_SETTLED, point, target)
            if not self._moves_beyond(_SETTLED, point, target).any():
                point = self._onto_surface(target, only_at_zero=True)
                break
            better = self._towards(point, target)
            if better is None:
                break
            point = better
        return RatioResult(self._finished(point), is_unsettled.any(axis=0))

    def _apart(self, solver: Solver) -> Array:
        """Reconcile a and d without the ratios, which only serve to fill their gaps."""
        box = Box(self._box.lower[:2].reshape(1, -1), self._box.upper[:2].reshape(1, -1))
        ratios = self._base[2]
        measures = _filled_by_ratios(self._base[:2], ratios)
        measures = within_bounds(solver, measures.reshape(1, -1), box).reshape(2, -1)
        # The sums may have given one measure of a series whose ratio now gives the other.
        filled = _filled_by_ratios(measures, ratios)
        if np.isnan(filled).sum() < np.isnan(measures).sum():
            measures = within_bounds(solver, filled.reshape(1, -1), box).reshape(2, -1)
        return np.vstack([measures, np.nan_to_num(ratios)])

    def _tangent_optimum(self, point: Array) -> Array:
        """Return the MinT result for the constraints' tangent at a point."""
        linked = np.flatnonzero(self._is_linked)
        denominators = point[1, linked]
        ratios = point[2, linked]
        n_measures = self._sums.n_nodes
        scales = np.concatenate([np.ones(n_measures), denominators])
        tangent = TangentConstraints(self._sums, linked, ratios)
        solver = Solver(tangent, self._covariance.scaled(scales))

        def as_row(values: Array) -> Array:
            """Put a point in the tangent's terms. An infinite limit stays as it is."""
            row = values[self._takes_part]
            of_ratios = row[n_measures:]
            np.multiply(
                of_ratios - ratios, denominators, out=of_ratios, where=np.isfinite(of_ratios)
            )
            return row[None]

        box = Box(as_row(self._box.lower), as_row(self._box.upper))
        try:
            solved = within_bounds(solver, as_row(self._base), box)[0]
        except Unsolved as failure:
            raise Unsolved(0, np.flatnonzero(self._takes_part)[failure.nodes]) from None
        target = point.copy()
        target[:2] = solved[:n_measures].reshape(2, -1)
        target[2, linked] += solved[n_measures:] * reciprocal(denominators)
        return np.where(np.isnan(target), point, target)

    def _towards(self, point: Array, target: Array) -> Array | None:
        """Return a better point on the way to the target, or None if there is none."""
        if not self._holds(point):  # Meeting a limit may well raise the objective.
            return self._onto_surface(target, only_at_zero=True)
        share = 1.0
        for _ in range(_MOST_HALVINGS):
            between = point + share * (target - point)
            candidates = [self._onto_surface(between, only_at_zero=True)]
            other = self._onto_surface(between, only_at_zero=False)
            if self._holds(other):
                candidates.append(other)
            rises = [self._rise(point, candidate) for candidate in candidates]
            if min(rises) <= 0:
                return candidates[int(np.argmin(rises))]
            share /= 2
        return None

    def _onto_surface(self, point: Array, *, only_at_zero: bool) -> Array:
        """Return a point nearby in which r d = a.

        Mostly that sets r to a / d. But near d = 0 a small step makes that quotient wild, so a
        bottom series may set a to r d instead. It does so where that is the smaller change in
        deviations, or with `only_at_zero` just where d is zero.
        """
        numerators, denominators, ratios = point
        moves_numerator = denominators == 0
        if not only_at_zero:
            moves_numerator |= self._deviations[0] > np.abs(denominators) * self._deviations[2]
        moves_numerator &= self._is_linked
        changes = np.zeros((2, len(ratios)))
        changes[0] = np.where(moves_numerator, ratios * denominators - numerators, 0.0)

        result = point.copy()
        result[:2] += self._sums.sum_up(changes.reshape(-1, 1)).reshape(2, -1)
        np.divide(
            result[0], denominators, out=result[2], where=self._is_linked & (denominators != 0)
        )
        return result

    def _rise(self, point: Array, candidate: Array) -> float:
        """Return by how much the objective is higher at the candidate, beyond rounding error.

        One product gives the difference, which two large objectives would lose.
        """
        is_scored = self._is_scored
        forces = self._precision((candidate + point - 2 * self._base)[is_scored])
        rounding = np.finfo(float).eps * np.linalg.norm(forces * point[is_scored])
        return float(forces @ (candidate - point)[is_scored] - 4 * rounding)

    def _holds(self, point: Array) -> bool:
        """Tell whether a point is within its limits, and keeps the forecasts with no variance."""
        slack = _HELD * np.abs(point)
        is_outside = (point < self._box.lower - slack) | (point > self._box.upper + slack)
        has_moved = self._is_certain & (np.abs(point - self._base) > slack)
        return not ((is_outside | has_moved) & self._takes_part).any()

    def _moves_beyond(self, n_deviations: float, point: Array, target: Array) -> Array:
        """Mark the values that a step changes by more than so many deviations."""
        allowed = n_deviations * self._deviations + _ROUNDING * np.abs(point)
        return (np.abs(target - point) > allowed) & (self._deviations > 0)

    def _finished(self, point: Array) -> Array:
        """Take the rounding out of the sums and limits, and give every series its quotient."""
        measures = np.clip(point[:2], self._box.lower[:2], self._box.upper[:2])
        summed = self._sums.sum_up(measures.reshape(-1, 1)).reshape(2, -1)
        measures = np.where(np.isnan(summed), measures, summed)
        numerators, denominators = np.clip(measures, self._box.lower[:2], self._box.upper[:2])
        ratios = numerators / np.where(denominators == 0, np.nan, denominators)
        within = np.clip(ratios, self._box.lower[2], self._box.upper[2])
        is_rounding = np.abs(within - ratios) <= _HELD * np.abs(ratios)
        return np.array([numerators, denominators, np.where(is_rounding, within, ratios)])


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
