"""A plan that has been read, and can name the cells behind each of its rows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile._reading import is_total, subtotal_of
from reconcile._reading.time import Calendar, Period, note_budgets
from reconcile.cli._options import Reading
from reconcile.cli._wording import plain_number
from reconcile.cli.files._known_keys import KnownKeys
from reconcile.cli.files._sheet import pass_on
from reconcile.cli.files.plans._cells import PLAN_SHEET, Cells, Measure, read_cells
from reconcile.cli.files.plans._figures import figure_text, read_figures
from reconcile.cli.files.plans._lines import Lines, carried_columns, note_own_columns
from reconcile.cli.files.plans._periods import placed
from reconcile.cli.files.plans._series import (
    are_in_new_sums,
    are_parts_of,
    check_new_series,
    items_without_figures,
    labels_of,
    nodes_of,
    note_items_taken_in,
    note_lines_left_out,
)
from reconcile.cli.files.plans._typed_work import note_comments
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import Sales, are_ahead
from reconcile.linalg import ROUNDING, Array, Mask

_MOST_NAMED_CELLS = 8


@dataclass(frozen=True)
class Plan:
    """The figures of a plan that bear on the horizon, with a row for each series and period.

    Attributes
    ----------
    calendar : Calendar
        It goes on past the horizon, if that ends within a budget's period.
    keys : DataFrame of shape (rows, keys)
        Indexed by line number, as the items are.
    periods : list of int or Period, of length rows
        A position in the calendar, or a longer period.
    spans : int array of shape (2, rows)
        The first position of each of those, and that after its last.
    figures : DataFrame of shape (rows, 4)
        "fixed", "lower", "upper", and a "change" as a share of the forecast; or NaN.
    cells : Cells
    row_of_cell : int array of shape (cells,)
    lines : Lines
    free_items : DataFrame of shape (items, keys)
        The new bottom series that have no figure of their own. They take what their sums leave.
    spare_items : DataFrame of shape (items, keys)
        The other bottom series with no sales and no figure. They may be old ones, so they are left
        out unless a total needs them.
    """

    calendar: Calendar
    keys: pd.DataFrame
    periods: list[int | Period]
    spans: Array
    figures: pd.DataFrame
    cells: Cells
    row_of_cell: Array
    lines: Lines
    free_items: pd.DataFrame
    spare_items: pd.DataFrame

    def __len__(self) -> int:
        return len(self.periods)

    @property
    def name(self) -> str:
        """That of its file."""
        return self.cells.sheet.name

    def nodes(self, sales: Sales) -> Array:
        """Return each row's node in a history, or −1."""
        return nodes_of(self.keys, sales)

    def figure(self, part: str) -> Array:
        """Return one column of `figures`."""
        return self.figures[part].to_numpy(dtype=float)

    def with_items_for(self, rows: Mask) -> "Plan":
        """Free the spare items that may settle a conflict of some rows. With none, it is itself."""
        spare = self.spare_items
        n_above = np.zeros(len(spare), dtype=int)
        for _, keys in self.keys[rows].iterrows():
            n_above += are_parts_of(spare, keys)
        if not n_above.any():
            return self
        # The rest of a total goes to an item under that total alone, not under its typed parts.
        is_freed = n_above == n_above[n_above > 0].min()
        free = pd.concat([self.free_items, spare[is_freed]])
        return replace(self, free_items=free, spare_items=spare[~is_freed])

    def note_items_freed_since(self, earlier: "Plan") -> None:
        freed = self.free_items.iloc[len(earlier.free_items) :]
        if len(freed):
            note_items_taken_in(freed, self.lines.sheet)

    def own_columns(self, result: Sales) -> dict[str, Array]:
        """Return the planner's own columns, each with a cell or NaN for each node of the result."""
        return carried_columns(self.lines, self._carried_nodes(result), result.series.n_nodes)

    def note_what_is_not_kept(self, result: Sales, *, has_workbook: bool) -> None:
        """Name the lines and the columns that are neither used nor carried to the next workbook."""
        keys = self.lines.keys
        is_left_out = nodes_of(keys, result) < 0
        if is_left_out.any():
            note_lines_left_out(keys[is_left_out], self.name)
        kept_lines = self._carried_nodes(result).index
        if not has_workbook:
            kept_lines = kept_lines[:0]
        note_own_columns(self.lines, kept_lines)

    def _carried_nodes(self, result: Sales) -> pd.Series:
        """Return the node of each line whose own columns go into the next workbook."""
        nodes = pd.Series(nodes_of(self.lines.keys, result), self.lines.keys.index)
        has_our_layout = self.lines.sheet.title == PLAN_SHEET and not self.lines.is_long
        return nodes[(nodes >= 0) & has_our_layout]

    def rows_by_period(self) -> dict[int | Period, list[int]]:
        rows: dict[int | Period, list[int]] = {}
        for row, period in enumerate(self.periods):
            rows.setdefault(period, []).append(row)
        return rows

    def cells_of(self, rows: Iterable[int]) -> Array:
        """Return the cells behind some rows."""
        return np.flatnonzero(np.isin(self.row_of_cell, list(rows)))

    def fixed_figures(self, before: Array) -> Array:
        """Return each row's figure or NaN, where +5% is 5% more than it was `before` the plan."""
        change = self.figure("change")
        return np.where(np.isnan(change), self.figure("fixed"), before + change * np.abs(before))

    def typed(self) -> list[float | str]:
        """Return what stands for each row in one cell, such as 120, "+5%" or ">=100"."""
        return [figure_text(figures) for figures in self.figures.to_dict("records")]

    def period_name(self, row: int) -> str:
        return self.calendar.name(self.periods[row])

    def describe_rows(self, rows: Iterable[int]) -> str:
        """Name the cells of some rows, as in "Plan!D5 (North, Jan 2025: 120)"."""
        cells = self.cells_of(rows)
        named = cells[:_MOST_NAMED_CELLS]
        texts = []
        for cell, label in zip(named, labels_of(self.cells.keys.iloc[named]), strict=True):
            row = self.row_of_cell[cell]
            figure = self.cells.content[cell]
            if not np.isnan(self.figures["change"].iloc[row]):
                figure = figure_text(self.figures.iloc[row].to_dict())
            elif not isinstance(figure, str):
                figure = plain_number(float(figure), digits=8)
            place = f"{label}, {self.period_name(row)}"
            texts.append(f"{self.cells.address(cell)} ({place}: {figure.strip()})")
        if len(cells) > len(named):
            texts.append(f"and {len(cells) - len(named):,} more")
        return "; ".join(texts)


def read_plan(
    path: Path,
    sheet: str | None,
    reading: Reading,
    sales: Sales,
    calendar: Calendar,
    measure: Measure | None = None,
) -> Plan:
    """Read a plan for a history that has this `reading` and `calendar`."""
    known = KnownKeys.of(sales, reading)
    cells, lines = read_cells(path, sheet, reading, known, measure)
    note_comments(path, cells.sheet)
    figures = read_figures(cells, reading.decimal)
    pass_on(cells.sheet.name, cells.sheet.remarks)
    _note_dashes(cells, figures)
    is_used = figures.notna().any(axis=1).to_numpy() & ~_are_mere_sums(cells, figures)
    cells = cells.take(is_used)
    figures = figures[is_used]
    if not is_used.any() and measure is None:
        _note_blank(cells)

    longer, periods = placed(cells, calendar, reading.date_order)
    runs = {period: longer.run_of(period) for period in set(periods)}
    spans = np.array([runs[period] for period in periods], dtype=np.intp).reshape(-1, 2).T
    is_ahead = are_ahead(
        spans,
        calendar.dates,
        calendar.n_past,
        np.arange(len(periods)),
        cells.sheet.name,
        cells.address,
    )
    cells = cells.take(is_ahead)
    note_budgets(periods[is_ahead], longer, file=cells.sheet.name)
    new_cells = cells.take(nodes_of(cells.keys, sales) < 0)
    items = items_without_figures(lines, new_cells, sales)
    is_free = are_in_new_sums(items, new_cells, sales)
    check_new_series(new_cells, items[is_free], lines, known)

    periods = periods[is_ahead]
    row_of_cell, first_cells = _rows_of_cells(cells, periods)
    by_row = figures[is_ahead].groupby(row_of_cell)
    plan = Plan(
        calendar=longer,
        keys=cells.keys.iloc[first_cells].set_axis(cells.line[first_cells]),
        periods=list(periods[first_cells]),
        spans=spans[:, is_ahead][:, first_cells],
        figures=by_row.max().assign(upper=by_row["upper"].min()),
        cells=cells,
        row_of_cell=row_of_cell,
        lines=lines,
        free_items=items[is_free],
        spare_items=items[~is_free],
    )
    _refuse_disagreement(plan, by_row.min())
    return plan


def _are_mere_sums(cells: Cells, figures: pd.DataFrame) -> Array:
    """Mark the cells under such as "Total" that only add up the other cells of their line."""
    names = pd.Series(cells.column, dtype=object)
    sum_names = [name for name in names.unique() if is_total(name) or subtotal_of(name)]
    is_sum = names.isin(sum_names).to_numpy()
    amounts = figures["fixed"].fillna(figures["change"]).fillna(0).to_numpy()
    is_mere_sum = np.zeros(len(names), dtype=bool)
    for cell in np.flatnonzero(is_sum & figures[["fixed", "change"]].notna().any(axis=1)).tolist():
        on_line = np.arange(*np.searchsorted(cells.line, cells.line[cell] + np.array([0, 1])))
        parts = on_line[~is_sum[on_line]]
        before = np.cumsum(amounts[parts[parts < cell]][::-1])
        after = np.cumsum(amounts[parts[parts > cell]])
        is_mere_sum[cell] = np.isclose([0, *before, *after], amounts[cell], rtol=1e-6).any()
        if not is_mere_sum[cell] and is_total(cells.column[cell]):
            raise cells.error(
                cell,
                f"the figure under {cells.column[cell]!r} is not the sum of its line, and has no "
                "period of its own. For a budget, head the column with its year, such as 2025.",
            )
    return is_mere_sum


def _rows_of_cells(cells: Cells, periods: Array) -> tuple[Array, Array]:
    """Give the cells of one series and period one row. Also return each row's first cell."""
    places = zip(cells.keys.itertuples(index=False, name=None), periods, strict=True)
    row_of_cell, _ = pd.factorize(pd.Series(list(places), dtype=object))
    return row_of_cell, np.unique(row_of_cell, return_index=True)[1]


def _refuse_disagreement(plan: Plan, lowest: pd.DataFrame) -> None:
    """`lowest` has the least figures among each row's cells, where the plan has the greatest."""
    highest = plan.figures[["fixed", "change"]]
    differs = (highest - lowest[highest.columns]).abs() > ROUNDING * highest.abs()
    disagrees = differs.any(axis=1) | highest.notna().all(axis=1)
    if disagrees.any():
        raise ValueError(
            f"{plan.name} has different figures for one series and period: "
            f"{plan.describe_rows([disagrees.idxmax()])}. Keep one."
        )


def _note_dashes(cells: Cells, figures: pd.DataFrame) -> None:
    """A dash is "no figure" to one planner, and the accounting format's zero to another."""
    without_figure = np.flatnonzero(figures.isna().all(axis=1))
    if len(without_figure):
        first = without_figure[0]
        text = (
            f"{cells.sheet.name}: {counted(len(without_figure), 'cell')} with no figure, such as "
            f"{str(cells.content[first]).strip()!r} in {cells.address(first)}, count as blank. For "
            "no sales, type 0."
        )
        warn(AssumptionWarning(text, kind="plan_dashes", file=cells.sheet.name))


def _note_blank(cells: Cells) -> None:
    text = f"{cells.sheet.name}: the plan is blank, so it changes nothing."
    if cells.sheet.title == PLAN_SHEET:
        text += f" Only figures in the sheet {PLAN_SHEET!r} are read."
    warn(AssumptionWarning(text, kind="plan_blank", file=cells.sheet.name))
