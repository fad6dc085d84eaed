"""Second moments of residuals that may have gaps, at once or as running sums.

Throughout this package, `residuals` is the caller's read-only table of shape (rows, nodes), with
NaN for gaps. `errors` is our own copy of shape (nodes, rows), with zeros for gaps, and centred if
that was asked for.

With a half-life, a row that is t rows old counts 0.5^(t / half-life). A row with no residual at all
does not count as a row, so it ages no other.
"""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from reconcile._frames import is_dask, require_no_infinity
from reconcile._messages import listed, warn
from reconcile.exceptions import FallbackWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, by_chunk, chunks, reciprocal, row_squares

# A transposition is several times faster in tiles that fit the cache. A tile of few nodes would
# read only a sliver of each row.
_TILE_ENTRIES = 2**17
_FEWEST_NODES_IN_TILE = 64
# Centring a constant column leaves rounding errors of about 1e-16 of its size, which must not pass
# for a variance. This is the share of the sum of squares, so 1e-14 of the size.
CONSTANT_BELOW = 1e-28
# A single weighted row leaves no degree of freedom but rounding error, as a share of its weight.
_ONE_ROW_BELOW = 1e-12

# A covariance that needs the rows themselves drops those that weigh less, which bounds its memory.
_LEAST_WEIGHT = 1e-6

# A node whose rows weigh less than this in all has none left. Squared weights would soon underflow.
_FORGOTTEN = 1e-100


class Moments(NamedTuple):
    """The two parts of each node's variance, as `node_moments` and `node_errors` return them.

    Attributes
    ----------
    squares : array of shape (nodes,)
        The sum of squares over the rows that the node has.
    freedom : array of shape (nodes,)
        The degrees of freedom: the number of those rows, less one if they were centred. Rows with
        weights count for that much.
    """

    squares: Array
    freedom: Array

    @classmethod
    def empty(cls, n_nodes: int) -> "Moments":
        """Return moments that are yet to be filled in, by `put`."""
        return cls(np.empty(n_nodes), np.empty(n_nodes))

    def put(self, nodes: slice, moments: "Moments") -> None:
        """Fill in the moments of some of the nodes."""
        self.squares[nodes] = moments.squares
        self.freedom[nodes] = moments.freedom

    @property
    def variances(self) -> Array:
        """squares / freedom, and NaN for a node with no degree of freedom."""
        return np.where(self.freedom > 0, self.squares * reciprocal(self.freedom), np.nan)

    def pooled(self, hierarchy: Hierarchy) -> "Moments":
        """Give each node the sums over all slots of its series and temporal order."""
        grid = hierarchy.grid
        if grid.width == 1:
            return self
        first_slots = [slots.start for slots in grid.order_slots.values()]
        order_of_slot = grid.order_of_slot()

        def pool(by_node: Array) -> Array:
            by_slot = by_node.reshape(grid.n_series, -1)
            by_order = np.add.reduceat(by_slot, first_slots, axis=1)
            return by_order[:, order_of_slot].ravel()

        return Moments(pool(self.squares), pool(self.freedom))


def node_moments(residuals: Array, centre: bool) -> Moments:
    """Return the moments of each column of (rows, nodes) residuals, without copying them all."""
    n_rows, n_nodes = residuals.shape
    squares = np.einsum("ij,ij->j", residuals, residuals)
    moments = Moments(squares, np.full(n_nodes, float(n_rows)))
    if centre or np.isnan(squares).any():
        for nodes in chunks(n_nodes, n_rows):
            moments.put(nodes, _prepare(residuals[:, nodes].T.copy(), centre))
    return moments


def node_errors(
    residuals: Array, centre: bool, weights: Array | None = None
) -> tuple[Array, Moments]:
    """Return the (nodes, rows) errors for (rows, nodes) residuals, and their moments.

    With `weights` of shape (rows,), each error is multiplied by the root of its row's weight.
    """
    n_rows, n_nodes = residuals.shape
    errors = np.empty((n_nodes, n_rows))
    moments = Moments.empty(n_nodes)
    nodes_in_tile = max(_TILE_ENTRIES // n_rows, _FEWEST_NODES_IN_TILE)
    for start in range(0, n_nodes, nodes_in_tile):
        nodes = slice(start, start + nodes_in_tile)
        errors[nodes] = residuals[:, nodes].T
        if weights is None:
            moments.put(nodes, _prepare(errors[nodes], centre))
        else:
            moments.put(nodes, _prepare_weighted(errors[nodes], centre, weights))
    return errors, moments


def degrees_of_freedom(n_rows: int, centre: bool) -> int:
    """Return what a sum of products over full rows is divided by: N, or N − 1 if centred."""
    if centre:
        return n_rows - 1
    return n_rows


def _centred_freedom(weights: Array, squared_weights: Array) -> Array:
    """Return the N − 1 of weighted rows, from the sums of their weights and squared weights."""
    freedom = weights - squared_weights * reciprocal(weights)
    return np.where(freedom > _ONE_ROW_BELOW * weights, freedom, 0.0)


def _prepare_weighted(errors: Array, centre: bool, weights: Array) -> Moments:
    """Like `_prepare`, and multiply each error by the root of its row's weight."""
    is_observed = ~np.isnan(errors)
    errors[~is_observed] = 0.0
    totals = is_observed @ weights
    if not centre:
        errors *= np.sqrt(weights)
        return Moments(row_squares(errors), totals)

    means = errors @ weights * reciprocal(totals)
    errors -= means[:, None] * is_observed
    errors *= np.sqrt(weights)
    is_constant = row_squares(errors) < CONSTANT_BELOW * totals * means**2
    errors[is_constant] = 0.0
    return Moments(row_squares(errors), _centred_freedom(totals, is_observed @ weights**2))


def _prepare(errors: Array, centre: bool) -> Moments:
    """Zero the gaps of a (nodes, rows) array, and centre each node if asked, in place."""
    squares = row_squares(errors)
    n_observed = np.full(len(errors), float(errors.shape[1]))
    is_missing = None
    if np.isnan(squares).any():
        is_missing = np.isnan(errors)
        errors[is_missing] = 0.0
        n_observed -= is_missing.sum(axis=1)
        squares = row_squares(errors)
    if not centre:
        return Moments(squares, n_observed)

    means = errors.sum(axis=1) * reciprocal(n_observed)
    errors -= means[:, None]
    if is_missing is not None:
        errors[is_missing] = 0.0
    is_constant = row_squares(errors) < CONSTANT_BELOW * squares
    errors[is_constant] = 0.0
    return Moments(row_squares(errors), np.maximum(n_observed - 1, 0.0))


def borrowed(variances: Array, hierarchy: Hierarchy) -> Array:
    """Return the (nodes,) variances with each NaN filled in from the other nodes, and warn of it.

    A node takes the mean of the positive variances in its level. If its level has none, it takes
    the median variance per leaf of all other nodes, times its own count of leaves.
    """
    is_unknown = np.isnan(variances)
    if not is_unknown.any():
        return variances
    if is_unknown.all():
        raise ValueError(
            "There are too few residuals to estimate any variance: each node needs one, or two "
            "with assume_centered=False. Pass more rows, or use 'ols' or 'struc'."
        )

    can_lend = variances > 0
    level_of_node = hierarchy.labels.level_of_node
    level_counts = np.bincount(level_of_node, can_lend)
    level_sums = np.bincount(level_of_node, np.where(can_lend, variances, 0.0))
    level_means = level_sums * reciprocal(level_counts)
    stand_ins = level_means[level_of_node]
    if can_lend.any() and not stand_ins[is_unknown].all():
        sizes = hierarchy.constraints.sizes()
        variance_per_leaf = np.median(variances[can_lend] / sizes[can_lend])
        stand_ins = np.where(stand_ins > 0, stand_ins, variance_per_leaf * sizes)

    names = hierarchy.names
    borrowers = [names[node] for node in np.flatnonzero(is_unknown)]
    warn(
        FallbackWarning(
            f"There are no residuals for {listed(borrowers)}, so each borrows a variance from "
            "its level.",
            kind="borrowed_variance",
            subject=borrowers,
        )
    )
    return np.where(is_unknown, stand_ins, variances)


def read_half_life(half_life: float | None) -> float | None:
    """Return the half-life as a float, or None if nothing is ever forgotten."""
    if half_life is None:
        return None
    is_number = isinstance(half_life, Real) and not isinstance(half_life, bool)
    if not is_number or not half_life > 0:
        raise ValueError(
            f"half_life must be a positive number of rows, or None to forget nothing; "
            f"got {half_life!r}."
        )
    if math.isinf(half_life):
        return None
    return float(half_life)


def weights_by_age(n_rows: int, half_life: float | None) -> Array | None:
    """Return the weight of each row, oldest first, or None if all count alike."""
    if half_life is None:
        return None
    ages = np.arange(n_rows)[::-1]
    return 0.5 ** (ages / half_life)


def n_rows_remembered(half_life: float) -> int:
    """Return how many of the latest rows weigh enough to be kept."""
    return math.floor(-math.log2(_LEAST_WEIGHT) * half_life) + 1


class Averaging(NamedTuple):
    """How the rows of a sample covariance are averaged.

    Attributes
    ----------
    n_rows : int
    centre : bool
        Whether each node's mean is taken off first.
    weights : array of shape (rows,), or None if all rows count alike
    """

    n_rows: int
    centre: bool
    weights: Array | None = None

    @property
    def total(self) -> float:
        """The sum of the weights."""
        if self.weights is None:
            return self.n_rows
        return float(self.weights.sum())

    @property
    def effective_rows(self) -> float:
        """The number of equal rows whose mean would be as precise as the weighted one."""
        if self.weights is None:
            return self.n_rows
        return self.total**2 / float(self.weights @ self.weights)

    @property
    def divisor(self) -> float:
        """What a weighted sum of products over full rows is divided by."""
        if self.weights is None:
            return degrees_of_freedom(self.n_rows, self.centre)
        if not self.centre:
            return self.total
        return float(_centred_freedom(self.weights.sum(), self.weights @ self.weights))

    def by_period(self, periods_in_row: int) -> "Averaging":
        """Return the averaging of one temporal order's periods, which weigh as their rows do."""
        weights = self.weights
        if weights is not None:
            weights = np.repeat(weights, periods_in_row)
        return Averaging(self.n_rows * periods_in_row, self.centre, weights)


class RunningMoments(NamedTuple):
    """Weighted sums over the rows that each node has. The arrays have shape (nodes,).

    Attributes
    ----------
    weights, squared_weights : arrays
        The sums of the rows' weights, and of their squares. Without a half-life both are counts.
    means : array
        The weighted means if `centre` is set, and else zero.
    squares : array
        The weighted sums of squares around those means.
    centre : bool
    half_life : float or None
    """

    weights: Array
    squared_weights: Array
    means: Array
    squares: Array
    centre: bool
    half_life: float | None

    @staticmethod
    def of(residuals: Array, centre: bool, half_life: float | None) -> "RunningMoments":
        """Return the sums of (rows, nodes) residuals, which may be a Dask array."""
        n_rows, n_nodes = residuals.shape
        if not centre and half_life is None and not is_dask(residuals):
            squares, counts = node_moments(residuals, centre=False)
            means = np.zeros(n_nodes)
            return RunningMoments(counts, counts.copy(), means, squares, centre, half_life)

        row_weights = weights_by_age(n_rows, half_life)
        if row_weights is None:
            row_weights = np.ones(n_rows)
        sums = np.empty((4, n_nodes))
        if is_dask(residuals):
            by_nodes = by_chunk(residuals.T, _sums_of_chunk, lambda _: (row_weights, centre))
            for nodes, chunk_sums in by_nodes:
                sums[:, nodes] = chunk_sums
        else:
            for nodes in chunks(n_nodes, n_rows):
                sums[:, nodes] = _sums(residuals[:, nodes], row_weights, centre)
        return RunningMoments(sums[0], sums[1], sums[2], sums[3], centre, half_life)

    def followed_by(self, residuals: Array) -> "RunningMoments":
        """Return the sums after more (rows, nodes) residuals, by the update of Chan and others."""
        new = RunningMoments.of(residuals, self.centre, self.half_life)
        decay = 1.0
        if self.half_life is not None:
            decay = 0.5 ** (len(residuals) / self.half_life)
        old_weights = decay * self.weights
        old_weights[old_weights < _FORGOTTEN] = 0.0
        weights = old_weights + new.weights
        new_share = new.weights * reciprocal(weights)
        shift = new.means - self.means
        between = shift**2 * old_weights * new_share
        return self._replace(
            weights=weights,
            squared_weights=decay**2 * self.squared_weights + new.squared_weights,
            means=np.where(old_weights > 0, self.means + new_share * shift, new.means),
            squares=decay * self.squares + new.squares + between,
        )

    def moments(self) -> Moments:
        """Return the sums of squares, and what to divide them by."""
        weights = np.where(self.weights < _FORGOTTEN, 0.0, self.weights)
        if not self.centre:
            return Moments(self.squares, weights)
        is_constant = self.squares < CONSTANT_BELOW * weights * self.means**2
        squares = np.where(is_constant, 0.0, self.squares)
        return Moments(squares, _centred_freedom(weights, self.squared_weights))


def _sums_of_chunk(chunk: Array, settings: tuple[Array, bool]) -> Array:
    """Return `_sums` for a Dask worker's (nodes, rows) chunk."""
    require_no_infinity(chunk.T, "A chunk of the residuals")
    return _sums(chunk.T, *settings)


def _sums(residuals: Array, row_weights: Array, centre: bool) -> Array:
    """Return the four arrays of `RunningMoments` for (rows, nodes) residuals, as (4, nodes)."""
    is_observed = ~np.isnan(residuals)
    errors = np.where(is_observed, residuals, 0.0)
    weights = row_weights @ is_observed
    means = np.zeros(len(weights))
    if centre:
        means = row_weights @ errors / np.maximum(weights, _FORGOTTEN)
        errors -= means * is_observed
    return np.array([weights, row_weights**2 @ is_observed, means, row_weights @ errors**2])
