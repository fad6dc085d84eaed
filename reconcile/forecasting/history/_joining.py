"""Adds a later table's rows to a history, as if one table had held them all."""

from dataclasses import replace

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._messages import listed
from reconcile._schema import (
    BottomSeries,
    as_frame,
    find_bottom_series,
    hierarchy_above,
    numbers_of,
    recoded_as,
)
from reconcile._time import history_dates, shown
from reconcile._typing import Frame
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting.history._overwritten import (
    warn_of_erased_values,
    warn_of_lost_regressor,
    warn_of_replaced_series,
    warn_of_shrunken_dates,
)
from reconcile.forecasting.history._reading import labels_like, without_blank_end
from reconcile.forecasting.history._regressors import (
    at_every_node,
    read_categories,
    read_numbers,
)
from reconcile.forecasting.history._sales import Sales
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array


def with_new_rows(sales: Sales, table: Frame, options: ForecastOptions) -> Sales:
    """Read a table with the history's schema. Its rows replace any of the same series and date."""
    frame = as_frame(table)
    actuals = numbers_of(frame, options.target, "target=")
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
    warn_of_erased_values(sales, bottom[old_cells], options.target)
    warn_of_shrunken_dates(sales, bottom[old_cells])
    if series is not sales.series:
        is_new = places_among(added.hierarchy, sales.series) < 0
        is_absent = places_among(sales.series, added.hierarchy) < 0
        warn_of_replaced_series(sales, added.hierarchy, is_new, is_absent)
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
        warn_of_lost_regressor(sales, name, by_series[old_cells], category_values.get(name))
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
    old_keys = old.labels.keys
    added_keys = added.hierarchy.labels.keys
    assert old_keys is not None and added_keys is not None and sales.schema.levels is not None
    new_keys = recoded_as(added_keys.take(added.hierarchy.bottom[is_new]), old_keys)
    codes = np.hstack([old_keys.codes[:, old.bottom], new_keys.codes])
    series = hierarchy_above(new_keys._replace(codes=codes), sales.schema.levels)
    for part in (added.hierarchy, old):
        sums = part.bottom[places_among(part, series) < 0]
        if len(sums):
            raise ValueError(
                f"The table must hold bottom series only, but {listed(part.labels.index[sums])} "
                "are sums of others. Pass the rows of their parts."
            )
    return series


def _require_same_kind(added: pd.Index, dates: pd.Index) -> None:
    try:
        added[0] - dates[0]
    except TypeError:
        raise ValueError(
            f"The date {shown(added[0])!r} is not of the kind that fit saw, such as "
            f"{shown(dates[0])!r}. Convert the column, and mind its time zone."
        ) from None
