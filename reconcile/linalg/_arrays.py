"""Array types, small array operations, and the helpers that keep work within memory.

Some work on a grid of series by temporal slots. Node `series * width + slot` is that slot of that
series, so an array of shape (nodes, k) can be viewed as a grid of shape (series, width, k).
"""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # SciPy's sparse arrays carry no type information.
Mask: TypeAlias = Any  # NumPy types a reduction of booleans as a scalar or an array.
# Relative tolerances: what arithmetic leaves over, and what an iterative solver does.
ROUNDING = 1e-9
SOLVER_ROUNDING = 1e-6
# The share of its terms by which a plain sum may be off. One operation on float64 leaves 1e-16.
LAST_DIGITS = 1e-14
_CHUNK_ENTRIES = 2**21  # 16 MB of floats, which keeps the temporaries of a chunk small.
_MIN_CHUNK_ITEMS = 16  # Sparse products with fewer columns waste their passes over the indices.
_BYTES_PER_FLOAT = 8.0
_ALWAYS_FITS = 2**27  # Bytes. Up to this, we do not spend time on asking the system.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def chunks(count: int, entries_each: int, least: int = _MIN_CHUNK_ITEMS) -> Iterator[slice]:
    """Split `count` items, of `entries_each` numbers each, into slices that are cheap to hold.

    Every slice but the last has at least `least` items, however large they are.
    """
    step = max(least, _CHUNK_ENTRIES // max(entries_each, 1))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def map_rows(on_columns: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a function of (nodes, k) arrays to a (rows, nodes) table, a chunk at a time."""
    result = np.empty(rows.shape)
    for chunk in chunks(*rows.shape):
        result[chunk] = on_columns(np.ascontiguousarray(rows[chunk].T)).T
    return result


def has_gaps(values: Array) -> bool:
    """Tell whether any value is NaN, without a mask of the table's size."""
    return bool(values.size and np.isnan(values.min()))


def dense(matrix: Sparse) -> Array:
    """Return a dense or sparse matrix as a C-ordered array."""
    if sparse.issparse(matrix):
        return matrix.toarray(order="C")
    return np.ascontiguousarray(matrix)


def compact(matrix: Sparse) -> Sparse:
    """Return a float CSR matrix, with 32-bit indices where they are enough."""
    matrix = sparse.csr_array(matrix, dtype=np.float64)
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def sparse_diagonal(values: Array) -> Sparse:
    """Return a diagonal matrix in CSR form."""
    return sparse.diags_array(values, format="csr")


def block_diagonal(blocks: Array) -> Sparse:
    """Return the BSR matrix that has `blocks`, of shape (count, rows, columns), on its diagonal."""
    count, n_rows, n_columns = blocks.shape
    positions = np.arange(count + 1, dtype=np.int32)
    return sparse.bsr_array(
        (np.ascontiguousarray(blocks), positions[:-1], positions),
        shape=(count * n_rows, count * n_columns),
    )


def row_squares(matrix: Sparse) -> Array:
    """Return each row's sum of squares, for a sparse matrix, an array or a stack of arrays."""
    if sparse.issparse(matrix):
        return np.asarray(matrix.power(2).sum(axis=1)).ravel()
    return np.einsum("...j,...j->...", matrix, matrix)


def unit_columns(size: int, positions: Array) -> Array:
    """Return the columns of the identity matrix at `positions`, as (size, len(positions))."""
    columns = np.zeros((size, len(positions)))
    columns[positions, np.arange(len(positions))] = 1.0
    return columns


def reciprocal(values: Array) -> Array:
    """Return 1 / values, and 0 where a value is 0."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


def equal_rows(table: Array) -> list[Array]:
    """Group the rows of `table` that are equal, byte for byte. Return each group's positions."""
    groups: dict[bytes, list[int]] = {}
    for position, row in enumerate(table):
        groups.setdefault(row.tobytes(), []).append(position)
    return [np.array(group) for group in groups.values()]


def nearly_equal_rows(table: Array, decimals: int) -> list[Array]:
    """Group the rows of `table` that are equal once rounded. Return each group's positions."""
    # Adding zero turns −0.0 into 0.0, whose bytes differ.
    return equal_rows(np.round(table, decimals) + 0.0)


def require_memory(entries: float, what: str, advice: str) -> None:
    """Raise `MemoryError` if `entries` floats would take over half of the available memory.

    The other half is left for the work that is done with them. The message begins with `what`
    and ends with `advice`.
    """
    needed = _BYTES_PER_FLOAT * entries
    if needed <= _ALWAYS_FITS:
        return
    available = _available_bytes()
    if needed > available / 2:
        raise MemoryError(
            f"{what} would need {needed / 1e9:,.1f} GB, more than half of the "
            f"{available / 1e9:,.1f} GB available. " + advice
        )


def _available_bytes() -> int:
    """Return the machine's available memory, or the container's limit if that is lower."""
    import psutil

    available = int(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        try:
            available = min(available, int(Path(path).read_text()))
        except (OSError, ValueError):  # No such limit on this system.
            continue
    return available


class Box(NamedTuple):
    """Bounds that have the same shape as the values. Reconcilers make it from the user's limits.

    A side with no bound is infinite. Equal bounds fix a node.
    """

    lower: Array
    upper: Array

    def at(self, index: object) -> "Box":
        """Index both sides, as the values would be indexed."""
        return Box(self.lower[index], self.upper[index])  # type: ignore[call-overload]

    def transposed(self) -> "Box":
        """Turn bounds on rows into bounds on columns, or the reverse."""
        return Box(np.ascontiguousarray(self.lower.T), np.ascontiguousarray(self.upper.T))


def along_time(matrix: Array, grid: Array) -> Array:
    """Multiply every series of a (series, slots, k) grid by one (new slots, slots) matrix."""
    if grid.shape[2] == 1:  # One large product beats many matrix-vector ones.
        return (grid[:, :, 0] @ matrix.T)[:, :, None]
    return matrix @ grid


def by_slots(
    maps: Iterable[tuple[Array | slice, Callable[[Array], Array]]], columns: Array, width: int
) -> Array:
    """Apply a function across the series, for each group of slots.

    `maps` pairs each group with its function, which takes and returns (series, any) arrays. The
    groups must cover all `width` slots. `columns` and the result have shape (nodes, k).
    """
    n_series = len(columns) // width
    grid = columns.reshape(n_series, width, columns.shape[1])
    result = np.empty(grid.shape)
    for slots, across_series in maps:
        values = grid[:, slots]
        result[:, slots] = across_series(values.reshape(n_series, -1)).reshape(values.shape)
    return result.reshape(columns.shape)


def as_product(mask: Array, width: int) -> tuple[Mask, Mask] | None:
    """Split a mask of nodes into a mask of series and a mask of slots.

    Return None unless every series that is marked at all is marked in the same slots.
    """
    grid = mask.reshape(-1, width)
    series = grid.any(axis=1)
    slots = grid.any(axis=0)
    if grid.sum() != series.sum() * slots.sum():
        return None
    return series, slots
