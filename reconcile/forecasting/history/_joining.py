"""Adds a later table's rows to a history, as if one table had held them all."""

from dataclasses import replace

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._engine import warn_of_replaced_series
from reconcile._messages import counted, listed, setting, shown, warn
from reconcile._reading import (
    BottomSeries,
    as_frame,
    find_bottom_series,
    hierarchy_above,
    numbers_of,
    recoded_as,
)
from reconcile._reading.time import history_dates
from reconcile._typing import Frame
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting.history._reading import (
    NO_CATEGORY,
    at_every_node,
    labels_like,
    read_categories,
    read_numbers,
    without_blank_end,
)
from reconcile.forecasting.history._sales import Sales
from reconcile.hierarchy import CrossSectionalHierarchy, KeyCodes
from reconcile.linalg import Array


def with_new_rows(sales: Sales, table: Frame, options: ForecastOptions) -> Sales:
    """Read a table with the history's schema. Its rows replace any of the same series and date."""
    frame = as_frame(table)
    actuals = numbers_of(frame, options.target, setting("target"))
    lacking = [name for name in sales.regressors if name not in frame.columns]
    if lacking:
        raise ValueError(
            f"The new rows have no column {listed(lacking)}, which the fit took from the history "
            "as a regressor. Add it to the new rows, or fit again on a history without it."
        )
    schema, rows = sales.schema.settle(frame, actuals, is_history=True)
    added = find_bottom_series(schema, rows, actuals, target=options.target)
    series = _with_new_series(sales, added)

    added.rows.times.date.require_dates()
    added_dates = sales.like_dates(added.rows.times.date.values)
    _require_same_kind(added_dates, sales.dates)
    given = sales.dates[sales.has_row.any(axis=1)].union(added_dates)
    assert options.freq is not None
    dates, frequency = history_dates(given, options.freq, may_be_sparse=options.absent != "auto")

    old_cells = np.ix_(dates.get_indexer(sales.dates), places_among(sales.series, series))
    added_cells = np.ix_(dates.get_indexer(added_dates), places_among(added.hierarchy, series))
    in_order = np.arange(len(added_dates))
    has_added_row = added.has_row(in_order, len(added_dates))
    shape = (len(dates), series.n_bottom)

    def joined(old: Array, column: Array) -> Array:
        values = np.full(shape, np.nan)
        values[old_cells] = old
        new = added.wide(column, in_order, len(added_dates), np.nan)
        values[added_cells] = np.where(has_added_row, new, values[added_cells])
        return values

    bottom = joined(sales.bottom, actuals)
    _warn_of_erased_values(sales, options.target, sales.bottom, bottom[old_cells])
    if series is not sales.series:
        known, later = (_bottom_keys(part) for part in (sales.series, added.hierarchy))
        warn_of_replaced_series(known, sales.has_row[-1], later)
    has_row = np.zeros(shape, dtype=bool)
    has_row[old_cells] = sales.has_row
    has_row[added_cells] |= has_added_row
    regressors = {}
    category_values = dict(sales.category_values)
    for name, by_node in sales.regressors.items():
        if name in category_values:
            column, category_values[name] = read_categories(frame, name, category_values[name])
        else:
            column = read_numbers(frame, name, "regressors=")
        by_series = joined(by_node[:, sales.series.bottom], column)
        values = np.stack([sales.bottom_regressor(name), by_series[old_cells]])
        if NO_CATEGORY in category_values.get(name, ()):
            values[values == category_values[name].index(NO_CATEGORY)] = np.nan
        _warn_of_erased_values(sales, name, *values)
        regressors[name] = at_every_node(series, by_series, are_codes=name in category_values)
    form = sales.form
    if series is not sales.series:
        form = form._replace(labels=labels_like(nw.from_native(form.labels), schema, series))
    all_sales = Sales(
        schema, series, frequency, dates, bottom, has_row, regressors, form, category_values
    )
    return without_blank_end(all_sales, options.target)


def only_series_of(history: Sales, sales: Sales) -> Sales:
    """Return `sales` without the series that a `history` lacks."""
    if sales.series is history.series:
        return sales
    places = places_among(history.series, sales.series)
    regressors = {}
    for name, by_node in sales.regressors.items():
        by_series = by_node[:, sales.series.bottom[places]]
        are_codes = name in sales.category_values
        regressors[name] = at_every_node(history.series, by_series, are_codes=are_codes)
    return replace(
        history,
        dates=sales.dates,
        bottom=sales.bottom[:, places],
        has_row=sales.has_row[:, places],
        regressors=regressors,
        category_values=sales.category_values,
    )


def places_among(some: CrossSectionalHierarchy, series: CrossSectionalHierarchy) -> Array:
    """Return the place of each bottom series of `some` among those of `series`, or −1."""
    if some is series:
        return np.arange(series.n_bottom)
    bottom_names = pd.Index(series.labels.index[series.bottom])
    return bottom_names.get_indexer(some.labels.index[some.bottom])


def _with_new_series(sales: Sales, added: BottomSeries) -> CrossSectionalHierarchy:
    """Return the hierarchy of both tables' series. That is the history's own if none is new."""
    old = sales.series
    is_new = places_among(added.hierarchy, old) < 0
    if not is_new.any():
        return old
    assert sales.schema.levels is not None
    old_keys = _bottom_keys(old)
    new_keys = recoded_as(_bottom_keys(added.hierarchy).take(is_new), old_keys)
    codes = np.hstack([old_keys.codes, new_keys.codes])
    series = hierarchy_above(new_keys._replace(codes=codes), sales.schema.levels)
    for part in (added.hierarchy, old):
        sums = part.bottom[places_among(part, series) < 0]
        if len(sums):
            raise ValueError(
                f"The table must hold bottom series only, but {listed(part.labels.index[sums])} "
                "are sums of others. Pass the rows of their parts."
            )
    return series


def _bottom_keys(series: CrossSectionalHierarchy) -> KeyCodes:
    assert series.labels.keys is not None
    return series.labels.keys.take(series.bottom)


def _warn_of_erased_values(sales: Sales, column: str, before: Array, after: Array) -> None:
    """Compare the history's own cells, `before` and `after` the new rows have replaced some."""
    is_erased = np.isnan(after) & ~np.isnan(before)
    if is_erased.any():
        names = sales.bottom_names(is_erased.any(axis=0))
        count = int(is_erased.sum())
        text = (
            f"Nulls in the new rows erase {counted(count, 'known value')} of {column!r}, for "
            f"{listed(names)}, from {shown(sales.dates[is_erased.any(axis=1).argmax()])}. To keep "
            "those, fill in the nulls or drop their rows."
        )
        warn(UnreliableWarning(text, kind="erased_values", subject=names, column=column))


def _require_same_kind(added: pd.Index, dates: pd.Index) -> None:
    try:
        added[0] - dates[0]
    except TypeError:
        raise ValueError(
            f"The date {shown(added[0])!r} is not of the kind that fit saw, such as "
            f"{shown(dates[0])!r}. Convert the column, and mind its time zone."
        ) from None
