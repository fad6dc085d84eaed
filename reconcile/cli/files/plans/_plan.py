"""A plan that has been read, and can name the cells behind each of its rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile._schema import is_total, subtotal_of
from reconcile.cli._calendar import Calendar, Period
from reconcile.cli._options import Reading
from reconcile.cli._wording import plain_number
from reconcile.cli.files._known_keys import KnownKeys
from reconcile.cli.files.plans._cells import PLAN_SHEET, Cells, Measure, read_cells
from reconcile.cli.files.plans._figures import figure_text, read_figures
from reconcile.cli.files.plans._horizon import are_ahead, note_whole_periods, placed
from reconcile.cli.files.plans._series import check_new_series, labels_of, nodes_of
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import Sales
from reconcile.linalg import Array

LIMITS = ("fixed", "lower", "upper")
_MOST_NAMED_CELLS = 8
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Plan:
    """The figures of a plan that bear on the horizon, with a row for each series and period.

    Attributes
    ----------
    calendar : Calendar
        It goes on past the horizon, if that ends within a budget's period.
    keys : DataFrame of shape (rows, keys)
    periods : list of int or Period, of length rows
        A position in the calendar, or a longer period.
    figures : DataFrame of shape (rows, 4)
        "fixed", "lower", "upper", and a "change" as a share of the forecast; or NaN.
    cells : Cells
    row_of_cell : int array of shape (cells,)
    """

    calendar: Calendar
    keys: pd.DataFrame
    periods: list[int | Period]
    figures: pd.DataFrame
    cells: Cells
    row_of_cell: Array

    def __len__(self) -> int:
        return len(self.periods)

    @property
    def name(self) -> str:
        """That of its file."""
        return self.cells.sheet.name

    def nodes(self, sales: Sales) -> Array:
        """Return each row's node in a history, or −1."""
        return nodes_of(self.keys, sales)

    def remarks(self, sales: Sales) -> dict[str, Array]:
        """Return the planner's own columns, each with a text or NaN for each node of a history."""
        if self.cells.remarks is None:
            return {}
        keys = list(self.keys)
        nodes = nodes_of(self.cells.remarks[keys], sales)
        columns = {}
        for name, texts in self.cells.remarks.drop(columns=keys).items():
            is_kept = texts.notna().to_numpy() & (nodes >= 0)
            by_node = texts[is_kept].groupby(nodes[is_kept]).agg("; ".join)
            columns[name] = by_node.reindex(range(sales.series.n_nodes)).to_numpy(dtype=object)
        return columns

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
        change = self.figures["change"].to_numpy()
        return np.where(np.isnan(change), self.figures["fixed"], before + change * np.abs(before))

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
    cells = read_cells(path, sheet, reading, known, measure)
    figures = read_figures(cells, reading.decimal)
    _note_dashes(cells, figures)
    is_used = figures.notna().any(axis=1).to_numpy() & ~_are_mere_sums(cells, figures)
    cells = cells.take(is_used)
    figures = figures[is_used]
    if not is_used.any() and measure is None:
        _note_blank(cells)

    calendar, periods = placed(cells, calendar, reading.date_order)
    is_ahead = are_ahead(cells, periods, calendar)
    cells = cells.take(is_ahead)
    note_whole_periods(periods[is_ahead], calendar, cells.sheet.name)
    check_new_series(cells.take(nodes_of(cells.keys, sales) < 0), known)
    return _merged(cells, periods[is_ahead], figures[is_ahead], calendar)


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


def _merged(cells: Cells, periods: Array, figures: pd.DataFrame, calendar: Calendar) -> Plan:
    """Give the cells of one series and period one row, and refuse those that disagree."""
    places = zip(cells.keys.itertuples(index=False, name=None), periods, strict=True)
    row_of_cell, _ = pd.factorize(pd.Series(list(places), dtype=object))
    first_cells = np.unique(row_of_cell, return_index=True)[1]
    by_row = figures.groupby(row_of_cell)
    highest = by_row.max()
    merged = highest.assign(upper=by_row["upper"].min())
    keys = cells.keys.iloc[first_cells].reset_index(drop=True)
    plan = Plan(calendar, keys, list(periods[first_cells]), merged, cells, row_of_cell)

    differs = (highest - by_row.min()).abs() > _ROUNDING * highest.abs()
    disagrees = (
        differs["fixed"] | differs["change"] | merged[["fixed", "change"]].notna().all(axis=1)
    )
    if disagrees.any():
        raise ValueError(
            f"{cells.sheet.name} has different figures for one series and period: "
            f"{plan.describe_rows([disagrees.idxmax()])}. Keep one."
        )
    return plan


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
