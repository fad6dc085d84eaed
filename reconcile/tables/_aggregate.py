"""From bottom series to all series at all orders."""

from collections.abc import Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._messages import listed, warn
from reconcile._typing import AnyFrame, Frame, Names
from reconcile.hierarchy import (
    NULL,
    CrossSectionalHierarchy,
    TemporalHierarchy,
    find_nodes,
    hierarchy_from_parts,
    upper_first,
)
from reconcile.linalg import Array, Mask, Sparse, require_memory
from reconcile.tables._dates import dates_like, shown
from reconcile.tables._forms import as_frame, as_list, in_form_of, numbers
from reconcile.tables._grains import Grain
from reconcile.tables._layout import Layout, single_series
from reconcile.tables._rows import Rows
from reconcile.tables._series import without_markers
from reconcile.tables._time_sums import TimeSums, every_date, in_cycles, in_grains


def aggregate(
    table: Frame,
    *,
    structure: str | CrossSectionalHierarchy | None,
    time: str = "ds",
    target: Any = "y",
    period: int | None = None,
    orders: Iterable[int] | None = None,
    aggregation: str = "sum",
    drop_duplicates: bool = False,
    id: str | None = "unique_id",
    order: str = "order",
    grains: Names | None = None,
    grain: str = "grain",
    fill: bool = False,
    markers: Names | None = None,
) -> Any:
    """Sum a long table of bottom series up to all series, and at all orders, ready to forecast.

    A series counts as zero on dates where it has no row, and a null makes its sums null. Keys
    are null where they are summed over. With a period, the history is taken to end with a whole
    cycle: a leading part-cycle is dropped, with a warning. A coarse row has its first date.

    Parameters
    ----------
    table : pandas or polars frame
    structure : str, CrossSectionalHierarchy or None
        A formula over the key columns; a hierarchy whose bottom series are named in the column
        `id`; or None for a single series.
    time : str
    target : str or list of str
        The columns to sum.
    period, orders, aggregation
        As in `TemporalHierarchy`.
    drop_duplicates : bool
        As in `CrossSectionalHierarchy.from_keys`.
    id : str or None
        The name of a new column with each series' name in that hierarchy.
    order : str
        The name of a new column with each row's order, if there is a period.
    grains : list of str, optional
        Kinds of calendar period, such as `["day", "week", "month"]`, in place of a period. Only
        whole periods are written. A "week" begins on Monday.
    grain : str
        The name of a new column with each row's grain.
    fill : bool
        Write zeros for the dates on which a bottom series has no row, from its first row on.
    markers : str or list of str, optional
        Keys that mark a row as a total, to be left out. By default All, Total and such, if their
        values are the sums of the others.

    Examples
    --------
    >>> sales = pd.DataFrame({"shop": ["A", "B"], "ds": 1, "y": [4, 5]})
    >>> aggregate(sales, structure="shop")
      unique_id  shop  ds    y
    0     total  <NA>   1  9.0
    1    shop=A     A   1  4.0
    2    shop=B     B   1  5.0
    """
    if not isinstance(structure, str | CrossSectionalHierarchy | None):
        raise TypeError(
            "structure must be a formula or a CrossSectionalHierarchy; time goes in period=."
        )
    if isinstance(target, Mapping) and set(target.values()) != {"sum"}:
        raise ValueError(
            f"aggregate only sums across series, so it cannot honour target={target!r}. List the "
            "columns to sum."
        )
    frame, targets = as_frame(table), as_list(target)
    if period is None and orders is not None:
        orders = list(orders)
        period = int(np.lcm.reduce(orders))
    if period is not None and grains is not None:
        raise ValueError("Pass period= for fixed cycles, or grains= for a calendar, but not both.")
    if period is None and aggregation != "sum":
        raise ValueError(
            f"aggregation={aggregation!r} is for fixed cycles along time, with period=. All else "
            "is summed."
        )
    layout = (
        Layout([], time)
        if structure is None
        else Layout.of(structure, frame.columns, id or "unique_id", time=time, markers=markers)
    )
    kind = order if period is not None else grain if grains is not None else None
    if clash := [
        name
        for name in (None if layout.given else id, kind)
        if name in {*layout.keys, time, *targets}
    ]:
        raise ValueError(
            f"The new column {listed(clash)} would replace one in use. Rename it with id=, order= "
            "or grain=."
        )
    rows = _without_totals(layout, layout.read(frame), numbers(frame, targets[0], "target="))
    series = _series(layout, rows, drop_duplicates)
    grid = layout.grid(rows, series, None, is_history=True)
    has_row = ~np.isnan(grid.wide(np.ones(len(frame))))[:, series.bottom]

    finest = (
        None
        if grains is None
        else min(map(Grain.of, as_list(grains)), key=lambda one: one.length, default=None)
    )
    dates, given = every_date(rows.time.values, finest, is_needed=fill or kind is not None)
    is_active = np.zeros((len(dates), series.n_bottom), dtype=bool)
    is_active[given] = has_row
    if fill:
        is_active = np.logical_or.accumulate(is_active)
    else:
        _warn_of_gaps(is_active, series, dates)
    if period is not None:
        sums = in_cycles(dates, TemporalHierarchy(period, orders, aggregation=aggregation))
    else:
        sums = TimeSums.none(dates) if grains is None else in_grains(dates, as_list(grains))
    require_memory(
        4 * len(sums.dates) * series.n_nodes,
        f"{series.n_nodes:,} series on {len(sums.dates):,} dates",
        "Check the dates.",
    )

    def summed(bottom: Array, matrix: Sparse) -> Array:
        return series.constraints.complete(np.ascontiguousarray((matrix @ bottom).T))

    # In a cycle, a date that no series has is a gap in the data, rather than a day with no sale.
    is_gap: Mask = ~is_active.any(axis=1) & (period is not None)
    has_sum = summed(is_active.astype(float), sums.covers) != 0
    node, step = np.nonzero(has_sum & ~is_gap[sums.first])
    columns = {name: values[node] for name, values in _labels(frame, series, id).items()}
    columns[time] = _date_column(frame.get_column(time), rows, dates[given], sums.dates, step)
    if kind is not None:
        columns[kind] = sums.kinds[step]
    for name in targets:
        values = np.zeros(is_active.shape)
        values[given] = np.where(
            has_row, grid.wide(numbers(frame, name, "target="))[:, series.bottom], 0.0
        )
        values[is_gap] = np.nan
        columns[name] = summed(values, sums.matrix)[node, step]
    result = _new_table(frame, columns)
    return result if isinstance(result, pd.DataFrame) else in_form_of(table, nw.from_native(result))


def _without_totals(layout: Layout, rows: Rows, values: Array) -> Rows:
    """Drop rows that are marked as totals, which would otherwise count twice."""
    if layout.levels is None:
        return rows
    cleaned = layout.cleaned(rows).keys.codes
    is_blank = (without_markers(rows.keys, []).codes == NULL).any()
    is_total = (cleaned != rows.keys.codes).any(axis=0)
    if not is_total.any() or is_total.all() or (is_blank and layout.markers is None):
        return rows
    names = listed(rows.keys.take(is_total).to_names())
    if layout.markers is None:
        sizes = np.bincount(rows.series, np.nan_to_num(values))
        top = cleaned == NULL
        coarsest = (top == top[:, [top.sum(axis=0).argmax()]]).all(axis=0)
        if not np.isclose(sizes[coarsest].sum(), sizes[~is_total].sum(), rtol=0.05, atol=0):
            warn(
                f"{names} look like totals, but are not the sum of the others, so they count as "
                "series. Settle it with markers=."
            )
            return rows
        warn(
            f"{names} are totals of the other rows, so they are left out. Name such keys in "
            "markers=."
        )
    return rows.take(np.flatnonzero(~is_total[rows.series]))


def _warn_of_gaps(is_active: Array, series: CrossSectionalHierarchy, dates: pd.Index) -> None:
    is_inside = (
        np.logical_or.accumulate(is_active) & np.logical_or.accumulate(is_active[::-1])[::-1]
    )
    if (gaps := is_inside & ~is_active).any():
        names = series.labels.listed(series.bottom[gaps.any(axis=0)])
        warn(
            f"{names} have no row on some dates, such as "
            f"{shown(dates[gaps.any(axis=1).argmax()])}, so a model would skip those. If nothing "
            "was sold then, pass fill=True."
        )


def _date_column(
    given: nw.Series[Any], rows: Rows, own: pd.Index, wanted: pd.Index, step: Array
) -> Any:
    """Spell dates as the table does, where it has them all."""
    if (at := own.get_indexer(wanted)).min() < 0:
        return dates_like(given, wanted)[step]
    row_of_date = np.empty(len(own), dtype=np.intp)
    row_of_date[rows.time.codes] = rows.position
    return given[row_of_date[at[step]]]


def _series(layout: Layout, rows: Rows, drop_duplicates: bool) -> CrossSectionalHierarchy:
    if not layout.keys:
        return single_series()
    series = layout.given
    if layout.levels is not None:
        sums, keys, levels = find_nodes(rows.keys, layout.levels, drop_duplicates)
        series = hierarchy_from_parts(upper_first(sums), None, levels, keys)
    assert isinstance(series, CrossSectionalHierarchy)
    if (is_upper := ~np.isin(layout.series_nodes(rows, series), series.bottom)).any():
        names = listed(rows.keys.take(is_upper).to_names())
        raise ValueError(
            f"The table must hold bottom series only, but {names} are sums. Drop their rows."
        )
    return series


def _labels(frame: AnyFrame, series: CrossSectionalHierarchy, id: str | None) -> dict[str, Any]:
    """Return the columns that describe each node, with keys of their own type."""
    backend, keys = frame.implementation, series.labels.keys
    labels = {} if id is None else {id: nw.new_series(id, list(series.names), backend=backend)}
    if keys is None or not set(keys.columns) <= set(frame.columns):
        return labels
    if backend.is_pandas():
        return labels | keys.to_columns()
    for name, values, codes in zip(keys.columns, keys.values, keys.codes, strict=True):
        items = values.tolist()
        own = [None if code == NULL else items[code] for code in codes]
        labels[name] = nw.new_series(name, own, frame.schema[name], backend=backend)
    return labels


def _new_table(like: Any, columns: dict[str, Any]) -> Any:
    if not like.implementation.is_pandas():
        return nw.from_dict(columns, backend=like.implementation).to_native()
    return pd.DataFrame(
        {
            name: values.to_native().array if isinstance(values, nw.Series) else values
            for name, values in columns.items()
        }
    )
