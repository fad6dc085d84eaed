"""Cross-temporal covariances: a block for each series, or a block for each time slot.

Nodes run series by series, and each series has `width` slots.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import (
    Array,
    Sparse,
    as_product,
    block_diagonal,
    by_slots,
    require_memory,
    sparse_diagonal,
)
from reconcile.linalg._factors import is_definite, symmetric_roots
from reconcile.linalg.matrices._plain import (
    DiagonalMatrix,
    LowRankMatrix,
    SparseMatrix,
    StructuredMatrix,
)


class BlockDiagonalMatrix(StructuredMatrix):
    """A covariance in which series are independent, but the periods of one series are related.

    A slot is one period of a cycle. The nodes are all slots of the first series, then all slots of
    the second series, and so on.

    Parameters
    ----------
    blocks : array of shape (series, slots, slots)
        For each series, the covariance among its slots.

    Attributes
    ----------
    shape : tuple of int
        (nodes, nodes), where nodes = series × slots.
    width : int
        The number of slots of each series.

    Examples
    --------
    >>> BlockDiagonalMatrix(np.array([[[2, 1], [1, 2]], [[5, 3], [3, 5]]])).to_dense()
    array([[2., 1., 0., 0.],
           [1., 2., 0., 0.],
           [0., 0., 5., 3.],
           [0., 0., 3., 5.]])
    """

    def __init__(self, blocks: Array) -> None:
        self.blocks = np.asarray(blocks, dtype=np.float64)
        self.width = self.blocks.shape[1]
        super().__init__(len(blocks) * self.width)

    def diagonal(self) -> Array:
        return np.diagonal(self.blocks, axis1=1, axis2=2).flatten()

    def _times(self, columns: Array) -> Array:
        grid = columns.reshape(len(self.blocks), self.width, columns.shape[1])
        return (self.blocks @ grid).reshape(columns.shape)

    def _dense(self) -> Array:
        n_series = len(self.blocks)
        series = np.arange(n_series)
        values = np.zeros((n_series, self.width, n_series, self.width))
        values[series, :, series, :] = self.blocks
        return values.reshape(self.shape)

    def take(self, mask: Array) -> StructuredMatrix:
        product = as_product(mask, self.width)
        if product is None:
            return SparseMatrix(as_sparse(self)).take(mask)
        series, slots = product
        return BlockDiagonalMatrix(self.blocks[np.ix_(series, slots, slots)])

    def scaled(self, scale: Array) -> StructuredMatrix:
        scale = scale.reshape(-1, self.width)
        return BlockDiagonalMatrix(self.blocks * scale[:, :, None] * scale[:, None, :])

    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        blocks = self.blocks.copy()
        slots = np.arange(self.width)
        blocks[:, slots, slots] += values.reshape(-1, self.width)
        return BlockDiagonalMatrix(blocks)

    @cached_property
    def _root(self) -> Sparse:
        return _blocks_as_csr(symmetric_roots(self.blocks))

    def roots(self) -> list[Array | Sparse]:
        return [self._root]

    def is_definite(self) -> bool:
        return is_definite(self.blocks)


class SlotMatrix(StructuredMatrix):
    """A covariance in which periods are independent, but the series in one period are related.

    A slot is one period of a cycle. The nodes are all slots of the first series, then all slots of
    the second series, and so on.

    Parameters
    ----------
    parts : sequence of StructuredMatrix, each of shape (series, series)
        The distinct covariances across series.
    part_of_slot : integer array of shape (slots,)
        Slot j has the covariance `parts[part_of_slot[j]]`, so that the slots of one temporal order
        can share a matrix.

    Attributes
    ----------
    shape : tuple of int
        (nodes, nodes), where nodes = series × slots.
    width : int
        The number of slots of each series.

    Examples
    --------
    Two series have two slots each, and both slots share one covariance.

    >>> from reconcile.linalg import DenseMatrix
    >>> across_series = DenseMatrix(np.array([[4, 1], [1, 2]]))
    >>> SlotMatrix([across_series], np.array([0, 0])).to_dense()
    array([[4., 0., 1., 0.],
           [0., 4., 0., 1.],
           [1., 0., 2., 0.],
           [0., 1., 0., 2.]])
    """

    def __init__(self, parts: Sequence[StructuredMatrix], part_of_slot: Array) -> None:
        used, self.part_of_slot = np.unique(part_of_slot, return_inverse=True)
        self.parts = [parts[index] for index in used]
        self._n_series = self.parts[0].shape[0]
        self.width = len(part_of_slot)
        super().__init__(self._n_series * self.width)

    def diagonal(self) -> Array:
        by_part = np.column_stack([part.diagonal() for part in self.parts])
        return by_part[:, self.part_of_slot].ravel()

    def _times(self, columns: Array) -> Array:
        products = [(slots, part.__matmul__) for slots, part in slot_groups(self)]
        return by_slots(products, columns, self.width)

    def _dense(self) -> Array:
        values = np.zeros((self._n_series, self.width, self._n_series, self.width))
        for slots, part in slot_groups(self):
            values[:, slots, :, slots] = part.to_dense()
        return values.reshape(self.shape)

    def take(self, mask: Array) -> StructuredMatrix:
        product = as_product(mask, self.width)
        if product is None:
            return as_low_rank(self).take(mask)
        series, slots = product
        parts = self.parts
        if not series.all():
            parts = [part.take(series) for part in parts]
        return SlotMatrix(parts, self.part_of_slot[slots])

    def scaled(self, scale: Array) -> StructuredMatrix:
        by_part = self._split_by_part(scale)
        if by_part is None:
            return as_low_rank(self).scaled(scale)
        parts = [part.scaled(by_part[index]) for index, part in enumerate(self.parts)]
        return SlotMatrix(parts, self.part_of_slot)

    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        by_part = self._split_by_part(values)
        if by_part is None:
            return as_low_rank(self).plus_diagonal(values)
        parts = [part.plus_diagonal(by_part[index]) for index, part in enumerate(self.parts)]
        return SlotMatrix(parts, self.part_of_slot)

    def _split_by_part(self, values: Array) -> list[Array] | None:
        """Turn a value for each node into an array of shape (series,) for each part.

        Return None if two slots that share a part have different values.
        """
        grid = values.reshape(self._n_series, self.width)
        by_part = [grid[:, slots[0]] for slots, _ in slot_groups(self)]
        if np.array_equal(np.column_stack(by_part)[:, self.part_of_slot], grid):
            return by_part
        return None

    def roots(self) -> list[Array | Sparse]:
        roots = []
        for slots, part in slot_groups(self):
            roots += [_repeated_for_slots(root, slots, self.width) for root in part.roots()]
        return roots

    def is_definite(self) -> bool:
        return all(part.is_definite() for part in self.parts)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        draws = np.empty((self._n_series, self.width, count))
        for slots, part in slot_groups(self):
            draws[:, slots] = part.sample(rng, len(slots) * count).reshape(-1, len(slots), count)
        return draws.reshape(-1, count)


def slot_groups(matrix: SlotMatrix) -> Iterator[tuple[Array, StructuredMatrix]]:
    """Yield `(slots, part)` for each part, with the positions of the slots that use it."""
    for index, part in enumerate(matrix.parts):
        yield np.flatnonzero(matrix.part_of_slot == index), part


def as_low_rank(matrix: SlotMatrix) -> LowRankMatrix:
    """Return the same matrix as a diagonal plus a sparse factor, whose slots need not be alike."""
    n_series = matrix.shape[0] // matrix.width
    variances = np.zeros((n_series, matrix.width))
    factors = []
    for slots, part in slot_groups(matrix):
        low_rank = _part_as_low_rank(part)
        variances[:, slots] = low_rank.variances[:, None]
        factors.append(_repeated_for_slots(low_rank.factor, slots, matrix.width))
    return LowRankMatrix(variances.ravel(), sparse.hstack(factors, format="csr"))


def as_sparse(matrix: DiagonalMatrix | SparseMatrix | BlockDiagonalMatrix) -> Sparse:
    """Return a matrix in SciPy's CSR form."""
    if isinstance(matrix, BlockDiagonalMatrix):
        return _blocks_as_csr(matrix.blocks)
    if isinstance(matrix, SparseMatrix):
        return matrix.values
    return sparse_diagonal(matrix.variances)


def _blocks_as_csr(blocks: Array) -> Sparse:
    """Return the block-diagonal matrix of a stack of blocks, without their zero entries."""
    matrix = block_diagonal(blocks).tocsr(copy=True)
    matrix.eliminate_zeros()
    return matrix


def _repeated_for_slots(factor: Array | Sparse, slots: Array, width: int) -> Sparse:
    """Give each of `slots` a copy of a (series, rank) factor: (nodes, rank * len(slots))."""
    require_memory(
        3 * factor.size * len(slots),  # An entry takes a value and two indices to build.
        "Treating the slots of this per-order covariance one by one",
        "Use 'shr' or 'wlsv', whose structure survives this operation.",
    )
    selection = sparse.eye_array(width, format="csc")[:, slots]
    return sparse.kron(sparse.csr_array(factor), selection, format="csr")


def _part_as_low_rank(part: StructuredMatrix) -> LowRankMatrix:
    """Write any matrix as a diagonal plus a factor."""
    if isinstance(part, LowRankMatrix):
        return part
    values = part.to_dense()
    variances = _independent_variances(values)
    return LowRankMatrix(variances, symmetric_roots(values - np.diag(variances)))


def _independent_variances(values: Array) -> Array:
    """Return a diagonal that can be taken off a dense covariance, and leave it semi-definite.

    The low-rank route needs a positive diagonal to rest on. Each variance gives the same share:
    half of the smallest eigenvalue of the correlations, or nothing if they are singular.
    """
    variances = values.diagonal()
    varies = variances > 0
    if not varies.any():
        return np.zeros(len(values))
    deviations = np.sqrt(variances[varies])
    correlation = values[np.ix_(varies, varies)] / np.outer(deviations, deviations)
    if not is_definite(correlation):
        return np.zeros(len(values))
    smallest_eigenvalue = np.linalg.eigvalsh(correlation)[0]
    return 0.5 * smallest_eigenvalue * variances
