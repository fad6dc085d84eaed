"""Array types, and the helpers that keep work within memory."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # SciPy's sparse arrays carry no type information.
Mask: TypeAlias = Any  # NumPy types a reduction of booleans as a scalar or an array.

_CHUNK_ENTRIES = 2**21
_MIN_CHUNK_ITEMS = 16  # Sparse products with fewer columns waste their passes over the indices.
_ALWAYS_FITS = 2**27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def chunks(count: int, entries_each: int, least: int = _MIN_CHUNK_ITEMS) -> Iterator[slice]:
    """Split `count` items into slices that are cheap to hold."""
    step = max(least, _CHUNK_ENTRIES // max(entries_each, 1))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def map_rows(on_columns: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a function of column vectors to every row of a table, a chunk at a time."""
    result = np.empty(rows.shape)
    for part in chunks(*rows.shape):
        result[part] = on_columns(np.ascontiguousarray(rows[part].T)).T
    return result


def by_slots(
    maps: Iterable[tuple[Array | slice, Callable[[Array], Array]]], columns: Array, width: int
) -> Array:
    """Apply a function of (series, columns) arrays to each group of slots of every series."""
    grid = columns.reshape(len(columns) // width, width, columns.shape[1])
    result = np.empty(grid.shape)
    for slots, across in maps:
        own = grid[:, slots]
        result[:, slots] = across(own.reshape(len(grid), -1)).reshape(own.shape)
    return result.reshape(columns.shape)


def dense(matrix: Sparse) -> Array:
    """Return a dense or sparse matrix as a C-ordered array."""
    if sparse.issparse(matrix):
        return matrix.toarray(order="C")
    return np.ascontiguousarray(matrix)


def row_squares(matrix: Sparse) -> Array:
    """Return each row's sum of squares."""
    if sparse.issparse(matrix):
        return np.asarray(matrix.power(2).sum(axis=1)).ravel()
    return np.einsum("...j,...j->...", matrix, matrix)


def unit_columns(size: int, positions: Array) -> Array:
    """Return the columns of the identity matrix at `positions`."""
    columns = np.zeros((size, len(positions)))
    columns[positions, np.arange(len(positions))] = 1.0
    return columns


def sparse_diagonal(values: Array) -> Sparse:
    """Return a diagonal matrix in CSR form."""
    return sparse.diags_array(values, format="csr")


def reciprocal(values: Array) -> Array:
    """Return 1 / values, and 0 where a value is 0."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


def as_product(mask: Array, width: int) -> tuple[Mask, Mask] | None:
    """Split a mask over (series, slot) pairs into a mask for each, if it is their product."""
    grid = mask.reshape(-1, width)
    series, slots = grid.any(axis=1), grid.any(axis=0)
    return (series, slots) if grid.sum() == series.sum() * slots.sum() else None


def equal_rows(table: Array) -> list[Array]:
    """Group the positions of the rows of `table` that are equal."""
    groups: dict[bytes, list[int]] = {}
    for position, row in enumerate(table):
        groups.setdefault(row.tobytes(), []).append(position)
    return [np.array(group) for group in groups.values()]


def require_memory(entries: float, what: str, advice: str) -> None:
    """Refuse to allocate `entries` floats when they would crowd out the work done with them."""
    needed = 8.0 * entries
    if needed <= _ALWAYS_FITS:
        return
    available = _available_bytes()
    if needed > available / 2:
        raise MemoryError(
            f"{what} would need {needed / 1e9:,.1f} GB, more than half of the "
            f"{available / 1e9:,.1f} GB available. {advice}"
        )


def _available_bytes() -> int:
    import psutil

    available = int(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        try:
            available = min(available, int(Path(path).read_text()))
        except (OSError, ValueError):  # No such limit on this system.
            continue
    return available
