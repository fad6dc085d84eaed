"""The filled cells of a plan, whether it has a row for each period or periods across."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import listed, suggestion
from reconcile._reading import is_total, subtotal_of
from reconcile._reading.time import month_number, period_kind
from reconcile.cli._options import DEFAULT_TIME, GRAIN, Reading
from reconcile.cli.files._known_keys import KnownKeys
from reconcile.cli.files._period_headers import MONTH_RANGE, OTHER_GRAIN
from reconcile.cli.files._sheet import Sheet, folded, header_text, is_empty, refuse_merged_figures
from reconcile.cli.files.cells import key_texts, read_keys
from reconcile.cli.files.formats import Request, open_sheet
from reconcile.cli.files.plans._lines import Lines
from reconcile.cli.files.shape import (
    fill_dates_down,
    find_time_column,
    find_wide,
    long_data_rows,
    note_bands,
    wide_data_rows,
    with_captions_under_header,
    with_shared_spelling,
)
from reconcile.forecasting import MEASURE
from reconcile.linalg import Array

PLAN_SHEET = "Plan"
FIGURE_COLUMNS = ("plan", "lower", "upper")  # Those of a long plan.


class Measure(NamedTuple):
    """The `name` of the measure whose figures are wanted, `among` all that are forecast."""

    name: str
    among: list[str]


class Cells(NamedTuple):
    """The cells of a plan that are not blank. Each array has shape (cells,).

    Attributes
    ----------
    sheet : Sheet
    line, column : arrays
        Each cell's line number, and the name of its column.
    content : object array
    keys : DataFrame of shape (cells, keys)
        As the history spells them, and null for a total.
    time, grain : object arrays
        The text that gives each cell's period; and its grain, or None.
    """

    sheet: Sheet
    line: Array
    column: Array
    content: Array
    keys: pd.DataFrame
    time: Array
    grain: Array

    def take(self, kept: Array) -> "Cells":
        """Keep some cells, by position or by mask."""
        return Cells(
            self.sheet,
            self.line[kept],
            self.column[kept],
            self.content[kept],
            self.keys.iloc[kept].reset_index(drop=True),
            self.time[kept],
            self.grain[kept],
        )

    def address(self, cell: int) -> str:
        """Say where a cell is, as in "Plan!D5"."""
        return self.sheet.address(self.line[cell], self.column[cell])

    def error(self, cell: int, fault: str) -> ValueError:
        """Return the error for one cell."""
        return ValueError(f"{self.sheet.name}, {self.address(cell)}: {fault}")


def read_cells(
    path: Path, sheet_title: str | None, reading: Reading, known: KnownKeys, measure: Measure | None
) -> tuple[Cells, Lines]:
    """Find a plan's filled cells and its lines. `reading` and `known` come from the history."""
    request = Request(
        reading.keys,
        FIGURE_COLUMNS[0],
        reading.encoding,
        sheet_title,
        "--plan-sheet",
        usual_sheet=PLAN_SHEET,
        is_plan=True,
    )
    named = [*reading.keys, *filter(None, [reading.time]), GRAIN, MEASURE, *FIGURE_COLUMNS]
    (sheet,) = with_shared_spelling([open_sheet(path, request)], named)
    sheet = known.with_all_keys(_lines_of(measure, sheet, reading))
    columns = [name for name in FIGURE_COLUMNS if name in sheet.cells and name not in reading.keys]
    if columns and not _period_columns(sheet, reading):
        cells, lines = _long_cells(sheet, columns, reading)
    else:
        cells, lines = _wide_cells(sheet, reading)
    cells = cells._replace(keys=known.respelt(cells.keys))
    return cells, lines._replace(keys=known.respelt(lines.keys))


def _lines_of(measure: Measure | None, sheet: Sheet, reading: Reading) -> Sheet:
    """Keep the lines of one measure, with the column of measures blank."""
    has_measures = MEASURE in sheet.cells and MEASURE not in reading.keys
    if measure is None:
        planned = list(filter(None, key_texts(sheet.cells[MEASURE]))) if has_measures else []
        if len({folded(name) for name in (*planned, *reading.models)}) > 1:
            raise ValueError(
                f"{sheet.name} plans {listed(dict.fromkeys(planned))}, but one measure is "
                "forecast. Name each in --target or --ratio."
            )
        return sheet
    advice = f"Give each line one of {listed(measure.among)}"
    if not has_measures:
        raise ValueError(f"{sheet.name} has no column {MEASURE!r}. {advice} there.")
    given = pd.Series(map(folded, key_texts(sheet.cells[MEASURE])), sheet.cells.index)
    is_data = _has_content(sheet.cells).sum(axis=1) > 1
    is_unknown = is_data & ~given.isin([folded(name) for name in measure.among])
    if is_unknown.any():
        raise ValueError(
            f"{sheet.name}, line {is_unknown.idxmax()} has no known measure. {advice}."
        )
    return sheet._replace(cells=sheet.cells[given == folded(measure.name)].assign(**{MEASURE: ""}))


def _long_cells(sheet: Sheet, columns: list[str], reading: Reading) -> tuple[Cells, Lines]:
    has_grains = GRAIN in sheet.cells and GRAIN not in reading.keys
    read = [*reading.keys, GRAIN, MEASURE, *columns]
    # A line needs no date to name a new item.
    given = pd.DataFrame({key: key_texts(sheet.cells[key]) for key in reading.keys})
    items = given.set_axis(sheet.cells.index).dropna()
    if not _has_content(sheet.cells[columns]).any():
        with suppress(ValueError):  # With no figures, a plan needs no dates.
            read.append(_time_column(sheet, reading))
        return _no_cells(sheet, reading), Lines(sheet, items, read, is_long=True)
    time = _time_column(sheet, reading)
    sheet = fill_dates_down(sheet, time, reading.keys)
    _require_dates(sheet, time, columns)
    is_dated = _has_content(sheet.cells[[time]])[:, 0]
    rows, _ = long_data_rows(sheet._replace(cells=sheet.cells[is_dated]), time)
    period_columns = [time]
    grains = np.full(len(rows.cells), None)
    if has_grains:
        period_columns.append(GRAIN)
        grains = key_texts(rows.cells[GRAIN])
    keys = read_keys(sheet, rows.cells.index, replace(reading, time=time), period_columns)

    cells, row = _filled_cells(rows, columns, keys)
    times = np.array([header_text(cell) for cell in rows.cells[time].iloc[row]], dtype=object)
    undated = items[~is_dated[sheet.cells.index.get_indexer(items.index)]]
    lines = Lines(sheet, pd.concat([keys, undated.astype(object)]), [*read, time], is_long=True)
    return cells._replace(time=times, grain=grains[row]), lines


def _require_dates(sheet: Sheet, time: str, columns: list[str]) -> None:
    """Refuse a figure with no period. A table of sales would skip it as a total of all dates."""
    has_figure = sheet.cells[columns].map(lambda cell: bool(re.search(r"\d", str(cell))))
    has_date = sheet.cells[time].map(lambda cell: bool(re.search(r"\d", str(cell))))
    undated = sheet.cells.index[has_figure.any(axis=1) & ~has_date.astype(bool)]
    if len(undated):
        raise ValueError(
            f"{sheet.name}, line {undated[0]}: a figure has no period in {time!r}. Write one, such "
            "as 2025-03, or 2025 for a year's budget; or delete the line."
        )


def _time_column(sheet: Sheet, reading: Reading) -> str:
    if reading.time in sheet.cells:
        return str(reading.time)
    taken = [*reading.keys, GRAIN, MEASURE, *FIGURE_COLUMNS]
    # Among months, a bare year would not pass for a date.
    dated = sheet.cells.map(lambda cell: re.sub(r"^(\d{4})$", r"\1-01-01", header_text(cell)))
    time = find_time_column([sheet._replace(cells=dated)], taken, reading.keys)
    if time in sheet.cells:
        return time
    others = [name for name in sheet.cells if name not in taken]
    if len(others) == 1:  # Reading it will name the cell that is no date.
        return str(others[0])
    raise ValueError(
        f"{sheet.name} has no column of dates among {listed(sheet.cells.columns, 20)}. Call it "
        f"{reading.time or DEFAULT_TIME!r}, and write dates such as 2025-03-01."
    )


def _period_columns(sheet: Sheet, reading: Reading) -> list[str]:
    """Return the columns that are periods, or totals of periods."""
    # "Month" or "Year" alone passes for a label of a period, but heads a column of them.
    words = [name for name in sheet.cells if name.isalpha() and period_kind(name)]
    wide = find_wide(sheet, [*reading.keys, *(word for word in words if not month_number(word))])
    found = set() if wide is None else {*wide.periods, *wide.subtotals, wide.total}
    for name in sheet.cells:
        is_lone_number = wide is None and name.isdecimal()
        is_other_period = OTHER_GRAIN.fullmatch(name) or MONTH_RANGE.fullmatch(name)
        if is_lone_number or is_other_period or period_kind(subtotal_of(name) or ""):
            found.add(name)
    return [name for name in sheet.cells if name in found and name not in reading.keys]


def _wide_cells(sheet: Sheet, reading: Reading) -> tuple[Cells, Lines]:
    columns = _period_columns(sheet, reading)
    if not columns:
        header = [str(name) for name in sheet.cells]
        raise ValueError(
            f"{sheet.name} is no plan: it has neither a column 'plan', nor periods across the "
            f"columns.{suggestion('plan', header)} Its header is {listed(header, 20)}."
        )
    sheet = with_captions_under_header(sheet, reading.keys, columns)
    note_bands(sheet, reading.keys, columns)
    is_typed = _has_content(sheet.cells[columns]).any(axis=1)
    key_columns = [name for name in sheet.cells if name in reading.keys]
    rows = sheet._replace(cells=sheet.cells[is_typed])
    if is_typed.any():
        rows = wide_data_rows(rows, key_columns, columns)
    # The lines that are left blank help to show whether a blank key means "as above".
    is_named = _has_content(sheet.cells[key_columns]).any(axis=1)
    _refuse_scratch_figures(sheet, key_columns, np.asarray(is_typed & ~is_named))
    lines = rows.cells.index.union(sheet.cells.index[is_named & ~is_typed])
    read = [*reading.keys, MEASURE, *columns]
    if lines.empty:
        cells = _no_cells(sheet, reading)
        return cells, Lines(sheet, cells.keys, read, is_long=False)
    keys = read_keys(sheet, lines, reading, time_columns=[])

    cells, _ = _filled_cells(rows, columns, keys.loc[rows.cells.index])
    return cells._replace(time=cells.column), Lines(sheet, keys, read, is_long=False)


def _refuse_scratch_figures(sheet: Sheet, key_columns: list[str], has_no_key: Array) -> None:
    """Where the grand total has a line of its own, a line with no keys is not that total."""
    keys = sheet.cells[key_columns]
    is_word = keys.map(lambda cell: is_total(str(cell))).to_numpy(dtype=bool) & _has_content(keys)
    is_grand_total = (is_word | ~_has_content(keys)).all(axis=1) & is_word.any(axis=1)
    if has_no_key.any() and is_grand_total.any():
        raise ValueError(
            f"{sheet.name}, line {sheet.cells.index[has_no_key.argmax()]} has a figure but no "
            "keys. Fill them in, or clear the line."
        )


def _filled_cells(rows: Sheet, columns: list[str], keys: pd.DataFrame) -> tuple[Cells, Array]:
    """Return the cells of some columns, as yet with no period, and the row of each."""
    refuse_merged_figures(rows, columns)
    row, column = np.nonzero(_has_content(rows.cells[columns]))
    unset = np.full(len(row), None)
    cells = Cells(
        sheet=rows,
        line=rows.cells.index.to_numpy()[row],
        column=np.array(columns, dtype=object)[column],
        content=rows.cells[columns].to_numpy(dtype=object)[row, column],
        keys=keys.iloc[row].reset_index(drop=True),
        time=unset,
        grain=unset,
    )
    return cells, row


def _no_cells(sheet: Sheet, reading: Reading) -> Cells:
    none = np.empty(0, dtype=object)
    return Cells(sheet, none, none, none, pd.DataFrame(columns=reading.keys), none, none)


def _has_content(cells: pd.DataFrame) -> Array:
    is_filled = (cells.notna() & ~is_empty(cells)).to_numpy(dtype=bool, copy=True)
    filled = cells.to_numpy(dtype=object)[is_filled]
    is_filled[is_filled] = [bool(str(cell).strip()) for cell in filled]
    return is_filled
