"""The coherent distribution of one row of quantile forecasts."""

import numpy as np
from scipy.special import ndtri

from reconcile._validation import Batch, Columns
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    Box,
    DiagonalMatrix,
    Mask,
    Solver,
    chunks,
    reciprocal,
    row_squares,
)
from reconcile.probabilistic.base._sampling import COPIES_FOR_LIMITS, chunk_size, move_within
from reconcile.probabilistic.laws._dependence import look_up_scores, unit_rows
from reconcile.probabilistic.laws._marginals import CELLS, LawTables
from reconcile.probabilistic.laws._piecewise import PiecewiseLaws
from reconcile.probabilistic.laws._sphere import balanced_points
from reconcile.probabilistic.quantiles._past import DIMENSIONS
from reconcile.probabilistic.quantiles._spread import SpreadFit

_SMALLEST_FACTOR = 0.01  # On a law's spread. It keeps the scores of its knots finite.
# A trial draws about so many values, to bound its cost, but no fewer draws than a variance needs.
_TRIAL_VALUES = 2_000_000
_TRIAL_DRAWS = (100, 1000)
# However much a sum varies through the skew of its parts, their scores carry this share of it.
_SMALLEST_LINEAR_SHARE = 0.05
_COPIES_OF_VECTORS = 8  # The peak of memory, in `SpreadFit`.


class JointLaws:
    """Makes each row's `JointLaw` on one hierarchy. A `QuantileForecast` makes one for a call.

    `directions` has the bottom nodes' unit vectors as the past shows them, of shape
    (bottom, `DIMENSIONS`).
    """

    def __init__(self, hierarchy: Hierarchy, directions: Array) -> None:
        self._hierarchy = hierarchy
        self._directions = directions
        self._cell_scores = ndtri(LawTables(DIMENSIONS).chance_below_middle)
        count = _n_trial_draws(hierarchy.n_bottom)
        self._trial_points = balanced_points(DIMENSIONS, count, np.random.default_rng(0))

    def of_row(
        self, laws: PiecewiseLaws, means: Array, deviations: Array, is_known: Mask, box: Box
    ) -> "JointLaw":
        """Move the bottom nodes' `laws` to their reconciled `means`, and tie them together.

        All else has shape (nodes,). `deviations` are those wanted, where `is_known`.
        """
        constraints = self._hierarchy.constraints
        bottom = constraints.bottom
        spread = SpreadFit(constraints, deviations, is_known)
        vectors = spread.vectors(self._directions, deviations)
        factors = np.sqrt(row_squares(vectors)) * reciprocal(laws.moments().deviations)
        laws = laws.moved(means[bottom], np.maximum(factors, _SMALLEST_FACTOR), box.at(bottom))
        tables = laws.at(self._cell_scores)

        # Vectors describe only the part of a law that is linear in its score. A trial shows how
        # much the rest adds to each sum, and the vectors are fitted again to what that leaves.
        directions = unit_rows(vectors)
        moments = laws.moments()
        rest = look_up_scores(tables, directions, self._trial_points)
        rest -= moments.slopes[:, None] * (directions @ self._trial_points)
        linear_variances = deviations**2 - constraints.complete(rest).var(axis=1)
        lengths = np.sqrt(np.maximum(linear_variances, _SMALLEST_LINEAR_SHARE * deviations**2))
        lengths[bottom] = moments.slopes
        directions = unit_rows(spread.vectors(directions, lengths))
        return JointLaw(self._hierarchy, laws, tables, directions, box, deviations)


class JointLaw:
    """Draws the bottom nodes together, sums them up, and moves the draws within limits.

    Parameters
    ----------
    hierarchy : Hierarchy
    laws : PiecewiseLaws
        Those of the bottom nodes.
    tables : array of shape (bottom, cells)
        The same laws, for looking scores up.
    directions : array of shape (bottom, `DIMENSIONS`)
        Unit vectors, whose products are the correlations of the scores.
    box : Box
        The limits, of shape (nodes,). The laws obey those of the bottom nodes.
    deviations : array of shape (nodes,)
        A draw that breaks a limit moves each node in line with these.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        laws: PiecewiseLaws,
        tables: Array,
        directions: Array,
        box: Box,
        deviations: Array,
    ) -> None:
        self._hierarchy = hierarchy
        self._laws = laws
        self._tables = tables
        self._directions = directions
        self._box = box
        self._deviations = deviations

    def draws(self, points: Array) -> Array:
        """Return (nodes, draws) that add up, one for each of the sphere's `points`."""
        bottom = look_up_scores(self._tables, self._directions, points)
        return self._hierarchy.constraints.complete(bottom)

    def broken_limits(self, draws: Array) -> Mask:
        """Mark the nodes at which some draw is outside its limits."""
        lower, upper = self._box
        is_broken = np.zeros(len(draws), dtype=bool)
        sums = self._hierarchy.constraints.upper
        limited = sums[np.isfinite(lower[sums]) | np.isfinite(upper[sums])]
        for part in chunks(len(limited), draws.shape[1]):
            nodes = limited[part]
            values = draws[nodes]
            is_too_low = values.min(axis=1) < lower[nodes]
            is_broken[nodes] = is_too_low | (values.max(axis=1) > upper[nodes])
        return is_broken

    def move_within_limits(self, draws: Array, row: Batch) -> None:
        """Move each of (nodes, draws) into the limits, in place. `row` names it in an error."""
        nearest = Solver(self._hierarchy.constraints, DiagonalMatrix(self._deviations**2))
        move_within(draws.T[:, None], row, self._box.at(None), nearest, Columns(self._hierarchy))

    def quantiles(self, draws: Array, probabilities: Array, *, were_moved: bool) -> Array:
        """Return the (nodes, probabilities) quantiles of `draws`, which this may sort in place.

        Unless the draws were moved, a bottom node's quantiles are read from its law, free of
        chance. So are those of a sum in which only one part varies.
        """
        constraints = self._hierarchy.constraints
        if were_moved:
            return _sample_quantiles(draws, probabilities)
        quantiles = constraints.complete(self._laws.at(ndtri(probabilities)))
        is_drawn = np.ones(len(draws), dtype=bool)
        if constraints.is_nonnegative and constraints.weight_ratio == 1:
            varies = self._tables[:, :1] < self._tables[:, -1:]
            is_drawn = constraints.complete(varies)[:, 0] > 1
        is_drawn[constraints.bottom] = False
        drawn = np.flatnonzero(is_drawn)
        for part in chunks(len(drawn), draws.shape[1]):
            quantiles[drawn[part]] = _sample_quantiles(draws[drawn[part]], probabilities)
        return quantiles


def memory_for_joint_law(hierarchy: Hierarchy, count: int, *, has_limits: bool) -> int:
    """Return the memory, in floats, that `count` draws of one row take."""
    n_nodes = hierarchy.n_nodes
    n_bottom = hierarchy.n_bottom
    n_trial_draws = _n_trial_draws(n_bottom)
    entries = _COPIES_OF_VECTORS * n_nodes * DIMENSIONS + 2 * n_bottom * CELLS
    entries += 3 * (n_nodes + DIMENSIONS) * n_trial_draws
    # The bottom draws beside all nodes, the sums once more, and the points as they are made.
    entries += (2 * n_nodes + n_bottom + 2 * DIMENSIONS) * count
    if has_limits:
        entries += COPIES_FOR_LIMITS * chunk_size(count, n_nodes)
    return entries


def _n_trial_draws(n_bottom: int) -> int:
    return int(np.clip(_TRIAL_VALUES / n_bottom, *_TRIAL_DRAWS))


def _sample_quantiles(draws: Array, probabilities: Array) -> Array:
    """Sort (nodes, draws) in place, and interpolate. A draw stands for the middle of its share."""
    count = draws.shape[1]
    draws.sort(axis=1)
    positions = np.clip(probabilities * count - 0.5, 0, count - 1)
    below = positions.astype(np.intp)
    above = np.minimum(below + 1, count - 1)
    return draws[:, below] + (positions - below) * (draws[:, above] - draws[:, below])
