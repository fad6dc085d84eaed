"""From users' files to clean long tables, and back to their own shape.

A history and its forecasts are read together, because one may settle what the other leaves open:
the spelling of a column, the order of day and month, or which columns are models.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from reconcile._frames import repeated
from reconcile._messages import counted, listed
from reconcile._reading import COUNTED_TWICE, is_marker
from reconcile.cli._options import DEFAULT_TIME, ORIGIN, Reading
from reconcile.cli.files._dates import Dates, read_dates
from reconcile.cli.files._sheet import Sheet, folded, is_empty, pass_on, refuse_merged_figures
from reconcile.cli.files.cells import NumberColumn, choose_value_columns, key_texts
from reconcile.cli.files.formats import Request, open_sheet
from reconcile.cli.files.shape import ShapedSheet, Wide, shape_sheets, to_long, with_shared_spelling
from reconcile.linalg import Array

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
_LARGEST_EXACT_INTEGER = 2**53  # In a float.

# How Excel heads the one key column of a pivot table in compact form, after `folded`.
_COMPACT_HEADERS = (
    "rowlabels",
    "zeilenbeschriftungen",
    "étiquettesdelignes",
    "etiquetasdefila",
    "行ラベル",
)


class InputFile(NamedTuple):
    """A file as the library takes it, and as the user wrote it. `read_files` makes it.

    Attributes
    ----------
    sheet : Sheet
        The data rows, as they stand in the file.
    table : DataFrame of shape (n_rows, n_used_columns)
        The long table for the library. A wide file gives n_lines * n_periods rows, line by line.
    shown : DataFrame of shape (n_lines, n_columns)
        The data rows in the file's own shape, with their keys filled in and their dates read.
    wide : Wide or None
        The periods across the columns, or None if the file is long.
    decimal : str
        The decimal mark, "." or ",".
    unchecked : list of str
        A phrase for each thing in the file that may not add up, and that `table` lacks.
    """

    sheet: Sheet
    table: pd.DataFrame
    shown: pd.DataFrame
    wide: Wide | None
    decimal: str
    unchecked: list[str]

    def with_results(
        self, columns: dict[str, Array], keys: list[str], file_format: str
    ) -> pd.DataFrame:
        """Return the file's own table with new values, to write as "text", "xlsx" or "parquet".

        Each of `columns` has shape (n_rows,), for the rows of `table`.
        """
        settled = [*keys, *columns]
        if self.wide is not None:
            settled += self.wide.periods
        shown = self.shown.copy()
        for name in shown:
            if name in self.sheet.nested and file_format == "parquet":
                shown[name] = self.sheet.nested[name].loc[self.sheet.cells.index].array
            elif name not in settled:
                shown[name] = self._passed_through(name, file_format)
        if self.wide is None:
            return shown.assign(**columns)
        return self.wide.with_results(shown, columns)

    def wide_columns(self, first: str) -> dict[str, Array]:
        """Read the further results that a wide file has beside `first`, for the rows of `table`.

        They are headed as `wide_suffix` has it, such as "Jan 2025-lo-80".
        """
        if self.wide is None:
            return {}
        periods = self.wide.periods
        others = [name for name in self.sheet.cells if name not in (*periods, *self.wide.subtotals)]
        columns = {}
        for header in others:
            suffix = header.removeprefix(periods[0])
            headers = [period + suffix for period in periods]
            if suffix[:1] in (" ", "-") and set(headers) <= set(others):
                name = suffix.strip() if suffix.startswith(" ") else first + suffix
                values = [NumberColumn(self.sheet, name).read(self.decimal) for name in headers]
                columns[name] = np.column_stack(values).ravel()
        return columns

    def _passed_through(self, name: str, file_format: str) -> pd.Series:
        """Give a column that the command did not use its type, where that loses nothing."""
        cells = self.shown[name]
        if cells.dtype.kind != "O":
            return cells
        if self.sheet.delimiter is None:
            return _with_common_type(cells)
        if file_format == "text" and self.decimal == ".":
            return cells
        column = NumberColumn(Sheet("", self.shown), name)
        if column.is_numeric and not column.count_unreadable(self.decimal) and not column.has_codes:
            return _as_integers_if_whole(pd.Series(column.read(self.decimal), cells.index))
        if file_format == "text":
            return cells
        return _as_dates_if_iso(cells)


def _with_common_type(cells: pd.Series) -> pd.Series:
    """The cells of a workbook or a Parquet file have their types already, but for empty ones."""
    cells = cells.mask(is_empty(cells), None)
    if pd.api.types.infer_dtype(cells) == "string":
        return cells
    return cells.convert_dtypes()


def _as_integers_if_whole(values: pd.Series) -> pd.Series:
    is_whole = (values % 1 == 0) & (np.abs(values) < _LARGEST_EXACT_INTEGER)
    if (is_whole | values.isna()).all():
        return values.astype("Int64")
    return values


def _as_dates_if_iso(cells: pd.Series) -> pd.Series:
    texts = [str(cell) for cell in cells.unique() if cell]
    if texts and all(map(_ISO_DATE.fullmatch, texts)):
        with suppress(ValueError):  # Such as 2024-13-45.
            return pd.to_datetime(cells, format="ISO8601")
    return cells


class Files(NamedTuple):
    """What `read_files` found.

    Attributes
    ----------
    reading : Reading
        The options, with what the files settled: the columns of times and of grains, and the order
        of day and month.
    sources : list of InputFile
        The history, if one was given, and then the other file.
    values : list of str
        The columns of numbers to work on: the models, or in a file of sales the candidates for it.
    """

    reading: Reading
    sources: list[InputFile]
    values: list[str]


def read_files(
    reading: Reading,
    history: Path | None,
    other: Path | None,
    extras: Sequence[str] = (),
    *,
    quantiles: Sequence[str] = (),
    are_sales: bool = False,
    sheet_flag: str = "--sheet",
    usual_sheet: str | None = None,
) -> Files:
    """Read a history with actuals, another file, or both.

    `extras` name further columns of numbers in the last file, such as overrides. Those of them
    that are `quantiles` can take the place of models. If the numbers
    `are_sales`, of bottom series, the file need have no totals and has one kind of period.
    `sheet_flag` and `usual_sheet` are those of a `Request`, for the last file.
    """
    has_history = history is not None
    extras = [name for name in extras if name not in reading.known]  # A population may be a limit.
    named = [*reading.named, *extras]
    _require_one_role_each(named)
    time = reading.time or DEFAULT_TIME
    request = Request(reading.keys, time, reading.encoding, reading.sheet, sheet_flag, usual_sheet)
    sheets = _open_sheets(reading, request, history, other)
    sheets = with_shared_spelling(sheets, [*named, *reading.ratios])
    reading, shaped = shape_sheets(sheets, reading, extras, are_sales=are_sales)
    longs = to_long(shaped, reading, extras, has_history=has_history, are_sales=are_sales)
    models, value_columns = choose_value_columns(
        longs, reading, extras, has_history=has_history, needs_models=not quantiles
    )
    reading, all_times = _read_times(longs, reading)

    sources = []
    for part, long, columns, times in zip(shaped, longs, value_columns, all_times, strict=True):
        figure_columns = columns.used if part.wide is None else part.wide.periods
        refuse_merged_figures(part.sheet, figure_columns)
        labels = _row_labels(part, long, times, reading)
        numbers, decimal = columns.read(labels, reading)
        if part is shaped[-1]:
            _check_compact_pivot(long, labels, numbers[[*models, *quantiles][0]], reading)
        table = labels.assign(**numbers)
        sources.append(_input_file(part, table, times, decimal, columns.with_units))

    for sheet in sheets:
        pass_on(sheet.name, sheet.remarks)
    return Files(reading, sources, models)


def _require_one_role_each(named: list[str]) -> None:
    twice = repeated([folded(name) for name in named])
    if twice:
        raise ValueError(f"The column {listed(twice)} is given two roles. Check the options.")


def _open_sheets(
    reading: Reading, request: Request, history: Path | None, other: Path | None
) -> list[Sheet]:
    history_request = request  # A history that is the only file takes --sheet.
    if other is not None or reading.history_sheet:
        history_request = request._replace(
            sheet=reading.history_sheet, sheet_flag="--history-sheet"
        )
    sheets = []
    if history is not None:
        sheets.append(open_sheet(history, history_request))
    if other is not None:
        sheets.append(open_sheet(other, request))
    return sheets


def _read_times(longs: list[Sheet], reading: Reading) -> tuple[Reading, list[dict[str, Dates]]]:
    """Return, for each long sheet, its times and its periods' last days, by column name.

    Before those comes `reading`, with any order of day and month that the dates have shown.
    """
    all_times: list[dict[str, Dates]] = [{} for _ in longs]
    for name in filter(None, (reading.time, reading.end)):
        all_dates = read_dates(longs, name, reading.date_order)
        for times, dates in zip(all_times, all_dates, strict=True):
            times[name] = dates
        reading = replace(reading, date_order=reading.date_order or all_dates[0].order)
    return reading, all_times


def _row_labels(
    part: ShapedSheet, long: Sheet, times: dict[str, Dates], reading: Reading
) -> pd.DataFrame:
    """Return the columns that say what each long row is: its keys, times, grain and origin."""
    rows_per_line = 1 if part.wide is None else len(part.wide.periods)
    line_of_row = np.arange(len(part.sheet.cells)).repeat(rows_per_line)
    labels = part.keys.iloc[line_of_row].reset_index(drop=True)
    labels = labels.assign(**{name: dates.values for name, dates in times.items()})
    if reading.grain is not None:
        labels[reading.grain] = key_texts(long.cells[reading.grain])
    if ORIGIN in long.cells and ORIGIN not in [*labels.columns, *reading.models]:
        labels[ORIGIN] = _read_origins(long, reading.date_order)
    return labels


def _read_origins(sheet: Sheet, date_order: str | None) -> Array | ExtensionArray:
    """Return when each forecast was made: as dates if they are such, and else as labels."""
    with suppress(ValueError):
        return read_dates([sheet], ORIGIN, date_order)[0].values
    return key_texts(sheet.cells[ORIGIN])


def _check_compact_pivot(
    long: Sheet, labels: pd.DataFrame, values: Array, reading: Reading
) -> None:
    """Refuse a pivot table that has several levels in one column. Only its header shows that."""
    for name in reading.keys:
        if folded(name) not in _COMPACT_HEADERS:
            continue
        marks = reading.marker or []
        words = [key for key in labels[name].dropna().unique() if key in marks or is_marker(key)]
        is_total = (labels[name].isna() | labels[name].isin(words)).to_numpy()
        is_first_date = (labels[reading.time] == labels[reading.time].iloc[0]).to_numpy()
        total = np.nansum(values[is_first_date & is_total])
        parts = np.nansum(values[is_first_date & ~is_total])
        remedy = "Give each level a column, as Excel's Report Layout > Show in Tabular Form does."
        if total <= 0 or reading.no_markers:
            text = f"each row counts as a series of its own. Are some subtotals? {remedy}"
            long.remark(text, in_doubt=True)
        elif parts >= COUNTED_TWICE * total:
            raise ValueError(
                f"{long.name}: on the first date, the parts sum to {parts / total:.1f} times their "
                f"total. A compact pivot table mixes its levels in one column. {remedy}"
            )


def _input_file(
    part: ShapedSheet,
    table: pd.DataFrame,
    times: dict[str, Dates],
    decimal: str,
    with_units: list[str],
) -> InputFile:
    """Put beside the clean `table` what is needed to check the file, and to write it back."""
    shown = part.sheet.cells.assign(**part.keys).reset_index(drop=True)
    unchecked = []
    if part.n_undated_totals:
        unchecked.append(f"{counted(part.n_undated_totals, 'total')} with no date")
    unchecked += [f"the column {name!r}, which has units" for name in with_units]
    if part.wide is None:
        shown = shown.assign(**{name: dates.shown for name, dates in times.items()})
        return InputFile(part.sheet, table, shown, None, decimal, unchecked)
    wide = part.wide.with_subtotals_placed(part.sheet, decimal)
    unchecked += [f"the column {name!r}" for name, periods in wide.subtotals.items() if not periods]
    if wide.has_open_sums:
        unchecked.append("sums along time, among periods that are only labels")
        text = "its periods are labels of several kinds, so sums along time stay open."
        part.sheet.remark(text, in_doubt=True)
    return InputFile(part.sheet, table, shown, wide, decimal, unchecked)
