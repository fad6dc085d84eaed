"""The law of a sum of counts, by convolution, and the way back from a sum to its parts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from reconcile.linalg import Array, require_memory
from reconcile.probabilistic.conditioning._laws import BaseLaws

_MOST_PRODUCTS = 20_000_000  # A convolution that takes more goes through the FFT.
_FFT_NOISE = 1e-14  # Of the largest chance.
_COPIES_OF_TABLE = 12  # The peak of memory: a long table's FFT, or the tables of a tree over it.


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
