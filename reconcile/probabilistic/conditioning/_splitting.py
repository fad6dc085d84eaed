"""Splits drawn sums into their parts: P(left = k | sum = s) ∝ left(k) × right(s − k)."""

from collections.abc import Iterator

import numpy as np

from reconcile.linalg import Array, Mask, chunks, reciprocal
from reconcile.probabilistic.conditioning._laws import BaseLaws
from reconcile.probabilistic.conditioning._sums import Sum, bottom_sums, sum_of
from reconcile.probabilistic.conditioning._tilting import tilt_for_total

# Tables that are tilted to one total serve the others whose chance is at least this share of the
# largest. The tails that they lack then matter by less than one part in a million.
_SERVED = 1e-9
_GUIDES = 64  # For each sum. Most draws then find their value in one step, with no search.
_BELOW_ONE = 1 - 1e-9  # So that a row's number plus a uniform never rounds up to the next row's.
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


def split_totals(
    laws: BaseLaws, nodes: Array, totals: Array, rng: np.random.Generator
) -> tuple[Array, Mask]:
    """Return the (nodes, totals) parts of some totals, and a mask of those that can be split.

    Totals may vary far more than the sum of independent parts does. So they are taken in bands,
    each with tables that are tilted to its middle.
    """
    row_of_node = {node: row for row, node in enumerate(nodes.tolist())}
    # Each band fills a run of columns, which is quicker than filling scattered ones.
    parts = np.zeros((len(nodes), len(totals)), dtype=np.min_scalar_type(totals.max()))
    column_of_total = np.full(len(totals), -1)
    n_filled = 0
    waiting = np.argsort(totals)
    while len(waiting):
        middle = totals[waiting[len(waiting) // 2]]
        tilts = np.full(len(nodes), tilt_for_total(laws, nodes, middle))
        root = sum_of(bottom_sums(laws, nodes, tilts, np.full(len(nodes), totals[waiting[-1]])))
        chances = root.chances_of(totals[waiting])
        is_middle = totals[waiting] == middle
        is_served = (chances > _SERVED) | (is_middle & (chances > 0))
        band = waiting[is_served]
        if len(band):
            for node, values in split(root, totals[band], rng):
                parts[row_of_node[node], n_filled : n_filled + len(band)] = values
            column_of_total[band] = n_filled + np.arange(len(band))
            n_filled += len(band)
        waiting = waiting[~is_served & ~is_middle]
    return parts.take(column_of_total, axis=1), column_of_total >= 0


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
    if largest - smallest < len(sums):
        distinct = np.arange(smallest, largest + 1)
        rows = sums - smallest
    else:
        distinct, rows = np.unique(sums, return_inverse=True)
    chances = part.chances_of(values)

    blocks = list(chunks(len(distinct), len(values), least=1))
    if len(blocks) == 1:
        weights = chances * other.chances_of(distinct[:, None] - values)
        return values[0] + _columns_drawn(weights, rows, rng)
    result = np.empty_like(sums)
    for block in blocks:
        is_inside = (rows >= block.start) & (rows < block.stop)
        weights = chances * other.chances_of(distinct[block, None] - values)
        result[is_inside] = values[0] + _columns_drawn(weights, rows[is_inside] - block.start, rng)
    return result


def _columns_drawn(weights: Array, rows: Array, rng: np.random.Generator) -> Array:
    """Draw a column for each of `rows`, with chances in proportion to that row of `weights`."""
    n_rows, n_columns = weights.shape
    cumulative = np.cumsum(weights, axis=1)
    cumulative *= reciprocal(cumulative[:, -1:])
    # With each row's number added, all rows make one ascending list.
    ascending = (np.minimum(cumulative, 1.0) + np.arange(n_rows)[:, None]).ravel()
    wanted = rng.random(len(rows))
    wanted *= _BELOW_ONE
    wanted += rows
    if n_rows * _GUIDES > len(rows):
        return np.searchsorted(ascending, wanted, "right") - rows * n_columns
    guides = np.searchsorted(ascending, np.arange(n_rows * _GUIDES) / _GUIDES, "right")
    places = guides.take((wanted * _GUIDES).astype(np.intp))
    further = np.flatnonzero(ascending.take(places) <= wanted)
    places[further] = np.searchsorted(ascending, wanted[further], "right")
    return places - rows * n_columns
