"""A projection onto the constraints, and the routes that factorise C W C' directly.

Each route subclasses `Projection`. Every `columns` here, in and out, has shape (nodes, k).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from reconcile.linalg._arrays import (
    Array,
    Sparse,
    chunks,
    compact,
    dense,
    require_memory,
    row_squares,
    unit_columns,
)
from reconcile.linalg._constraints import Constraints
from reconcile.linalg._elimination import Elimination
from reconcile.linalg._factors import Operator, PivotedCholesky
from reconcile.linalg.matrices._blocks import BlockDiagonalMatrix, as_sparse
from reconcile.linalg.matrices._plain import DiagonalMatrix, SparseMatrix, StructuredMatrix

_LARGEST_CACHED = 100_000  # Entries. A larger dense C is not worth the memory to keep.
# If a pivot has lost six digits while the variances are this unequal, the likely cause is a large
# variance that drowns the others. Other constraints with the same meaning then keep those digits.
_SMALL_PIVOT = 1e-6
_UNEQUAL_VARIANCES = 1e4
_CANCELLED = 1e-12  # What remains of an entry below this share of it is rounding error.


class Projection(ABC):
    """Moves columns to the nearest ones that add up, in the metric of W⁻¹.

    `make_projection` makes one. A route factorises in its constructor, and must implement `apply`
    and `transposed`. It may override the other methods, where its structure makes them quicker.

    Attributes
    ----------
    constraints : Constraints
    covariance : StructuredMatrix
        W, among the `known` nodes.
    known : slice, or boolean array of shape (nodes,)
        The nodes that have a forecast.
    singular : bool
        Whether C W C' had no inverse, so that this is the limit for W + εI.
    """

    singular = False
    known: Array | slice = slice(None)

    def __init__(self, constraints: Constraints, covariance: StructuredMatrix) -> None:
        self.constraints = constraints
        self.covariance = covariance

    @abstractmethod
    def apply(self, columns: Array) -> Array:
        """Return M @ columns, summed up from the bottom."""

    @abstractmethod
    def transposed(self, columns: Array) -> Array:
        """Return M' @ columns."""

    def base_variances(self) -> Array:
        """Return the variance of each node before reconciliation."""
        return self.covariance.diagonal()

    def covariance_times(self, columns: Array) -> Array:
        """Multiply by the reconciled covariance M W M', which equals M W."""
        return self.apply(self.covariance @ columns)

    def covariance_among(self, nodes: Array) -> Operator:
        """Return a function that multiplies by the block of M W at some positions."""
        return block_of(self.covariance_times, self.constraints.n_nodes, nodes)

    def precision_among(self, nodes: Array) -> Operator | None:
        """Return a function that multiplies by a block of Q, or None if that is not quick."""
        return None

    def variance(self) -> Array:
        """Return the diagonal of M W M'. This general form costs a solve per bottom node."""
        n_nodes = self.constraints.n_nodes
        bottom = self.constraints.bottom
        summing = self.constraints.summing.tocsc()
        variance = np.zeros(n_nodes)
        # A node's variance is the weighted sum of its covariances with its leaves.
        for chunk in chunks(len(bottom), n_nodes):
            with_leaves = self.covariance_times(unit_columns(n_nodes, bottom[chunk]))
            variance += summing[:, chunk].multiply(with_leaves).sum(axis=1)
        return np.maximum(variance, 0.0)


class RegularProjection(Projection):
    """A projection that can multiply by Q, so that a low-rank term can be added on top of it."""

    @abstractmethod
    def precision_times(self, columns: Array) -> Array:
        """Return Q @ columns."""

    def transposed(self, columns: Array) -> Array:
        return columns - self.precision_times(self.covariance @ columns)

    def gram(self, factor: Array) -> Array:
        """Return F' Q F, of shape (rank, rank), for a factor F of shape (nodes, rank)."""
        n_nodes, rank = factor.shape
        gram = np.empty((rank, rank))
        for chunk in chunks(rank, n_nodes):
            gram[:, chunk] = factor.T @ self.precision_times(dense(factor[:, chunk]))
        return gram


class IdentityProjection(Projection):
    """The projection where there are no constraints."""

    def apply(self, columns: Array) -> Array:
        return columns.copy()

    def transposed(self, columns: Array) -> Array:
        return columns.copy()

    def variance(self) -> Array:
        return self.covariance.diagonal()


def propagated_variance(linear_map: Callable[[Array], Array], errors: StructuredMatrix) -> Array:
    """Return the diagonal of M V M', in bounded memory.

    `linear_map` multiplies (nodes, k) columns by any square M, and `errors` is V.
    """
    n_nodes = errors.shape[0]
    variance = np.zeros(n_nodes)
    for root in errors.roots():
        if not isinstance(root, np.ndarray):
            root = root.tocsc()
        for chunk in chunks(root.shape[1], n_nodes):
            variance += row_squares(linear_map(dense(root[:, chunk])))
    return variance


def block_of(operator: Operator, size: int, nodes: Array) -> Operator:
    """Return the block of a (size, size) operator whose rows and columns are at `nodes`."""

    def times(columns: Array) -> Array:
        padded = np.zeros((size, columns.shape[1]))
        padded[nodes] = columns
        return operator(padded)[nodes]

    return times


class DenseProjection(Projection):
    """Holds the gain W C' (C W C')⁻¹, whose bottom rows turn the gaps C y into corrections."""

    def __init__(self, constraints: Constraints, covariance: StructuredMatrix) -> None:
        super().__init__(constraints, covariance)
        entries = constraints.n_nodes * len(constraints.upper)
        require_memory(
            4 * entries,  # C, W C', the gain and a temporary.
            f"Solving for {constraints.n_nodes:,} nodes with this covariance",
            "Use a structured one, such as 'shr' or 'wlsv'.",
        )
        if entries <= _LARGEST_CACHED:
            equations = constraints.dense_matrix
        else:
            equations = constraints.matrix.toarray()
        gain, self.singular = limit_gain(equations, covariance)
        self._bottom_gain = gain[constraints.bottom]

    def apply(self, columns: Array) -> Array:
        gaps = self.constraints.matrix @ columns
        bottom = columns[self.constraints.bottom] - self._bottom_gain @ gaps
        return self.constraints.complete(bottom)

    def transposed(self, columns: Array) -> Array:
        gathered = self.constraints.onto_bottom(columns)
        multipliers = self._bottom_gain.T @ gathered[self.constraints.bottom]
        return gathered - self.constraints.matrix.T @ multipliers


def limit_gain(equations: Array, covariance: StructuredMatrix) -> tuple[Array, bool]:
    """Return the limit of (W + εI) C' (C (W + εI) C')⁻¹, and whether C W C' is singular.

    `equations` is C, of shape (upper, nodes), and the gain has shape (nodes, upper). Gaps that no
    error under W could cause are closed by ordinary least squares on the nodes that have a
    variance. W closes what remains.
    """
    variances = covariance.diagonal()
    weighted, factor = _factorise(equations, covariance, variances)
    recombination = None
    if factor.least_pivot < _SMALL_PIVOT and _are_unequal(variances):
        equations, recombination = _largest_variances_first(equations, variances)
        weighted, factor = _factorise(equations, covariance, variances)

    gain = factor.solve(weighted.T).T
    is_singular = factor.rank < len(equations)
    if is_singular:
        null_space = factor.null_space()
        directions, triangle = np.linalg.qr((equations * (variances > 0)).T @ null_space)
        least_squares = directions @ np.linalg.solve(triangle.T, null_space.T)
        gain = gain + least_squares - gain @ (equations @ least_squares)
    if recombination is not None:
        gain = gain @ recombination
    return gain, is_singular


def _factorise(
    equations: Array, covariance: StructuredMatrix, variances: Array
) -> tuple[Array, PivotedCholesky]:
    """Return W C', and the factorisation of C W C'."""
    weighted = covariance @ equations.T
    return weighted, PivotedCholesky(equations @ weighted, equations**2 @ variances)


def _are_unequal(variances: Array) -> bool:
    positive = variances[variances > 0]
    return bool(positive.size and positive.max() > _UNEQUAL_VARIANCES * positive.min())


def _largest_variances_first(equations: Array, variances: Array) -> tuple[Array, Array]:
    """Recombine the constraints, so that the nodes with the largest variances are in the fewest.

    A large variance that stands in several constraints would drown all that tells them apart.
    This is Gaussian elimination on C, by falling variance. Return T C and T.
    """
    n_upper, n_nodes = equations.shape
    rows = np.hstack([equations, np.eye(n_upper)])
    is_unused = np.ones(n_upper, dtype=bool)
    for node in np.argsort(-variances, kind="stable"):
        candidates = np.flatnonzero(is_unused & (rows[:, node] != 0))
        if not len(candidates):
            continue
        pivot = candidates[np.abs(rows[candidates, node]).argmax()]
        is_unused[pivot] = False
        others = candidates[candidates != pivot]
        multiples = rows[others, node] / rows[pivot, node]
        reduced = rows[others] - np.outer(multiples, rows[pivot])
        rows[others] = np.where(np.abs(reduced) > _CANCELLED * np.abs(rows[others]), reduced, 0.0)
    return rows[:, :n_nodes], rows[:, n_nodes:]


class SparseProjection(RegularProjection):
    """Factorises the sparse matrix C W C', of shape (upper, upper), once.

    Attributes
    ----------
    equations : sparse matrix of shape (upper, nodes)
        The C that is used, which may be sparser than `constraints.matrix`.
    normal : Elimination
        The factorisation of C W C'.
    """

    covariance: DiagonalMatrix | SparseMatrix | BlockDiagonalMatrix

    def __init__(
        self,
        constraints: Constraints,
        covariance: DiagonalMatrix | SparseMatrix | BlockDiagonalMatrix,
    ) -> None:
        super().__init__(constraints, covariance)
        self.equations = constraints.sparsest_matrix(covariance.diagonal())
        self.normal = Elimination(self.equations @ self._weighted_equations())

    def _weighted_equations(self) -> Sparse:
        """Return W C', of shape (nodes, upper)."""
        return compact(as_sparse(self.covariance) @ self.equations.T.tocsr())

    def precision_times(self, columns: Array) -> Array:
        return self.equations.T @ self.normal.solve(self.equations @ columns)

    def apply(self, columns: Array) -> Array:
        forces = self.precision_times(columns)
        if not isinstance(self.covariance, DiagonalMatrix):
            return self.constraints.sum_up(columns - self.covariance @ forces)
        # The same, in place and for the bottom nodes alone.
        at_bottom = self.constraints.at_bottom
        bottom = forces[at_bottom]
        bottom *= -self.covariance.variances[at_bottom, None]
        bottom += columns[at_bottom]
        return self.constraints.complete(bottom)

    def precision_among(self, nodes: Array) -> Operator:
        equations = self.equations[:, nodes]
        return lambda columns: equations.T @ self.normal.solve(equations @ columns)

    def covariance_among(self, nodes: Array) -> Operator:
        if not isinstance(self.covariance, DiagonalMatrix):
            return super().covariance_among(nodes)
        # M W = W − W Q W, and a diagonal W reaches no other nodes.
        precision = self.precision_among(nodes)
        variances = self.covariance.variances[nodes, None]
        return lambda columns: variances * (columns - precision(variances * columns))

    def gram(self, factor: Array | Sparse) -> Array:
        gaps = dense(self.equations @ factor)
        if not self.normal.is_direct:
            return gaps.T @ self.normal.solve(gaps)
        for chunk in chunks(gaps.shape[1], len(gaps)):
            gaps[:, chunk] = self.normal.whiten(gaps[:, chunk])
        return gaps.T @ gaps

    def variance(self) -> Array:
        if not self.normal.is_direct:
            return super().variance()
        reduction = self.normal.quadratic_forms(self._weighted_equations())
        return np.maximum(self.covariance.diagonal() - reduction, 0.0)
