"""A history of bottom series: its hierarchy, and the rows of totals that must not count twice."""

from typing import NamedTuple

import numpy as np

from reconcile._messages import RecordedAssumption, advice, counted, listed, setting, warn
from reconcile._reading._schema import Schema
from reconcile._reading._series import Rows, cross_section_of, hierarchy_above, single_series
from reconcile._reading._sums_or_means import PUBLISHED_ROUNDING, object_to_summing, rate_evidence
from reconcile._typing import Names
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import ROUNDING, Array, map_rows, require_memory


class BottomSeries(NamedTuple):
    """The bottom series of a history, and where their rows are.

    Attributes
    ----------
    hierarchy : CrossSectionalHierarchy
        It has every sum of them.
    rows : Rows
        The table's rows, without those of totals.
    place_of_series : int array of shape (series,)
        For each series of `rows`, its place among the hierarchy's bottom nodes.
    """

    hierarchy: CrossSectionalHierarchy
    rows: Rows
    place_of_series: Array

    def has_row(self, period_of_date: Array, n_periods: int) -> Array:
        """Mark the cells that have a row, with shape (periods, bottom). Refuse a repeated one."""
        shape = (n_periods, self.hierarchy.n_bottom)
        require_memory(shape[0] * shape[1], "This table, with its gaps filled,", "Check the dates.")
        has_row = np.zeros(shape, dtype=bool)
        cells = self._cells(period_of_date)
        has_row.ravel()[cells] = True
        if has_row.sum() < len(cells):
            require_unique(self.rows, cells)
        return has_row

    def wide(self, column: Array, period_of_date: Array, n_periods: int, fill: float) -> Array:
        """Return a column of the table with shape (periods, bottom), and `fill` without a row."""
        values = np.full((n_periods, self.hierarchy.n_bottom), fill)
        is_every_row = len(self.rows.position) == len(column)
        values.ravel()[self._cells(period_of_date)] = (
            column if is_every_row else column[self.rows.position]
        )
        return values

    def _cells(self, period_of_date: Array) -> Array:
        first_cells = period_of_date.astype(np.int64) * self.hierarchy.n_bottom
        cells = first_cells[self.rows.times.date.codes]
        cells += self.place_of_series.astype(np.int32)[self.rows.series]
        return cells


def history_schema(
    structure: str | CrossSectionalHierarchy | None,
    columns: list[str],
    time: str,
    id: str,
    markers: Names | None,
) -> Schema:
    """Return the schema of a table of bottom series, in which nothing adds up along time."""
    if not isinstance(structure, str | CrossSectionalHierarchy | None):
        raise TypeError(
            "structure must be a formula or a CrossSectionalHierarchy; time goes in period= or "
            "grains=."
        )
    return Schema.of(structure, columns, id=id, markers=markers, time=time)


def find_bottom_series(
    schema: Schema,
    rows: Rows,
    actuals: Array,
    *,
    drop_duplicates: bool = False,
    allows_totals: bool = True,
    target: str | None = None,
) -> BottomSeries:
    """Leave out the rows of totals, and say so, with the largest gap if they disagree.

    Given the name of the `target`, refuse `actuals` whose totals show them to be rates.
    """
    hierarchy = _hierarchy_above(schema, rows, drop_duplicates)
    nodes = schema.nodes(rows.keys, hierarchy)
    place_of_node = np.full(hierarchy.n_nodes + 1, -1)
    place_of_node[hierarchy.bottom] = np.arange(hierarchy.n_bottom)
    is_total = place_of_node[nodes] < 0
    if not is_total.any():
        return BottomSeries(hierarchy, rows, place_of_node[nodes])
    if is_total.all() or not allows_totals:
        names = listed(rows.keys.take(is_total).to_names())
        advice = "Pass the rows of their parts" if is_total.all() else "Drop their rows"
        raise ValueError(f"The table must hold bottom series only, but {names} are sums. {advice}.")
    parts = rows.take(np.flatnonzero(~is_total[rows.series]))
    # Rebuilt without the totals, so that their place in the table has no effect on the order.
    hierarchy = _hierarchy_above(schema, parts, drop_duplicates)
    place_of_node[hierarchy.bottom] = np.arange(hierarchy.n_bottom)
    bottom = BottomSeries(hierarchy, parts, place_of_node[schema.nodes(parts.keys, hierarchy)])
    # The table's own values at every node. The last column takes the totals that have no parts.
    nodes = schema.nodes(rows.keys, hierarchy)[rows.series]
    given = np.full((len(rows.times.date.values), hierarchy.n_nodes + 1), np.nan)
    given[rows.times.date.codes, nodes] = actuals[rows.position]
    given = given[:, :-1]
    if target is not None:
        overrule = "drop the rows of totals"
        if schema.totals.words:
            overrule = "pass " + setting("markers", [])
        object_to_summing({target: rate_evidence(hierarchy.constraints, given)}, overrule)

    total_rows = np.flatnonzero(is_total[rows.series])
    cells = (rows.times.date.codes[total_rows], nodes[total_rows])
    sum_up = hierarchy.constraints.sum_up
    given = np.nan_to_num(given)
    summed = np.where(nodes[total_rows] < 0, np.nan, map_rows(sum_up, given)[cells])
    size = np.abs(map_rows(sum_up, np.abs(given))[cells])
    _report_totals(schema, rows.take(total_rows), actuals, summed, size)
    return bottom


def require_unique(rows: Rows, cells: Array) -> None:
    """Raise if two rows have the same cell."""
    counts = np.bincount(cells)
    if counts.max() == 1:
        return
    repeating = np.flatnonzero(counts[cells] > 1)
    first_of_each = repeating[np.sort(np.unique(cells[repeating], return_index=True)[1])]
    examples = "; ".join(rows.text(row) for row in first_of_each[:3])
    if len(first_of_each) > 3:
        examples += f"; and {len(first_of_each) - 3:,} more"
    raise InputError(
        f"The table repeats keys and dates: {examples}. Keep one row of each, or name the column "
        "that tells them apart.",
        kind="repeated_rows",
        examples=examples,
    )


def _hierarchy_above(schema: Schema, rows: Rows, drop_duplicates: bool) -> CrossSectionalHierarchy:
    if schema.levels is not None:
        return hierarchy_above(rows.keys, schema.levels, drop_duplicates)
    if schema.given is not None:
        return cross_section_of(schema.given)
    return single_series()


def _report_totals(
    schema: Schema, totals: Rows, actuals: Array, summed: Array, size: Array
) -> None:
    """For each row of `totals`, `summed` is the sum of its parts, and `size` of their sizes."""
    names = totals.keys.to_names()
    text = (
        f"Skipped the totals of {counted(len(names), 'series')} ({listed(names, 3)}), which are "
        "summed afresh from the other rows."
    )
    given = actuals[totals.position]
    gaps = np.nan_to_num(np.abs(given - summed))
    gaps[~(gaps > PUBLISHED_ROUNDING * size)] = 0.0
    # A subtotal's gap shows again in the totals above it. The smallest of them is the cause.
    widest = np.flatnonzero(gaps >= (1 - ROUNDING) * gaps.max())
    worst = int(widest[size[widest].argmin()])
    if gaps[worst]:
        text += (
            f" They disagree with their parts, by as much as {gaps[worst]:,.10g}: "
            f"{totals.text(worst)} is {given[worst]:,.10g}, but its parts sum to "
            f"{summed[worst]:,.10g}. Check that no series is missing."
        )
        if summed[worst] > given[worst]:
            text += " A row that is part of another, such as 'of which', is counted twice: drop it."
        off = totals.keys.take(np.unique(totals.series[gaps > 0])).to_names()
        if len(off) > 1:
            text += f" The totals that disagree are {listed(off)}."
    is_users_word = schema.totals.markers is not None
    if schema.totals.words and not is_users_word:  # A blank marks a total whatever `markers` is.
        text += advice(
            " Name the keys that mark totals in " + setting("markers"),
            ", or pass " + setting("markers", []) + " if none does.",
        )
    category = RecordedAssumption if is_users_word and not gaps[worst] else AssumptionWarning
    gap = float(gaps[worst])
    warn(category(text, kind="totals_skipped", subject=names, override="markers", gap=gap))
