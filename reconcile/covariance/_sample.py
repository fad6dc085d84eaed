"""The sample covariance and its shrunk form: whole, by series or by temporal order."""

from numbers import Real

import numpy as np

from reconcile._frames import is_dask, require_no_infinity
from reconcile._messages import require_choice
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._cross_validation import cross_validated_shrinkage
from reconcile.covariance._distributed import distributed_shrinkage
from reconcile.covariance._intensity import intensities
from reconcile.covariance._moments import Moments, borrowed, degrees_of_freedom, node_errors
from reconcile.covariance._shrinkage import shrunk_blocks, shrunk_matrix, warn_if_singular
from reconcile.hierarchy import Hierarchy, NodeGrid
from reconcile.linalg import (
    Array,
    BlockDiagonalMatrix,
    DiagonalMatrix,
    SlotMatrix,
    StructuredMatrix,
    require_memory,
)


class _SampleBased(CovarianceEstimator):
    """What `SampleCovariance` and `ShrinkageCovariance` share. The first is the second at λ = 0."""

    blocks: str | None
    assume_centered: bool

    @property
    def takes_dask(self) -> bool:  # type: ignore[override]
        return self.blocks is None

    @property
    def pools_slots(self) -> bool:  # type: ignore[override]
        return self.blocks == "order"

    @property
    def needs_cycles(self) -> bool:  # type: ignore[override]
        return self.blocks == "series"

    def _shrunk(
        self, residuals: Array, hierarchy: Hierarchy, shrinkage: float | str
    ) -> tuple[StructuredMatrix, float | Array]:
        """Return the matrix, and λ for each of its blocks. `shrinkage` is λ, or its name."""
        require_choice("blocks", self.blocks, (None, "series", "order"))
        centre = not self.assume_centered
        intensity: float | Array
        if self.blocks == "series":
            matrix, intensity = _by_series(residuals, hierarchy, shrinkage, centre)
        elif self.blocks == "order":
            matrix, intensity = _by_order(residuals, hierarchy, shrinkage, centre)
        else:
            matrix, intensity = _whole(residuals, hierarchy, shrinkage, centre)
        has_constraints = hierarchy.n_bottom < hierarchy.n_nodes
        if shrinkage == 0 and has_constraints:
            self._warn_if_singular(matrix.diagonal(), hierarchy.grid, len(residuals))
        return matrix, intensity

    def _warn_if_singular(self, variances: Array, grid: NodeGrid, n_rows: int) -> None:
        """Warn if a block was learnt from too few rows. `variances` has shape (nodes,)."""
        by_series = variances.reshape(grid.n_series, grid.width)
        if self.blocks == "series":
            by_block = by_series
        elif self.blocks == "order":
            # The coarsest order, which slot 0 belongs to, has the fewest periods to learn from.
            by_block = by_series[None, :, 0]
            n_rows = n_rows * grid.period // max(grid.order_slots)
        else:
            by_block = variances[None]
        warn_if_singular(by_block, degrees_of_freedom(n_rows, not self.assume_centered))


class SampleCovariance(_SampleBased):
    """`sam`, `ssam`, `bdsam`: the second moments E'E / N of the residuals E.

    It is singular with fewer rows than nodes; prefer `ShrinkageCovariance` then.

    Parameters
    ----------
    blocks : {None, "series", "order"}
        None estimates every pair of nodes (`sam`). "series" keeps series independent (`ssam`).
        "order" keeps time slots independent, with one matrix per temporal order (`bdsam`).
    assume_centered : bool
        If False, subtract each column's mean and divide by N − 1.
    """

    def __init__(self, *, blocks: str | None = None, assume_centered: bool = True) -> None:
        self.blocks = blocks
        self.assume_centered = assume_centered

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        matrix, _ = self._shrunk(residuals, hierarchy, shrinkage=0.0)
        return matrix


class ShrinkageCovariance(_SampleBased):
    """`shr`, `sshr`, `bdshr`, `oasd`: λ diag(V) + (1 − λ) V, for the sample covariance V.

    With more nodes than rows it is held as a diagonal plus the residuals, never densely.

    Parameters
    ----------
    shrinkage : "auto", "cv", "oasd" or float in [0, 1]
        λ. "auto" is the estimate of Schäfer and Strimmer, as used by Wickramasuriya,
        Athanasopoulos and Hyndman. "cv" takes the value on a grid with the best five-fold
        cross-validated AvgRelMSE after reconciling, and uses it for every block. "oasd" is the
        oracle approximation of Ando and Xiao, which changes with the units of a single node.
    blocks : {None, "series", "order"}
        As in `SampleCovariance`: `shr`, `sshr` or `bdshr`. Each block has its own λ.
    assume_centered : bool
        If False, subtract each column's mean and divide by N − 1.

    Attributes
    ----------
    shrinkage_ : float, or array with a value for each series or order
        The λ that was used.

    Examples
    --------
    >>> ShrinkageCovariance(0.5).fit([[2, 1], [-2, -1]]).covariance_
    array([[4., 1.],
           [1., 1.]])
    """

    def __init__(
        self,
        shrinkage: float | str = "auto",
        *,
        blocks: str | None = None,
        assume_centered: bool = True,
    ) -> None:
        self.shrinkage = shrinkage
        self.blocks = blocks
        self.assume_centered = assume_centered

    @property
    def takes_dask(self) -> bool:  # type: ignore[override]
        return self.blocks is None and self.shrinkage not in ("cv", "oasd")

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        shrinkage = self.shrinkage
        is_share = isinstance(shrinkage, Real) and 0 <= float(shrinkage) <= 1
        if not is_share:
            require_choice("A shrinkage that is not in [0, 1]", shrinkage, ("auto", "cv", "oasd"))
        if shrinkage == "cv":
            shrinkage = self._cross_validated(residuals, hierarchy)
        matrix, self.shrinkage_ = self._shrunk(residuals, hierarchy, shrinkage)
        return matrix

    def _cross_validated(self, residuals: Array, hierarchy: Hierarchy) -> float | str:
        def estimate(rows: Array, shrinkage: float) -> StructuredMatrix:
            matrix, _ = self._shrunk(rows, hierarchy, shrinkage)
            return matrix

        return cross_validated_shrinkage(estimate, residuals, hierarchy)


def _whole(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, centre: bool
) -> tuple[StructuredMatrix, float]:
    """Relate every pair of nodes. Return the matrix and λ."""
    n_rows, n_nodes = residuals.shape
    if is_dask(residuals):
        if n_nodes > n_rows:
            return distributed_shrinkage(residuals, hierarchy, shrinkage, centre)
        # With more rows than nodes, the rows' Gram matrix would be larger than the table itself.
        require_memory(2 * residuals.size, "The residuals of a Dask array", "Use 'wlsv'.")
        residuals = np.asarray(residuals)
        require_no_infinity(residuals, "residuals")
    errors, moments = node_errors(residuals, centre)
    variances = borrowed(moments.variances, hierarchy)
    return _one_block(errors, moments, variances, shrinkage, centre)


def _by_series(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, centre: bool
) -> tuple[StructuredMatrix, Array]:
    """Relate the slots within each series. Return the matrix, and λ of shape (series,)."""
    grid = hierarchy.grid
    errors, moments = node_errors(residuals, centre)
    variances = borrowed(moments.variances, hierarchy)
    errors_by_series = errors.reshape(grid.n_series, grid.width, -1)
    divisor = degrees_of_freedom(len(residuals), centre)
    intensity = intensities(errors_by_series, moments, shrinkage, divisor)
    if grid.width == 1:
        return DiagonalMatrix(variances), intensity
    blocks = shrunk_blocks(errors_by_series, variances, intensity, divisor)
    return BlockDiagonalMatrix(blocks), intensity


def _by_order(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, centre: bool
) -> tuple[StructuredMatrix, Array]:
    """Relate the series within each slot. Return the matrix, and λ of shape (orders,).

    The slots of a temporal order share one block, which is learnt from all periods of that order.
    """
    grid = hierarchy.grid
    errors = {}
    moments = {}
    variances = np.empty((grid.n_series, grid.width))
    for order, slots in grid.order_slots.items():
        errors[order], moments[order] = node_errors(grid.by_order(residuals, order), centre)
        variances[:, slots] = moments[order].variances[:, None]
    variances = borrowed(variances.ravel(), hierarchy).reshape(variances.shape)

    blocks = []
    intensity = np.empty(len(grid.order_slots))
    for position, (order, slots) in enumerate(grid.order_slots.items()):
        order_variances = variances[:, slots.start].copy()
        block, intensity[position] = _one_block(
            errors[order], moments[order], order_variances, shrinkage, centre
        )
        blocks.append(block)

    if grid.n_series == 1:
        return DiagonalMatrix(variances.ravel()), intensity
    if grid.width == 1:
        return blocks[0], intensity
    return SlotMatrix(blocks, grid.order_of_slot()), intensity


def _one_block(
    errors: Array, moments: Moments, variances: Array, shrinkage: float | str, centre: bool
) -> tuple[StructuredMatrix, float]:
    """Return the shrunk covariance of (nodes, rows) errors, which it takes over, and its λ."""
    divisor = degrees_of_freedom(errors.shape[1], centre)
    intensity = intensities(errors[None], moments, shrinkage, divisor).item()
    return shrunk_matrix(errors, moments, variances, intensity, divisor), intensity
