"""A model's quantiles for some rows, before and after their means are reconciled."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from reconcile._messages import with_progress
from reconcile._steps import Batch, Columns
from reconcile._typing import Seed
from reconcile.exceptions import InfeasibleError
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    Box,
    Constraints,
    DiagonalMatrix,
    Mask,
    Solver,
    reciprocal,
    require_memory,
)
from reconcile.probabilistic._wrapper import completed_row, generator
from reconcile.probabilistic.laws._dependence import Sphere, balanced_points
from reconcile.probabilistic.laws._piecewise import is_whole
from reconcile.probabilistic.quantiles._joint import (
    JointLaw,
    JointLaws,
    RowTargets,
    memory_for_joint_law,
    n_draws_for,
    sample_quantiles,
)
from reconcile.probabilistic.quantiles._model_laws import ModelLaws
from reconcile.probabilistic.quantiles._past import DIMENSIONS, QuantilePast
from reconcile.probabilistic.quantiles._reading import (
    COPIES_OF_LAWS,
    warn_of_borrowed_widths,
    without_lone_quantiles_of_sums,
)
from reconcile.reconcilers import solve_within

_MET = 1e-10  # A limit that is missed by less than this share of a value is met.


class QuantileForecast:
    """Turns quantiles into means and deviations, and reconciled means into a distribution.

    The caller reconciles `means` in between, with `deviations` as the `std`. So it needs no fit of
    its own, and serves a window of any shape.

    Parameters
    ----------
    values : array of shape (quantiles, rows, nodes)
        Ascending along the first axis. NaN stands for a quantile that is not given.
    probabilities : array of shape (quantiles,)
        Ascending.
    hierarchy : Hierarchy
    past : QuantilePast
        For the same series.
    box : Box, optional
        The limits, with sides of shape (rows, nodes).
    box_of_means : Box, optional
        Further limits that the reconciled means obey, and that draws may pass.

    Attributes
    ----------
    means, deviations : arrays of shape (rows, nodes)
        Those of the model's laws, cut to the limits. NaN where the quantiles do not show them.
    """

    def __init__(
        self,
        values: Array,
        probabilities: Array,
        hierarchy: Hierarchy,
        past: QuantilePast,
        box: Box | None = None,
        box_of_means: Box | None = None,
    ) -> None:
        values = without_lone_quantiles_of_sums(values, hierarchy)
        shape = values.shape[1:]
        if box is None:
            box = Box(np.array(-np.inf), np.array(np.inf))
        self._n_quantiles = len(probabilities)
        self._hierarchy = hierarchy
        self._past = past
        self._box = Box(np.broadcast_to(box.lower, shape), np.broadcast_to(box.upper, shape))
        self._box_of_means = self._box
        if box_of_means is not None:
            self._box_of_means = Box(
                np.maximum(self._box.lower, box_of_means.lower),
                np.minimum(self._box.upper, box_of_means.upper),
            )
        self._model = ModelLaws(values, probabilities, hierarchy, past, self._box)
        self.means, self.deviations = self._model.moments()

    def reconciled(
        self,
        point: Array,
        probabilities: Array,
        *,
        kept: Array | None = None,
        n_samples: int | None = None,
        random_state: Seed = 0,
    ) -> tuple[Array, Array]:
        """Return the mean, and the (probabilities, rows, nodes) quantiles, of coherent draws.

        `point` has the reconciled `means`. The mean is that, unless it is negative for a series
        that never is, or a bound on a sum cuts off some draws. `kept` has the positions of any
        immutable nodes.
        """
        n_nodes = self._hierarchy.n_nodes
        count = n_draws_for(n_samples, self._hierarchy, has_limits=False)
        require_memory(
            (len(probabilities) + 1) * point.size + self._memory_for_row(count),
            f"Quantiles from {count:,} draws of {n_nodes:,} nodes",
            "Lower n_samples.",
        )
        ascending, place = np.unique(probabilities, return_inverse=True)
        # All rows share their points, so that none depends on which others there are.
        rng = generator(random_state)
        points = balanced_points(DIMENSIONS, count, rng)
        n_fewer = n_draws_for(n_samples, self._hierarchy, has_limits=True)
        fewer_points = points
        if n_fewer < count:
            fewer_points = balanced_points(DIMENSIONS, n_fewer, rng)
        means = np.empty(point.shape)
        quantiles = np.empty((len(probabilities), *point.shape))
        for row, law in with_progress(self._rows(point, kept), len(point), "Drawing"):
            box = law.targets.box
            if self._limits_sums(box):
                means[row], found = self._within_limits(law, fewer_points, ascending, point, row)
            else:
                means[row] = law.targets.means
                found = law.quantiles(points, ascending)
            if is_whole(box.lower).all() and is_whole(box.upper).all():
                # A quantile may fall between two draws, and limits move draws by fractions.
                is_count = law.targets.is_count
                found[is_count] = np.round(found[is_count])
            # Rounding must neither cross two quantiles nor pass a limit.
            quantiles[:, row] = np.clip(np.maximum.accumulate(found, axis=1).T, *box)[place]
            del law  # Or two rows of tables would be in memory at once.
        means[np.isnan(point)] = np.nan
        quantiles[:, np.isnan(point)] = np.nan
        return means, quantiles

    def mean(
        self,
        point: Array,
        *,
        kept: Array | None = None,
        n_samples: int | None = None,
        random_state: Seed = 0,
    ) -> Array:
        """Return the mean of `reconciled`, which takes draws only if a sum has a bound."""
        if self._limits_sums(self._box):
            median = np.array([0.5])
            return self.reconciled(
                point, median, kept=kept, n_samples=n_samples, random_state=random_state
            )[0]
        means = np.array([self._lifted(point, row, kept) for row in range(len(point))])
        return np.where(np.isnan(point), np.nan, means)

    def draws(
        self, point: Array, count: int, rng: np.random.Generator, kept: Array | None = None
    ) -> Array:
        """Return (count, rows, nodes) draws of the same distribution. Rows are independent."""
        sphere = Sphere(DIMENSIONS)
        result = np.empty((count, *point.shape))
        for row, law in self._rows(point, kept):
            result[:, row] = self._drawn(law, sphere.points(count, rng), point, row)[0].T
        result[:, np.isnan(point)] = np.nan
        return result

    def _memory_for_row(self, count: int) -> int:
        """Return the memory, in floats, that `count` draws of one row take."""
        for_laws = COPIES_OF_LAWS * (self._n_quantiles + 2) * self._hierarchy.n_nodes
        has_limits = self._limits_sums(self._box)
        return for_laws + memory_for_joint_law(self._hierarchy, count, has_limits=has_limits)

    def _limits_sums(self, box: Box) -> bool:
        """Tell whether a (..., nodes) box has a limit on a sum that its parts' may not ensure."""
        constraints = self._hierarchy.constraints
        lower, upper = box.at((..., constraints.at_upper))
        if constraints.is_nonnegative and box.lower[..., constraints.at_bottom].min() >= 0:
            return bool((lower > 0).any() or np.isfinite(upper).any())
        return bool(np.isfinite(lower).any() or np.isfinite(upper).any())

    def _within_limits(
        self, law: JointLaw, points: Array, probabilities: Array, point: Array, row: int
    ) -> tuple[Array, Array]:
        """Return the mean and the (nodes, probabilities) quantiles of a row with limits on sums."""
        draws, is_broken = self._drawn(law, points, point, row)
        mean = law.targets.means
        if not is_broken.any():
            return mean, law.quantiles(points, probabilities)
        lower, upper = law.targets.box
        if (is_broken & (lower < upper)).any():  # A fixed value moves draws both ways alike.
            of_draws = np.clip(draws.mean(axis=1), lower, upper)
            least, most = self._box_of_means.at(row)
            passes_limit = ((of_draws < least) & (lower < least)) | (
                (of_draws > most) & (upper > most)
            )
            if not passes_limit.any():
                mean = of_draws
        return mean, sample_quantiles(draws, probabilities)

    def _lifted(self, point: Array, row: int, kept: Array | None) -> Array:
        """Return a row of `point` without gaps, and with no bottom node below its floor.

        Limits come first: where they need a negative value, the row stays as it is.
        """
        constraints = self._hierarchy.constraints
        bottom = constraints.bottom
        mean = completed_row(constraints, point[row])
        floors = np.full(len(mean), -np.inf)
        floors[bottom] = np.where(np.isnan(point[row]), -np.inf, self._model.floors(row))[bottom]
        if not (mean < floors).any():
            return mean
        lower = np.maximum(self._box_of_means.lower[row], floors)
        upper = self._box_of_means.upper[row].copy()
        if kept is not None:
            lower[kept] = mean[kept]
            upper[kept] = mean[kept]
        lifted = constraints.sum_up(np.maximum(mean, floors)[:, None])[:, 0]
        within = np.clip(lifted, lower, upper)
        if np.all(np.abs(within - lifted) <= _MET * np.abs(lifted)):
            return within

        nearest = Solver(constraints, DiagonalMatrix(self._wanted_deviations(row, mean)[0] ** 2))
        box = Box(lower[None], upper[None])
        with suppress(InfeasibleError):
            return solve_within(nearest, Batch.of(mean[None]), box, Columns(self._hierarchy))[0]
        return mean

    def _wanted_deviations(self, row: int, mean: Array) -> tuple[Array, Mask]:
        """Return each node's deviation, and whether the quantiles or the limits gave it.

        A bottom node without one varies by the same share of its mean as the others do. A sum
        without one gets the most that its parts allow.
        """
        constraints = self._hierarchy.constraints
        lower, upper = self._box.at(row)
        deviations = np.where(lower < upper, self.deviations[row], 0.0)
        deviations *= self._past.gains_for(self._hierarchy)
        is_fixed = lower == upper
        if is_fixed.any():
            given = self._model.deviations_without_limits(row)
            deviations *= shares_of_width_left(constraints, given, is_fixed)
        is_known = ~np.isnan(deviations)
        if is_known.all():
            return deviations, is_known
        share = deviations[is_known].sum() * reciprocal(np.abs(mean[is_known]).sum())
        deviations = np.where(is_known, deviations, share * np.abs(mean))
        of_parts = np.abs(constraints.sum_up(deviations[:, None])[:, 0])
        return np.where(is_known, deviations, np.maximum(deviations, of_parts)), is_known

    def _rows(self, point: Array, kept: Array | None) -> Iterator[tuple[int, JointLaw]]:
        """Yield each row's position, and its distribution around the `point` forecasts."""
        bottom = self._hierarchy.constraints.bottom
        lacks_width = np.isnan(self.deviations) & ~np.isnan(point)
        warn_of_borrowed_widths(lacks_width & (self._box.lower < self._box.upper), self._hierarchy)
        joint_laws = JointLaws(self._hierarchy, self._past.vectors(self._hierarchy))
        for row in range(len(point)):
            mean = self._lifted(point, row, kept)
            deviations, is_known = self._wanted_deviations(row, mean)
            lower, upper = self._box.at(row)
            floors = np.full(len(mean), -np.inf)
            floors[bottom] = self._model.floors(row)[bottom]
            box = Box(np.where(mean < floors, lower, np.maximum(lower, floors)), upper)
            is_count = self._model.counts(row, box)
            targets = RowTargets(mean, deviations, is_known, is_count, box)
            yield row, joint_laws.of_row(self._model.bottom_laws(row, targets), targets)

    def _drawn(self, law: JointLaw, points: Array, point: Array, row: int) -> tuple[Array, Mask]:
        """Return a row's (nodes, draws) within its limits, and the nodes whose limits moved any."""
        draws = law.draws(points)
        is_broken = law.broken_limits(draws)
        if is_broken.any():
            law.move_within_limits(draws, Batch.of(point).take([row]))
        return draws, is_broken


def shares_of_width_left(constraints: Constraints, deviations: Array, is_fixed: Mask) -> Array:
    """Return for each node the factor on its deviation, given the `deviations` before overrides.

    A sum's own quantiles allow for the uncertainty of parts that now have overrides. To keep that
    width, the other parts would have to be wider than their model says.

    The bottom nodes of a sum are taken to share one correlation: that which gives it its width.
    """
    weights = abs(sparse.csr_array(constraints.summing))
    fixed = np.flatnonzero(is_fixed)
    # An override takes away its parts' uncertainty only from the sums that hold all of them.
    is_held = constraints.holding(fixed) @ weights[fixed] > 0
    free_weights = weights - weights.multiply(is_held)

    of_bottom = np.nan_to_num(deviations[constraints.bottom])

    def variance_range(parts: sparse.csr_array) -> tuple[Array, Array]:
        """Return the variance of unrelated parts, and how much more it is if they move as one."""
        unrelated = parts.power(2) @ of_bottom**2
        return unrelated, np.maximum((parts @ of_bottom) ** 2 - unrelated, 0.0)

    unrelated, room = variance_range(weights)
    correlation = np.clip((np.nan_to_num(deviations) ** 2 - unrelated) * reciprocal(room), 0, 1)
    before = unrelated + correlation * room
    unrelated, room = variance_range(free_weights)
    after = unrelated + correlation * room
    return np.where(before > 0, np.sqrt(after * reciprocal(before)), 1.0)
