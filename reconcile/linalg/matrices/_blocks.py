"""Cross-temporal covariances: a block for each series, or a block for each time slot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import (
    Array,
    Sparse,
    as_product,
    by_slots,
    require_memory,
    sparse_diagonal,
)
from reconcile.linalg.factors._dense import is_definite, symmetric_roots
from reconcile.linalg.matrices._plain import (
    DiagonalMatrix,
    LowRankMatrix,
    SparseMatrix,
    StructuredMatrix,
)


def block_diagonal(blocks: Array) -> Sparse:
    """Return the BSR matrix with a stack of blocks on its diagonal."""
    count, rows, columns = blocks.shape
    positions = np.arange(count + 1, dtype=np.int32)
    return sparse.bsr_array(
        (np.ascontiguousarray(blocks), positions[:-1], positions),
        shape=(count * rows, count * columns),
    )


def _without_zeros(blocks: Array) -> Sparse:
    matrix = block_diagonal(blocks).tocsr(copy=True)
    matrix.eliminate_zeros()
    return matrix


class BlockDiagonalMatrix(StructuredMatrix):
    """Independent series, from `blocks` of shape (series, nodes per series, nodes per series)."""

    def __init__(self, blocks: Array) -> None:
        self.blocks = np.asarray(blocks, dtype=np.float64)
        self.width = self.blocks.shape[1]
        super().__init__(len(blocks) * self.width)

    def diagonal(self) -> Array:
        return np.diagonal(self.blocks, axis1=1, axis2=2).flatten()

    def _times(self, columns: Array) -> Array:
        stacked = columns.reshape(len(self.blocks), self.width, columns.shape[1])
        return (self.blocks @ stacked).reshape(columns.shape)

    def _dense(self) -> Array:
        count = len(self.blocks)
        values = np.zeros((count, self.width, count, self.width))
        values[np.arange(count), :, np.arange(count), :] = self.blocks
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
        return _without_zeros(symmetric_roots(self.blocks))

    def roots(self) -> list[Array | Sparse]:
        return [self._root]

    def is_definite(self) -> bool:
        return is_definite(self.blocks)


class SlotMatrix(StructuredMatrix):
    """Independent time slots, each with a covariance across series.

    Slot j of every series takes `parts[part_of_slot[j]]`, so that the slots of one temporal
    order can share a matrix. Nodes run series by series.
    """

    def __init__(self, parts: Sequence[StructuredMatrix], part_of_slot: Array) -> None:
        used, self.part_of_slot = np.unique(part_of_slot, return_inverse=True)
        self.parts = [parts[index] for index in used]
        self._n_series = self.parts[0].shape[0]
        self.width = len(part_of_slot)
        super().__init__(self._n_series * self.width)

    def groups(self) -> Iterator[tuple[Array, StructuredMatrix]]:
        """Internal. Yield each part with the slots that use it."""
        for index, part in enumerate(self.parts):
            yield np.flatnonzero(self.part_of_slot == index), part

    def diagonal(self) -> Array:
        by_part = np.column_stack([part.diagonal() for part in self.parts])
        return by_part[:, self.part_of_slot].ravel()

    def _times(self, columns: Array) -> Array:
        return by_slots(((at, part.__matmul__) for at, part in self.groups()), columns, self.width)

    def _dense(self) -> Array:
        values = np.zeros((self._n_series, self.width) * 2)
        for slots, part in self.groups():
            values[:, slots, :, slots] = part.to_dense()
        return values.reshape(self.shape)

    def _spread(self, factor: Array | Sparse, slots: Array) -> Sparse:
        """Repeat a factor of one part for each of its slots."""
        require_memory(
            3 * factor.size * len(slots),
            "Treating the slots of this per-order covariance one by one",
            "Use 'shr' or 'wlsv', whose structure survives this operation.",
        )
        selection = sparse.eye_array(self.width, format="csc")[:, slots]
        return sparse.kron(sparse.csr_array(factor), selection, format="csr")

    def flattened(self) -> StructuredMatrix:
        """Internal. Return the same matrix in a form that does not need the slots to be alike."""
        variances = np.zeros((self._n_series, self.width))
        factors = []
        for slots, part in self.groups():
            if isinstance(part, LowRankMatrix):
                variances[:, slots] = part.variances[:, None]
                factors.append(self._spread(part.factor, slots))
            else:
                # Half of the smallest eigenvalue stays on the diagonal, for the solver to rest on.
                values = part.to_dense()
                variances[:, slots] = (share := _diagonal_share(values))[:, None]
                factors.append(self._spread(symmetric_roots(values - np.diag(share)), slots))
        return LowRankMatrix(variances.ravel(), sparse.hstack(factors, format="csr"))

    def _by_part(self, values: Array) -> list[Array] | None:
        """Split per-node values by part, if the slots of each part agree on them."""
        grid = values.reshape(self._n_series, self.width)
        shared = [grid[:, slots[0]] for slots, _ in self.groups()]
        agree = np.array_equal(np.column_stack(shared)[:, self.part_of_slot], grid)
        return shared if agree else None

    def take(self, mask: Array) -> StructuredMatrix:
        product = as_product(mask, self.width)
        if product is None:
            return self.flattened().take(mask)
        series, slots = product
        parts = self.parts if series.all() else [part.take(series) for part in self.parts]
        return SlotMatrix(parts, self.part_of_slot[slots])

    def scaled(self, scale: Array) -> StructuredMatrix:
        shared = self._by_part(scale)
        if shared is None:
            return self.flattened().scaled(scale)
        parts = [part.scaled(own) for part, own in zip(self.parts, shared, strict=True)]
        return SlotMatrix(parts, self.part_of_slot)

    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        shared = self._by_part(values)
        if shared is None:
            return self.flattened().plus_diagonal(values)
        parts = [part.plus_diagonal(more) for part, more in zip(self.parts, shared, strict=True)]
        return SlotMatrix(parts, self.part_of_slot)

    def roots(self) -> list[Array | Sparse]:
        return [self._spread(root, slots) for slots, part in self.groups() for root in part.roots()]

    def is_definite(self) -> bool:
        return all(part.is_definite() for part in self.parts)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        draws = np.empty((self._n_series, self.width, count))
        for slots, part in self.groups():
            draws[:, slots] = part.sample(rng, len(slots) * count).reshape(-1, len(slots), count)
        return draws.reshape(-1, count)


def _diagonal_share(values: Array) -> Array:
    variances = values.diagonal()
    varying = variances > 0
    if not varying.any():
        return np.zeros(len(values))
    scale = np.sqrt(variances[varying])
    correlation = values[np.ix_(varying, varying)] / np.outer(scale, scale)
    if not is_definite(correlation):
        return np.zeros(len(values))
    return 0.5 * np.linalg.eigvalsh(correlation)[0] * variances


def as_sparse(matrix: DiagonalMatrix | SparseMatrix | BlockDiagonalMatrix) -> Sparse:
    if isinstance(matrix, BlockDiagonalMatrix):
        return _without_zeros(matrix.blocks)
    return matrix.values if isinstance(matrix, SparseMatrix) else sparse_diagonal(matrix.variances)
