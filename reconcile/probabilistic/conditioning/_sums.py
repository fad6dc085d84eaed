"""The law of a sum of counts, by convolution, and the way back from a sum to its parts.

A drawn sum is split by P(left = k | sum = s) ∝ left(k) × right(s − k).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import fftconvolve

from reconcile.linalg import Array, chunks, require_memory
from reconcile.probabilistic.conditioning._laws import BaseLaws, tilt_for_total

_MOST_PRODUCTS = 20_000_000  # A convolution that takes more goes through the FFT.
_FFT_NOISE = 1e-14  # Of the largest chance.
_COPIES_OF_TABLE = 12  # The peak of memory: a long table's FFT, or the tables of a tree over it.

# The tables of a band reach 17 deviations each way, so that one band is mostly enough.
_BAND_TAIL = 1e-60
# They serve a total whose chance is so many times the ones they lack, which then hardly matter.
_SERVED = 1e5
_CELLS = 256  # Each sum's chances are cut into as many cells as a byte has values.
_CELLS_PER_DRAW = 20  # Making more cells than this costs more than the searches that they save.
_BELOW_ONE = 1 - 1e-8  # So that a whole number plus a uniform never rounds up to the next.
_LONG_TABLE = 1000  # Beyond this many values, a row for each sum costs more than rejection.
_REJECTION_ROUNDS = 50


@dataclass
class Sum:
    """The chances, up to a factor, that a count is `first`, `first` + 1, and so on.

    Attributes
    ----------
    first : int
    chances : array
        Its largest is 1. It is empty if no value is possible.
    tail : float
        Chances below this were cut off, here or in a part, or are lost in the noise of an FFT.
    parts : tuple of Sum
        None for a bottom node, and two for a sum of two. An upper node has one, the sum of its
        children, whose chances it multiplies by its own `factors`.
    node : int or None
        The position of the node that it stands for, if any.
    factors : array or None
        For an upper node, an item for each of its chances.
    """

    first: int
    chances: Array
    tail: float = 0.0
    parts: tuple["Sum", ...] = ()
    node: int | None = None
    factors: Array | None = None

    @property
    def last(self) -> int:
        """The largest value in the table."""
        return self.first + len(self.chances) - 1

    @property
    def values(self) -> Array:
        """The value of each chance."""
        return np.arange(self.first, self.last + 1)

    def chances_of(self, values: Array) -> Array:
        """Return the chance of each whole value, which is 0 outside the table."""
        padded = np.concatenate([[0.0], self.chances, [0.0]])
        return padded.take(values - (self.first - 1), mode="clip")


def bottom_sums(
    laws: BaseLaws, nodes: Array, tilts: Array, largest: Array, tail: float
) -> list[Sum]:
    """Tabulate the tilted laws of some bottom nodes, each up to at most its `largest` value."""
    firsts, lasts = laws.ranges(nodes, tilts, tail)
    lasts = np.maximum(np.minimum(lasts, largest), firsts)
    require_memory(
        _COPIES_OF_TABLE * (lasts - firsts + 1).sum(),
        f"Tables of the chances of counts up to {lasts.max():,.0f}",
        "Counts so large are nearly Gaussian: use GaussianReconciler.",
    )
    tables = []
    for node, tilt, first, last in zip(nodes.tolist(), tilts, firsts, lasts, strict=True):
        chances = tilted_chances(laws, node, tilt, np.arange(first, last + 1))
        tables.append(_trimmed(Sum(int(first), chances, tail, node=node)))
    return tables


def tilted_chances(laws: BaseLaws, node: int, tilt: float, values: Array) -> Array:
    """Return a node's tilted chances of ascending values, as shares of the largest."""
    logs = laws.log_chances(node, values) + tilt * (values - values[0])
    largest = logs.max()
    if largest == -np.inf:
        return np.zeros(len(values))
    return np.exp(logs - largest)


def sum_of(parts: list[Sum]) -> Sum:
    """Return the law of the sum of independent parts, as a balanced tree of sums of two."""
    while len(parts) > 1:
        paired = [_sum_of_two(*pair) for pair in zip(parts[::2], parts[1::2], strict=False)]
        parts = paired + parts[2 * len(paired) :]
    return parts[0]


def weighted(part: Sum, node: int, factors: Array) -> Sum:
    """Return the law of an upper node, whose forecast gives a factor to each value of `part`."""
    return _trimmed(Sum(part.first, part.chances * factors, part.tail, (part,), node, factors))


def marginals(root: Sum) -> Iterator[tuple[int, Array, Array]]:
    """Yield each node under a root, with its values and their exact chances, given all forecasts.

    Each table is handed the weight that everything outside it gives to each of its values.
    """
    pending = [(root, np.ones(len(root.chances)))]
    while pending:
        table, outside = pending.pop()
        outside = outside / outside.max()
        if table.node is not None:
            chances = table.chances * outside
            yield table.node, table.values, chances / chances.sum()
        if table.factors is not None:
            (part,) = table.parts
            pending.append(
                (part, Sum(table.first, outside * table.factors).chances_of(part.values))
            )
        elif table.parts:
            for part, other in (table.parts, table.parts[::-1]):
                # The weight of k is the sum over s of outside(s) × other(s − k).
                weights = Sum(table.first - other.last, _convolved(outside, other.chances[::-1]))
                pending.append((part, weights.chances_of(part.values)))


def _sum_of_two(left: Sum, right: Sum) -> Sum:
    chances = _convolved(left.chances, right.chances)
    tail = max(left.tail, right.tail)
    if _needs_fft(left.chances, right.chances):
        tail = max(tail, _FFT_NOISE)
    return _trimmed(Sum(left.first + right.first, chances, tail, (left, right)))


def _needs_fft(left: Array, right: Array) -> bool:
    return len(left) * len(right) > _MOST_PRODUCTS


def _convolved(left: Array, right: Array) -> Array:
    if not _needs_fft(left, right):
        return np.convolve(left, right)
    result = fftconvolve(left, right)
    result[result < _FFT_NOISE * result.max()] = 0.0
    return result


def _trimmed(table: Sum) -> Sum:
    """Scale a table to a largest chance of 1, and cut off its negligible ends, in place."""
    largest = table.chances.max()
    (kept,) = (table.chances > table.tail * largest).nonzero()
    if not len(kept):
        table.chances = np.zeros(0)
        return table
    span = slice(kept[0], kept[-1] + 1)
    table.first += int(kept[0])
    table.chances = table.chances[span] / largest
    if table.factors is not None:
        table.factors = table.factors[span]
    return table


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
