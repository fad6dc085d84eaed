"""Reads a long table of sales and its regressors. Nothing after this sees the table.

A regressor is an array of shape (periods, nodes). A boolean counts as 0 or 1. A category has
codes at the bottom series, which index the list of its values, and NaN at the sums.
"""

from collections.abc import Collection
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._messages import RecordedAssumption, advice, counted, listed, setting, shown, warn
from reconcile._reading import (
    BottomSeries,
    Schema,
    as_frame,
    as_list,
    column_of,
    find_bottom_series,
    is_lazy,
    label_columns,
    new_table,
    numbers_of,
    numeric_columns,
)
from reconcile._reading.time import Frequency, as_timestamps, history_dates, infer_freq
from reconcile._typing import AnyFrame, Frame
from reconcile.exceptions import FallbackWarning
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting.history._sales import Sales, TableForm
from reconcile.forecasting.models._choice import takes_regressors
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, reciprocal

NO_CATEGORY = "(none)"  # A null among text is a value, as in a column that names holidays.
_SAMPLED_CELLS = 1000


def possible_regressors(table: Frame, frame: AnyFrame, leaving_out: Collection[str]) -> list[str]:
    """Return the columns of numbers, booleans and categories, in the table's order."""
    numeric = numeric_columns(table, frame, leaving_out)
    names = table.columns if isinstance(table, pd.DataFrame) else frame.columns
    return [
        name
        for name in names
        if name in numeric
        or (name not in leaving_out and _kind_of(frame.get_column(name)) != "other")
    ]


def is_category(frame: AnyFrame, name: str) -> bool:
    return _kind_of(column_of(frame, name, "regressors=")) == "category"


def read_numbers(frame: AnyFrame, name: str, purpose: str) -> Array:
    """Read a column of numbers or booleans as floats."""
    column = column_of(frame, name, purpose)
    if _kind_of(column) == "boolean":
        return _as_objects(column).astype("boolean").to_numpy(float, na_value=np.nan)
    return numbers_of(frame, name, purpose)


def read_categories(frame: AnyFrame, name: str, known: list[str]) -> tuple[Array, list[str]]:
    """Return each row's code, and the values that they index: the `known` ones, then any new."""
    codes, distinct = pd.factorize(_as_objects(column_of(frame, name, "regressors=")))
    found = [_as_text(value) for value in distinct]
    if (codes < 0).any():
        found.append(NO_CATEGORY)
    values = list(dict.fromkeys(known + found))
    return pd.Index(values).get_indexer(found)[codes].astype(float), values


def at_every_node(series: CrossSectionalHierarchy, bottom: Array, *, are_codes: bool) -> Array:
    """Turn a regressor of shape (periods, bottom series) into (periods, nodes)."""
    if not are_codes:
        return node_means(series, bottom)
    codes = np.full((len(bottom), series.n_nodes), np.nan)
    codes[:, series.bottom] = bottom
    return codes


def node_means(series: CrossSectionalHierarchy, bottom: Array) -> Array:
    """Turn shape (periods, bottom series) into (periods, nodes): each sum takes its parts' mean."""
    totals = series.constraints.complete(np.nan_to_num(bottom).T).T
    counts = series.constraints.complete(1.0 - np.isnan(bottom).T).T
    return np.where(counts != 0, totals * reciprocal(counts), np.nan)


def never_changes(bottom: Array) -> bool:
    """Tell whether each column of shape (periods, series) holds one value, apart from gaps."""
    return not (np.fmin.reduce(bottom) < np.fmax.reduce(bottom)).any()


def is_flag(bottom: Array) -> bool:
    """Tell whether a regressor has only zeros and ones, apart from gaps."""
    return bool(((bottom == 0) | (bottom == 1) | np.isnan(bottom)).all())


def with_known_gaps_filled(bottom: Array, has_row: Array, blank: float | None) -> Array:
    """Fill those gaps of shape (periods, bottom series) whose meaning is plain.

    Where all series agree on every date, as about holidays, an absent row has the others' value.
    From a series' first row on, any other gap is `blank`, such as "no promotion", if there is one.
    """
    is_gap = np.isnan(bottom)
    if never_changes(bottom.T) and not never_changes(bottom):
        shared = np.fmax.reduce(bottom, axis=1, keepdims=True)
        bottom = np.where(is_gap & (~has_row | (blank is None)), shared, bottom)
    if blank is None:
        return bottom
    return np.where(np.isnan(bottom) & np.logical_or.accumulate(has_row), blank, bottom)


def without_gaps(values: Array) -> Array:
    """Give each gap the value before it, or at the start the first value."""
    return pd.DataFrame(values).ffill().bfill().fillna(0.0).to_numpy()


def _kind_of(column: nw.Series) -> str:
    """Return "boolean", "category", or "other" for numbers, dates and the like."""
    if column.dtype == nw.Boolean:
        return "boolean"
    if column.dtype in (nw.Categorical, nw.Enum):
        return "category"
    if column.dtype not in (nw.String, nw.Object):
        return "other"
    held = pd.api.types.infer_dtype(column.drop_nulls().head(_SAMPLED_CELLS).to_list())
    return {"boolean": "boolean", "string": "category"}.get(held, "other")


def _as_objects(column: nw.Series) -> pd.Series:
    if column.implementation.is_pandas():
        return column.to_native().astype(object)
    return pd.Series(column.to_list(), dtype=object)


def _as_text(value: object) -> str:
    """Spell a category the same, whether a table holds it as 1, 1.0 or "1"."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def read_sales(table: Frame, schema: Schema, options: ForecastOptions) -> Sales:
    """Settle a table's keys, totals, dates and regressors, and put its numbers in arrays."""
    frame = as_frame(table)
    _require_free_names(schema, options)
    actuals = numbers_of(frame, options.target, setting("target"))
    schema, rows = schema.settle(frame, actuals, is_history=True)
    bottom = find_bottom_series(schema, rows, actuals, target=options.target)
    series = bottom.hierarchy
    dates, frequency, period_of_date = _read_dates(bottom, options)
    has_row = bottom.has_row(period_of_date, len(dates))
    values = bottom.wide(actuals, period_of_date, len(dates), np.nan)

    regressors = {}
    category_values = {}
    for name in _regressor_names(table, frame, schema, options, len(dates)):
        if is_category(frame, name):
            column, category_values[name] = read_categories(frame, name, [])
        else:
            column = read_numbers(frame, name, "regressors=")
        by_series = bottom.wide(column, period_of_date, len(dates), np.nan)
        regressors[name] = at_every_node(series, by_series, are_codes=name in category_values)
    # A copy, since a view would keep the whole column alive.
    time = frame.select(nw.col(schema.time))[[0]]
    form = TableForm(labels_like(frame, schema, series), time.to_native(), is_lazy(table))
    sales = Sales(
        schema, series, frequency, dates, values, has_row, regressors, form, category_values
    )
    lacks_rows = ~has_row.any(axis=0)
    if lacks_rows.any():
        raise ValueError(
            f"The table has no rows for {listed(sales.bottom_names(lacks_rows))}. Add them, or "
            "drop them from the hierarchy."
        )
    return without_blank_end(sales, options.target)


def _require_free_names(schema: Schema, options: ForecastOptions) -> None:
    """Refuse a key or a time column that has the name of one of the result's own."""
    ours = {"base", FORECAST, *(end for interval in options.intervals for end in interval.ends)}
    if options.grain_labels:
        ours.add("grain")
    clashes = sorted(ours & {*schema.keys, schema.time})
    if clashes:
        raise ValueError(
            f"The forecaster needs the column {listed(clashes)} for itself. Rename yours."
        )


def _read_dates(
    bottom: BottomSeries, options: ForecastOptions
) -> tuple[pd.Index, Frequency, Array]:
    """Return every date of the history, its frequency, and where the table's dates are."""
    column = bottom.rows.times.date
    column.require_dates()
    freq = options.freq
    may_be_sparse = options.absent != "auto"
    if freq is None:
        freq = infer_freq(as_timestamps(column.values), may_be_sparse=may_be_sparse)
        if isinstance(freq, str):
            text = f"The dates have the frequency {freq!r}."
            text += advice(" ", setting("freq"), " names another.")
            warn(RecordedAssumption(text, kind="step", override="freq", freq=freq))
    given = as_timestamps(column.values, must_be_dates=isinstance(freq, str))
    dates, frequency = history_dates(given, freq, may_be_sparse=may_be_sparse)
    return dates, frequency, dates.get_indexer(given)


def _regressor_names(
    table: Frame, frame: AnyFrame, schema: Schema, options: ForecastOptions, n_periods: int
) -> list[str]:
    """Return the columns that are regressors, if some model takes any."""
    taken = (*schema.keys, schema.time, options.target)
    if options.finds_regressors:
        names = possible_regressors(table, frame, leaving_out=taken)
        unusable = [name for name in frame.columns if name not in (*taken, *names)]
        if unusable and takes_regressors(options.forecaster, n_periods):
            text = (
                f"{listed(unusable)} are ignored, since a regressor must hold numbers, booleans or "
                "text. To use a date or a duration, convert it to a number, such as of days."
            )
            warn(
                RecordedAssumption(
                    text, kind="regressors_ignored", subject=unusable, override="regressors"
                )
            )
    else:
        names = as_list(options.regressors)
        for name in names:
            if name in taken:
                raise ValueError(f"regressors= names {name!r}, which has another role. Drop it.")
            if not is_category(frame, name):
                read_numbers(frame, name, "regressors=")
    if not names:
        return []
    if takes_regressors(options.forecaster, n_periods):
        text = f"{listed(names)} are regressors."
        warn(RecordedAssumption(text, kind="regressors", subject=names, override="regressors"))
        return names
    category = RecordedAssumption if options.finds_regressors else FallbackWarning
    text = f"No model takes regressors, so {listed(names)} are ignored."
    warn(category(text, kind="regressors_ignored", subject=names, override="regressors"))
    return []


def labels_like(frame: AnyFrame, schema: Schema, series: CrossSectionalHierarchy) -> Any:
    """Return a native frame of the kind of `frame`, with each node's keys or its name."""
    if schema.levels is None:
        name = schema.keys[0] if schema.keys else "unique_id"
        columns = {name: label_columns(frame, series, name)[name]}
    else:
        columns = label_columns(frame, series, None)
    return new_table(frame, columns).to_native()


def without_blank_end(sales: Sales, target: str) -> Sales:
    """Drop the last periods if no series has a value there, as in a sheet for next year."""
    filled_periods = np.flatnonzero(~np.isnan(sales.bottom).all(axis=1))
    if not len(filled_periods):
        remedy = advice(" Name the sales in ", setting("target"), ".")
        raise ValueError(f"Column {target!r} has no value." + remedy)
    n_periods = filled_periods[-1] + 1
    if n_periods == len(sales.dates):
        return sales
    text = (
        f"The history ends at {shown(sales.dates[n_periods - 1])}, as no series has a value in "
        f"the {counted(len(sales.dates) - n_periods, 'period')} after that."
    )
    warn(RecordedAssumption(text, kind="blank_end", subject=target, override="target"))
    return sales.until(n_periods)
