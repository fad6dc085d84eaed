"""The sample covariance and its shrunk form: whole, by series or by temporal order."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from reconcile._frames import is_dask, require_no_infinity
from reconcile._messages import require_choice
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._cross_validation import cross_validated_shrinkage
from reconcile.covariance._distributed import distributed_shrinkage
from reconcile.covariance._moments import borrowed, node_errors
from reconcile.covariance._shrinkage import intensities, shrunk_blocks, shrunk_matrix, warn_if_short
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    BlockDiagonalMatrix,
    DiagonalMatrix,
    SlotMatrix,
    StructuredMatrix,
    require_memory,
)


class _Blocked(CovarianceEstimator):
    blocks: str | None
    assume_centered: bool

    @property
    def takes_dask(self) -> bool:  # type: ignore[override]
        return self.blocks is None and self.get_params().get("shrinkage") != "cv"

    @property
    def pools_slots(self) -> bool:  # type: ignore[override]
        return self.blocks == "order"

    @property
    def needs_cycles(self) -> bool:  # type: ignore[override]
        return self.blocks == "series"

    def _shrunk(
        self, residuals: Array, hierarchy: Hierarchy, shrinkage: float | str
    ) -> tuple[StructuredMatrix, Any]:
        require_choice("blocks", self.blocks, (None, "series", "order"))
        estimate = {None: _whole, "series": _by_series, "order": _by_order}[self.blocks]
        matrix, intensity = estimate(residuals, hierarchy, shrinkage, not self.assume_centered)
        if shrinkage == 0 and hierarchy.n_bottom < hierarchy.n_nodes:
            grid, variances, n_rows = hierarchy.grid, matrix.diagonal(), len(residuals)
            size = {None: len(variances), "series": grid.width, "order": grid.n_series}[self.blocks]
            if self.blocks == "order":  # The coarsest order has the fewest periods.
                variances, n_rows = (
                    variances[:: grid.width],
                    n_rows * grid.period // max(grid.order_slots),
                )
            warn_if_short(variances, size, n_rows - (not self.assume_centered))
        return matrix, intensity


class SampleCovariance(_Blocked):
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
        return self._shrunk(residuals, hierarchy, 0.0)[0]


class ShrinkageCovariance(_Blocked):
    """`shr`, `sshr`, `bdshr`: λ diag(V) + (1 − λ) V, for the sample covariance V.

    With more nodes than rows it is held as a diagonal plus the residuals, never densely.

    Parameters
    ----------
    shrinkage : "auto", "cv" or float in [0, 1]
        λ. "auto" is the estimate of Schäfer and Strimmer, as used by Wickramasuriya,
        Athanasopoulos and Hyndman. "cv" takes the value on a grid with the best five-fold
        cross-validated AvgRelMSE after reconciling, and uses it for every block.
    blocks : {None, "series", "order"}
        As in `SampleCovariance`: `shr`, `sshr` or `bdshr`. Each block has its own λ.
    assume_centered : bool
        If False, subtract each column's mean and divide by N − 1.

    Attributes
    ----------
    shrinkage_ : float, or array with a value for each series or order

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

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        shrinkage: Any = self.shrinkage
        if not isinstance(shrinkage, Real) or not 0 <= float(shrinkage) <= 1:
            require_choice("A shrinkage that is not in [0, 1]", shrinkage, ("auto", "cv"))
        if shrinkage == "cv":
            shrinkage = cross_validated_shrinkage(
                lambda rows, value: self._shrunk(rows, hierarchy, value)[0], residuals, hierarchy
            )
        operator, self.shrinkage_ = self._shrunk(residuals, hierarchy, shrinkage)
        return operator


def _whole(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, centre: bool
) -> tuple[StructuredMatrix, float]:
    if is_dask(residuals):
        if residuals.shape[1] > len(residuals):
            return distributed_shrinkage(residuals, hierarchy, shrinkage, centre)
        # With more rows than nodes, the rows' Gram matrix would be larger than the table itself.
        require_memory(2 * residuals.size, "The residuals of a Dask array", "Use 'wlsv'.")
        residuals = np.asarray(residuals)
        require_no_infinity(residuals, "residuals")
    errors, moments = node_errors(residuals, centre)
    variances = borrowed(moments.variances, hierarchy)
    intensity = float(intensities(errors[None], moments, shrinkage)[0])
    return shrunk_matrix(errors, moments, variances, intensity, len(residuals) - centre), intensity


def _by_series(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, centre: bool
) -> tuple[StructuredMatrix, Array]:
    errors, moments = node_errors(residuals, centre)
    variances = borrowed(moments.variances, hierarchy)
    stack = errors.reshape(hierarchy.grid.n_series, hierarchy.grid.width, -1)
    intensity = intensities(stack, moments, shrinkage)
    if hierarchy.grid.width == 1:
        return DiagonalMatrix(variances), intensity
    blocks = shrunk_blocks(stack, variances, intensity, len(residuals) - centre)
    return BlockDiagonalMatrix(blocks), intensity


def _by_order(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, centre: bool
) -> tuple[StructuredMatrix, Array]:
    orders = [
        node_errors(hierarchy.grid.by_order(residuals, k), centre)
        for k in hierarchy.grid.order_slots
    ]
    part_of_slot = hierarchy.grid.order_of_slot()
    known = np.column_stack([moments.variances for _, moments in orders])[:, part_of_slot]
    variances = borrowed(known.ravel(), hierarchy).reshape(known.shape)
    parts, chosen = [], []
    for (errors, moments), slots in zip(orders, hierarchy.grid.order_slots.values(), strict=True):
        chosen.append(float(intensities(errors[None], moments, shrinkage)[0]))
        own, divisor = variances[:, slots.start].copy(), errors.shape[1] - centre
        parts.append(shrunk_matrix(errors, moments, own, chosen[-1], divisor))
    if hierarchy.grid.n_series == 1:
        return DiagonalMatrix(variances.ravel()), np.array(chosen)
    return parts[0] if hierarchy.grid.width == 1 else SlotMatrix(parts, part_of_slot), np.array(
        chosen
    )
