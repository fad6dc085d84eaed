"""The coherent distribution of one row of quantile forecasts.

As in `laws/_dependence.py`, a node's score is u·z, for its own vector u and a point z that all
nodes share. Give each vector the length of its node's deviation. A sum's vector is then the sum of
its parts' vectors, and its length is the sum's deviation.

Reconciling vectors makes them add up, but shortens them, which would leave intervals too narrow.
Restoring their lengths breaks the sums. So the two take turns, and what changes in the end is the
angles, which are the correlations. Lengths change only where no angles would do, as for a total
that is given as wider than its parts laid end to end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from reconcile._messages import require_count
from reconcile._steps import Batch, Columns
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    Box,
    Constraints,
    DiagonalMatrix,
    Mask,
    Solver,
    chunks,
    reciprocal,
    row_squares,
)
from reconcile.probabilistic._wrapper import COPIES_FOR_LIMITS, chunk_size, move_within
from reconcile.probabilistic.laws._dependence import (
    balanced_points,
    look_up_scores,
    trial_size,
    unit_rows,
)
from reconcile.probabilistic.laws._marginals import chances_below_borders
from reconcile.probabilistic.laws._piecewise import PiecewiseLaws, Rounding
from reconcile.probabilistic.quantiles._past import DIMENSIONS

_CELLS = 256  # Of a table. They are coarse, since only the quantiles of sums rest on them.
_SMALLEST_FACTOR = 0.01  # On a law's spread. It keeps the scores of its knots finite.
_OVERRULED = 1 / 3  # Of a law's own deviation.
# Balanced points give a P10 as steady as three times as many independent ones, so few will do.
_DRAWN_VALUES = 4_000_000
_DEFAULT_DRAWS = (400, 4000)
_MOST_WITH_LIMITS = 1000  # Each may take a solve.
_FEWEST_TRIAL_DRAWS = 64  # Enough for a variance, from balanced points.
# However much a sum varies through the skew of its parts, their scores carry this share of it.
_SMALLEST_LINEAR_SHARE = 0.05
_COPIES_OF_VECTORS = 8  # The peak of memory, in `SpreadFit`.

# A node with no quantiles has this many times the variance of a known one, so it just follows.
_FOLLOWING = 1e4
# Each round is a solve for every dimension, so a large hierarchy gets fewer.
_NODE_ROUNDS = 60_000
_FEWEST_ROUNDS = 2
_MOST_ROUNDS = 12


class RowTargets(NamedTuple):
    """What the distribution of one row is to have. All have shape (nodes,).

    Attributes
    ----------
    means : array
        They add up.
    deviations : array
    is_known : mask
        Where it is False, the deviation is only a rough size.
    is_count : mask
        The nodes whose draws are to be whole.
    box : Box
    """

    means: Array
    deviations: Array
    is_known: Mask
    is_count: Mask
    box: Box


class JointLaws:
    """Makes each row's `JointLaw` on one hierarchy. A `QuantileForecast` makes one for a call.

    `directions` has the bottom nodes' unit vectors as the past shows them, of shape
    (bottom, `DIMENSIONS`).
    """

    def __init__(self, hierarchy: Hierarchy, directions: Array) -> None:
        self._hierarchy = hierarchy
        self._directions = directions
        below_borders = chances_below_borders(DIMENSIONS, _CELLS)
        self._cell_chances = np.diff(below_borders)
        self._cell_scores = ndtri(below_borders[:-1] + self._cell_chances / 2)
        count = trial_size(hierarchy.n_bottom, _FEWEST_TRIAL_DRAWS)
        self._trial_points = balanced_points(DIMENSIONS, count, np.random.default_rng(0))

    def of_row(self, laws: PiecewiseLaws, targets: RowTargets) -> "JointLaw":
        """Move the bottom nodes' `laws` to their reconciled means, and tie them together."""
        means, deviations, is_known, is_count, box = targets
        constraints = self._hierarchy.constraints
        bottom = constraints.bottom
        spread = SpreadFit(constraints, deviations, is_known)
        vectors = spread.vectors(self._directions, deviations)
        laws = _moved_laws(laws, means[bottom], np.sqrt(row_squares(vectors)), box.at(bottom))
        tables = laws.at(self._cell_scores)
        rounding = Rounding.keeping_means(tables, self._cell_chances, is_count[bottom])
        rounding.apply(tables)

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
        return JointLaw(self._hierarchy, laws, rounding, tables, directions, targets)


def _moved_laws(laws: PiecewiseLaws, means: Array, deviations: Array, box: Box) -> PiecewiseLaws:
    """Return the laws with new means, and narrowed or widened to about some deviations.

    A law that is narrowed a great deal has been overruled by its sums, and becomes Gaussian. If it
    kept a long tail, that would take all of the deviation, and leave the interval no width.
    """
    own = laws.moments().deviations
    factors = np.maximum(deviations * reciprocal(own), _SMALLEST_FACTOR)
    is_overruled = deviations < _OVERRULED * own
    if is_overruled.any():
        scores = laws.scores[is_overruled]
        laws = PiecewiseLaws(laws.scores, laws.values.copy())
        laws.values[is_overruled] = (
            means[is_overruled, None] + deviations[is_overruled, None] * scores
        )
        factors[is_overruled] = 1.0
        laws = laws.within(box)
    return laws.moved(means, factors, box)


@dataclass
class JointLaw:
    """Draws the bottom nodes together, sums them up, and moves the draws within limits.

    Attributes
    ----------
    hierarchy : Hierarchy
    laws : PiecewiseLaws
        Those of the bottom nodes, before `rounding`.
    rounding : Rounding
    tables : array of shape (bottom, cells)
        The rounded laws, for looking scores up.
    directions : array of shape (bottom, `DIMENSIONS`)
        Unit vectors, whose products are the correlations of the scores.
    targets : RowTargets
        The laws obey its limits on the bottom nodes already.
    """

    hierarchy: Hierarchy
    laws: PiecewiseLaws
    rounding: Rounding
    tables: Array
    directions: Array
    targets: RowTargets

    def draws(self, points: Array) -> Array:
        """Return (nodes, draws) that add up, one for each of the sphere's `points`."""
        bottom = look_up_scores(self.tables, self.directions, points)
        return self.hierarchy.constraints.complete(bottom)

    def broken_limits(self, draws: Array) -> Mask:
        """Mark the nodes at which some draw is outside its limits."""
        lower, upper = self.targets.box
        is_broken = np.zeros(len(draws), dtype=bool)
        sums = self.hierarchy.constraints.upper
        limited = sums[np.isfinite(lower[sums]) | np.isfinite(upper[sums])]
        for part in chunks(len(limited), draws.shape[1]):
            nodes = limited[part]
            values = draws[nodes]
            is_too_low = values.min(axis=1) < lower[nodes]
            is_broken[nodes] = is_too_low | (values.max(axis=1) > upper[nodes])
        return is_broken

    def move_within_limits(self, draws: Array, row: Batch) -> None:
        """Move each of (nodes, draws) into the limits, in place. `row` names it in an error."""
        nearest = Solver(self.hierarchy.constraints, DiagonalMatrix(self.targets.deviations**2))
        box = self.targets.box.at(None)
        move_within(draws.T[:, None], row, box, nearest, Columns(self.hierarchy))

    def quantiles(self, points: Array, probabilities: Array) -> Array:
        """Return (nodes, probabilities) quantiles, where no limit on a sum moves the draws.

        A bottom node's are read from its law, free of chance. So are those of a sum in which only
        one part varies. The others come from a draw for each of `points`.
        """
        constraints = self.hierarchy.constraints
        of_bottom = self.laws.at(ndtri(probabilities))
        self.rounding.apply(of_bottom)
        quantiles = constraints.complete(of_bottom)

        drawn = constraints.upper
        if constraints.are_plain_sums:
            varies = self.tables[:, :1] < self.tables[:, -1:]
            drawn = np.flatnonzero(constraints.complete(varies) > 1)
        draws = np.empty((len(drawn), points.shape[1]))
        # A few draws at a time stay in the cache, and those of the bottom nodes are not kept.
        for part in chunks(points.shape[1], constraints.n_nodes):
            draws[:, part] = self.draws(points[:, part])[drawn]
        quantiles[drawn] = sample_quantiles(draws, probabilities)
        return quantiles


def memory_for_joint_law(hierarchy: Hierarchy, count: int, *, has_limits: bool) -> int:
    """Return the memory, in floats, that `count` draws of one row take."""
    n_nodes = hierarchy.n_nodes
    n_bottom = hierarchy.n_bottom
    n_trial_draws = trial_size(n_bottom, _FEWEST_TRIAL_DRAWS)
    entries = _COPIES_OF_VECTORS * n_nodes * DIMENSIONS + 2 * n_bottom * _CELLS
    entries += 3 * (n_nodes + DIMENSIONS) * n_trial_draws
    # The bottom draws beside all nodes, the sums once more, and the points as they are made.
    entries += (2 * n_nodes + n_bottom + 2 * DIMENSIONS) * count
    if has_limits:
        entries += COPIES_FOR_LIMITS * chunk_size(count, n_nodes)
    return entries


def n_draws_for(n_samples: int | None, hierarchy: Hierarchy, *, has_limits: bool) -> int:
    """Return `n_samples`, or by default a number that falls as the hierarchy grows."""
    if n_samples is not None:
        return require_count("n_samples", n_samples)
    count = int(np.clip(_DRAWN_VALUES / hierarchy.n_nodes, *_DEFAULT_DRAWS))
    if has_limits:
        return min(count, _MOST_WITH_LIMITS)
    return count


def sample_quantiles(draws: Array, probabilities: Array) -> Array:
    """Sort (nodes, draws) in place, and interpolate. A draw stands for the middle of its share."""
    count = draws.shape[1]
    draws.sort(axis=1)
    positions = np.clip(probabilities * count - 0.5, 0, count - 1)
    below = positions.astype(np.intp)
    above = np.minimum(below + 1, count - 1)
    return draws[:, below] + (positions - below) * (draws[:, above] - draws[:, below])


class SpreadFit:
    """Fits the bottom nodes' vectors to lengths that are wanted at every node, for one row.

    Parameters
    ----------
    constraints : Constraints
    deviations : array of shape (nodes,)
        They weight the nodes. Where `is_known` is False they are only a rough size.
    is_known : mask of shape (nodes,)
    """

    def __init__(self, constraints: Constraints, deviations: Array, is_known: Mask) -> None:
        self._constraints = constraints
        self._is_known = is_known
        # A level of a few sums then counts as much as one of many parts. By variances alone, a
        # total would give way to its parts, which know nothing of how they move together.
        variances = deviations**2 / constraints.sizes()
        variances[~is_known] *= _FOLLOWING * constraints.sizes()[~is_known]
        self._projection = Solver(constraints, DiagonalMatrix(variances)).projection
        self._n_rounds = int(np.clip(_NODE_ROUNDS / len(deviations), _FEWEST_ROUNDS, _MOST_ROUNDS))

    def vectors(self, directions: Array, lengths: Array) -> Array:
        """Return (bottom, size) vectors, which with their sums have about the (nodes,) `lengths`.

        The search starts from `directions`, which are unit vectors of the same shape.
        """
        constraints = self._constraints
        vectors = constraints.complete(directions * lengths[constraints.bottom, None])
        for _ in range(self._n_rounds):
            factors = lengths * reciprocal(np.sqrt(row_squares(vectors)))
            vectors *= np.where(self._is_known, factors, 1.0)[:, None]
            vectors = self._projection.apply(vectors)
        return vectors[constraints.at_bottom]
