"""Cuts forecasts on a calendar into windows that no sum crosses. Windows of one shape are rows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import listed, warn
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    SpanHierarchy,
    first_rows,
    group_ids,
    tilings,
)
from reconcile.linalg import Array, equal_rows, require_memory
from reconcile.tables._layout import Grid, require_unique
from reconcile.tables._rows import Rows
from reconcile.tables._spans import Periods


class Windows(NamedTuple):
    """`grid` has a row for each window, and `hierarchy` is what adds up within one.

    `sizes` is each slot's length, in periods of the finest grain. `remaining` is the share of each
    window's slots that is still to come.
    """

    grid: Grid
    hierarchy: SpanHierarchy
    grains: Array
    sizes: Array
    remaining: Array


Earlier = Callable[[int, int], Array | None]


def windows_of(
    rows: Rows,
    nodes: Array,
    of_row: Array,
    periods: Periods,
    series: CrossSectionalHierarchy,
    earlier: Earlier | None,
) -> list[Windows]:
    """`nodes` has each row's series. `earlier` returns the actuals between two times, if known."""
    of_row, origin, periods = by_origin(rows, of_row, periods)
    lengths = periods.grains()
    rank = np.array([list(lengths).index(label) for label in periods.grain])
    sizes = (periods.stop - periods.start) / min(lengths.values())
    start, known = _without_the_past(periods, origin, rank, earlier)
    shapes: dict[bytes, list[Array]] = {}
    for slots in _overlapping(origin, start, periods.stop):
        slots = slots[np.lexsort((start[slots], -rank[slots]))]
        edges = np.unique([start[slots], periods.stop[slots]], return_inverse=True)[1]
        shape = np.concatenate(
            [edges.ravel(), rank[slots], (4 * sizes[slots]).round() * (rank[slots] > 0)]
        )
        shapes.setdefault(shape.tobytes(), []).append(slots)

    result, open_sums = [], []
    for table in map(np.array, shapes.values()):
        slots, width = table[0], table.shape[1]
        require_memory(
            3 * width**2 + table.size * series.n_nodes,
            f"Reconciling {width:,} periods together",
            "Check the dates, or drop a grain.",
        )
        time = tilings(start[slots], periods.stop[slots], np.argsort(rank[slots], kind="stable"))
        in_a_sum = np.diff(time.matrix.tocsc().indptr) > 0
        open_sums += table[:, ~in_a_sum & (rank[slots] > rank[slots].min())].ravel().tolist()
        cell_of = np.full(len(start), -1)
        cell_of[table] = np.arange(len(table))[:, None] * series.n_nodes * width + np.arange(width)
        at = np.flatnonzero(cell_of[of_row] >= 0)
        own, cell = (
            rows if len(at) == len(of_row) else rows.take(at),
            cell_of[of_row[at]] + nodes[at] * width,
        )
        require_unique(own, cell)
        grid = Grid(
            own, cell, (len(table), series.n_nodes * width), np.ones(len(table), dtype=np.intp)
        )
        if begun := [period for period in table.ravel() if period in known]:
            past = np.zeros(grid.shape)
            for period in begun:
                past.ravel()[cell_of[period] + width * np.arange(series.n_nodes)] = known[period]
            grid = grid._replace(known=past)
        is_tiled = abs(time.summing) @ (rank[slots][time.bottom] > 0) == 0
        hierarchy = SpanHierarchy(series, time, periods.grain[slots])
        result.append(
            Windows(
                grid,
                hierarchy,
                periods.grain[slots],
                np.where(is_tiled, sizes[slots].round(), sizes[slots]),
                ((periods.stop - start) / (periods.stop - periods.start))[table],
            )
        )
    _report_open(
        rows, of_row, open_sums, any(len(one.hierarchy.constraints.upper) for one in result)
    )
    return result


def by_origin(rows: Rows, of_row: Array, periods: Periods) -> tuple[Array, Array, Periods]:
    """Count a period once for each origin. Sort them from the coarsest grain, and in time."""
    ids = of_row if rows.origin is None else group_ids(np.array([of_row, rows.origin.codes]))
    first = first_rows(ids)
    origin, periods = rows.origins().codes[first], periods.take(of_row[first])
    order = np.lexsort(
        (periods.start, origin, -pd.Index(list(periods.grains())).get_indexer(periods.grain))
    )
    return np.argsort(order)[ids], origin[order], periods.take(order)


def _without_the_past(
    periods: Periods, origin: Array, rank: Array, earlier: Earlier | None
) -> tuple[Array, dict[int, Array]]:
    """Begin each period with the finest forecasts, where actuals give its part before them."""
    start, known = periods.start.copy(), {}
    for own in equal_rows(origin) if earlier else ():
        now = start[own[rank[own] == rank[own].min()]].min()
        for period in own[(start[own] < now) & (now < periods.stop[own])].tolist():
            if earlier and (actuals := earlier(start[period], now)) is not None:
                start[period], known[period] = now, actuals
    return start, known


def _overlapping(origin: Array, start: Array, stop: Array) -> Iterator[Array]:
    for own in equal_rows(origin):
        own = own[np.argsort(start[own], kind="stable")]
        yield from np.split(
            own, 1 + np.flatnonzero(start[own][1:] >= np.maximum.accumulate(stop[own])[:-1])
        )


def _report_open(rows: Rows, of_row: Array, open_sums: list[int], has_sums: bool) -> None:
    if not open_sums:
        return
    named = listed(
        rows.period(int(np.argmax(of_row == period))) for period in sorted(open_sums)[:4]
    )
    message = (
        f"finer rows cover only part of {named}{' and more' * (len(open_sums) > 4)}. Add the "
        "missing periods; or, for one that began before the forecasts, give fit the actuals "
        "since then. Check too which end dates a row (dated_by=)."
    )
    if not has_sums:
        raise ValueError(f"No sum is complete: {message}")
    warn(f"Some sums along time are left open: {message}")
