"""Splits drawn sums into their parts: P(left = k | sum = s) ∝ left(k) × right(s − k)."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from reconcile.linalg import Array, chunks
from reconcile.probabilistic.conditioning._laws import BaseLaws
from reconcile.probabilistic.conditioning._sums import Sum, bottom_sums, sum_of
from reconcile.probabilistic.conditioning._tilting import tilt_for_total

# The tables of a band reach 17 deviations each way, so that one band is mostly enough.
_BAND_TAIL = 1e-60
# They serve a total whose chance is so many times the ones they lack, which then hardly matter.
_SERVED = 1e5
_CELLS = 256  # Each sum's chances are cut into as many cells as a byte has values.
_CELLS_PER_DRAW = 20  # Making more cells than this costs more than the searches that they save.
_BELOW_ONE = 1 - 1e-8  # So that a whole number plus a uniform never rounds up to the next.
_LONG_TABLE = 1000  # Beyond this many values, a row for each sum costs more than rejection.
_REJECTION_ROUNDS = 50


def drawn_from(table: Sum, count: int, rng: np.random.Generator) -> Array:
    """Return `count` independent values of a table."""
    cumulative = np.cumsum(table.chances)
    return table.first + np.searchsorted(cumulative, rng.random(count) * cumulative[-1], "right")


def split(root: Sum, sums: Array, rng: np.random.Generator) -> Iterator[tuple[int, Array]]:
    """Yield each bottom node under a root, with its share of each of the root's `sums`."""
    pending = [(root, sums)]
    while pending:
        table, values = pending.pop()
        if len(table.parts) == 2:
            short, long = sorted(table.parts, key=lambda part: len(part.chances))
            of_short = _part_of(values, short, long, rng)
            pending.extend([(short, of_short), (long, values - of_short)])
        elif table.parts:
            pending.append((table.parts[0], values))
        else:
            assert table.node is not None
            yield table.node, values


def bands(laws: BaseLaws, nodes: Array, totals: Array) -> Iterator[tuple[Array, Sum]]:
    """Yield the ascending positions of some totals of `nodes`, and tables that can split those.

    Totals may vary far more than the sum of independent parts does. So each band has tables that
    are tilted to its middle. A total that the nodes cannot make is in no band.
    """
    waiting = np.arange(len(totals))
    while len(waiting):
        left = totals[waiting]
        middle = np.sort(left)[len(left) // 2]
        tilts = np.full(len(nodes), tilt_for_total(laws, nodes, middle))
        root = sum_of(bottom_sums(laws, nodes, tilts, np.full(len(nodes), left.max()), _BAND_TAIL))
        chances = root.chances_of(left)
        is_served = (chances > _SERVED * root.tail) | ((left == middle) & (chances > 0))
        if is_served.any():
            yield waiting[is_served], root
        waiting = waiting[~is_served & (left != middle)]


def _part_of(sums: Array, part: Sum, other: Sum, rng: np.random.Generator) -> Array:
    """Draw the value of `part` in each sum of it and `other`."""
    if len(part.chances) <= _LONG_TABLE:
        return _from_rows(sums, part, other, rng)
    result = np.empty_like(sums)
    waiting = np.arange(len(sums))
    for _ in range(_REJECTION_ROUNDS):
        proposed = drawn_from(part, len(waiting), rng)
        is_accepted = rng.random(len(waiting)) < other.chances_of(sums[waiting] - proposed)
        result[waiting[is_accepted]] = proposed[is_accepted]
        waiting = waiting[~is_accepted]
        if not len(waiting):
            return result
    result[waiting] = _from_rows(sums[waiting], part, other, rng)
    return result


def _from_rows(sums: Array, part: Sum, other: Sum, rng: np.random.Generator) -> Array:
    """Like `_part_of`, from a row of cumulative chances for each distinct sum."""
    smallest = int(sums.min())
    largest = int(sums.max())
    values = np.arange(
        max(part.first, smallest - other.last), min(part.last, largest - other.first) + 1
    )
    if len(values) == 1:
        return np.full(len(sums), values[0])
    chances = part.chances_of(values)
    n_rows = largest - smallest + 1
    if n_rows <= len(sums) and len(list(chunks(n_rows, len(values), least=1))) == 1:
        # Each row is the one before, moved along by one.
        rests = other.chances_of(np.arange(smallest - values[-1], largest - values[0] + 1))
        weights = chances * sliding_window_view(rests, len(values))[:, ::-1]
        return values[0] + _columns_drawn(weights, sums - smallest, rng)

    distinct, rows = np.unique(sums, return_inverse=True)
    result = np.empty_like(sums)
    for block in chunks(len(distinct), len(values), least=1):
        is_inside = (rows >= block.start) & (rows < block.stop)
        weights = chances * other.chances_of(distinct[block, None] - values)
        result[is_inside] = values[0] + _columns_drawn(weights, rows[is_inside] - block.start, rng)
    return result


def _columns_drawn(weights: Array, rows: Array, rng: np.random.Generator) -> Array:
    """Draw a column for each of `rows`, by that row of `weights`, which this overwrites."""
    n_rows, n_columns = weights.shape
    # Each row is laid over `_CELLS` cells of one line, on which a column ends at its border.
    cumulative = np.cumsum(weights, axis=1, out=weights)
    cumulative[cumulative[:, -1] == 0] = 1.0  # A sum that nobody drew may have no chance.
    cumulative /= cumulative[:, -1:] / _CELLS
    cumulative += _CELLS * np.arange(n_rows)[:, None]
    borders = cumulative.ravel()
    cells = rows * _CELLS
    cells += np.frombuffer(rng.bytes(len(rows)), dtype=np.uint8)

    def searched(some_cells: Array) -> Array:
        places = some_cells + _BELOW_ONE * rng.random(len(some_cells))
        return borders.searchsorted(places, "right") % n_columns

    if n_rows * _CELLS > _CELLS_PER_DRAW * len(rows):
        return searched(cells)
    # Most cells lie within one column. Only those with a border inside need a search.
    ends = np.ceil(borders)
    (starters,) = (ends[1:] > ends[:-1]).nonzero()
    owners = np.concatenate([[0], starters + 1])
    owner_ends = ends[owners].astype(np.intp)
    n_cells = owner_ends.copy()
    n_cells[1:] -= owner_ends[:-1]
    column_of_cell = np.repeat(owners % n_columns, n_cells)
    column_of_cell[owner_ends[owner_ends > borders[owners]] - 1] = -1
    columns = column_of_cell.take(cells)
    (shared,) = (columns < 0).nonzero()
    columns[shared] = searched(cells[shared])
    return columns
