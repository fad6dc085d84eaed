"""From bottom series to all series, at all orders or grains."""

from collections.abc import Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._messages import counted, listed, setting, shown, warn
from reconcile._reading import (
    BottomSeries,
    Rows,
    as_frame,
    as_list,
    find_bottom_series,
    history_schema,
    in_form_of,
    label_columns,
    new_table,
    numbers_of,
)
from reconcile._reading.time import (
    TimeSums,
    distinct_grains,
    every_date,
    sums_in_cycles,
    sums_in_grains,
    write_like,
)
from reconcile._typing import Frame, Names
from reconcile.exceptions import AssumptionWarning
from reconcile.hierarchy import CrossSectionalHierarchy, TemporalHierarchy
from reconcile.linalg import Array, Mask, Sparse, require_memory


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
    """Add the rows of all sums to a long table of bottom series, so that each can be forecast.

    In the row of a sum, the keys that it sums over are null. A series counts as zero on dates where
    it has no row, but a null value makes its sums null.

    With `period` or `grains`, the result also has sums along time. The row of a longer period has
    that period's first date. With `period`, the history is taken to end with a whole cycle, and an
    incomplete cycle at its start is dropped, with a warning.

    Parameters
    ----------
    table : pandas or polars frame
        A row for each bottom series and date.
    structure : str, CrossSectionalHierarchy or None
        What adds up. In a formula over the key columns, such as "region/shop * product", `/` nests
        and `*` crosses. With a hierarchy, the column `id` names the bottom series. None means that
        the table holds a single series.
    time : str
        The column of dates or period numbers.
    target : str or list of str
        The columns to sum.
    period, orders, aggregation
        Fixed cycles along time, such as years of 12 months, as in `TemporalHierarchy`.
    drop_duplicates : bool
        If True, keep only the finest of the series that sum the same bottom series.
    id : str or None
        The name of a new column with each series' name, such as "shop=A".
    order : str
        With `period`, the name of a new column with the number of finest periods in each row.
    grains : list of str, optional
        Kinds of calendar period, such as `["day", "week", "month"]`, in place of a period. Only
        whole periods are written. A "week" begins on Monday.
    grain : str
        The name of a new column with each row's grain.
    fill : bool
        Write zeros for the dates on which a bottom series has no row, from its first row on.
        Without them, a model would skip those dates.
    markers : str or list of str, optional
        Keys that mark a row as a total, to be left out. By default All, Total, NSW Total and such,
        if their values are the sums of the others. With `[]`, no key does.

    Returns
    -------
    frame
        A long table of the same kind, with the rows of all series.

    Examples
    --------
    >>> sales = pd.DataFrame({"shop": ["A", "B"], "ds": 1, "y": [4, 5]})
    >>> aggregate(sales, structure="shop")
      unique_id  shop  ds    y
    0     total  <NA>   1  9.0
    1    shop=A     A   1  4.0
    2    shop=B     B   1  5.0
    """
    frame = as_frame(table)
    targets = _read_targets(target)
    temporal = _read_cycle(period, orders, aggregation, grains)
    kind_column = None
    if temporal is not None:
        kind_column = order
    elif grains is not None:
        kind_column = grain
    schema = history_schema(structure, frame.columns, time, id or "unique_id", markers)
    new_columns = [kind_column] if schema.given else [id, kind_column]
    _require_new_names(new_columns, [*schema.keys, time, *targets])

    amounts = numbers_of(frame, targets[0], setting("target"))
    schema, rows = schema.settle(frame, amounts, is_history=True)
    has_marked_totals = bool(schema.totals.words or schema.totals.markers)
    bottom = find_bottom_series(
        schema, rows, amounts, drop_duplicates=drop_duplicates, allows_totals=has_marked_totals
    )
    series = bottom.hierarchy
    dates, period_of_date = _dates_to_sum(bottom.rows, grains, fill or kind_column is not None)
    is_active = bottom.has_row(period_of_date, len(dates))
    if grains is not None and not fill:
        _warn_of_void(dates[~is_active.any(axis=1)])
    if fill:
        is_active = np.logical_or.accumulate(is_active)
    sums = _sums_along_time(dates, temporal, grains)
    what = f"{series.n_nodes:,} series on {len(sums.dates):,} dates"
    require_memory(4 * len(sums.dates) * series.n_nodes, what, "Check the dates.")

    # In a cycle, a date that no series has is a gap in the data, rather than a day with no sale.
    is_gap: Mask = ~is_active.any(axis=1) & (temporal is not None)
    has_parts = _summed(series, is_active.astype(float), sums.covers) != 0
    node, step = np.nonzero(has_parts & ~is_gap[sums.first_dates])
    columns = {name: values[node] for name, values in label_columns(frame, series, id).items()}
    given_dates = dates[period_of_date]
    columns[time] = _date_column(frame.get_column(time), bottom, given_dates, sums.dates)[step]
    if kind_column is not None:
        columns[kind_column] = sums.kinds[step]
    for name in targets:
        values = bottom.wide(
            numbers_of(frame, name, setting("target")), period_of_date, len(dates), 0.0
        )
        values[is_gap] = np.nan
        columns[name] = _summed(series, values, sums.matrix)[node, step]
    return in_form_of(table, new_table(frame, columns))


def _warn_of_void(dates: pd.Index) -> None:
    if len(dates):
        text = (
            f"No series has a row on {counted(len(dates), 'date')}, such as {shown(dates[0])}, so "
            "longer periods count those as zeros. If nothing was sold then, pass fill=True."
        )
        warn(AssumptionWarning(text, kind="void", override="fill"))


def _read_targets(target: Names | Mapping[str, str]) -> list[str]:
    if isinstance(target, Mapping) and set(target.values()) != {"sum"}:
        raise ValueError(
            f"aggregate only sums across series, so it cannot honour target={target!r}. List the "
            "columns to sum."
        )
    return as_list(target)


def _read_cycle(
    period: int | None, orders: Iterable[int] | None, aggregation: str, grains: Names | None
) -> TemporalHierarchy | None:
    """Return the fixed cycle that the arguments ask for, if any."""
    if period is None and orders is not None:
        orders = list(orders)
        period = int(np.lcm.reduce(orders))
    if period is None:
        if aggregation != "sum":
            raise ValueError(
                f"aggregation={aggregation!r} is for fixed cycles along time, with period=. All "
                "else is summed."
            )
        return None
    if grains is not None:
        raise ValueError("Pass period= for fixed cycles, or grains= for a calendar, but not both.")
    return TemporalHierarchy(period, orders, aggregation=aggregation)


def _require_new_names(new_columns: list[str | None], in_use: list[str]) -> None:
    clashes = [name for name in new_columns if name in in_use]
    if clashes:
        raise ValueError(
            f"The new column {listed(clashes)} would replace one in use. Rename it with id=, "
            "order= or grain=."
        )


def _dates_to_sum(rows: Rows, grains: Names | None, needs_step: bool) -> tuple[pd.Index, Array]:
    """Return an even grid of dates, as far as there is one, and where the table's dates are."""
    if needs_step:
        rows.times.date.require_dates()
    finest = min(distinct_grains(as_list(grains)), key=lambda grain: grain.length, default=None)
    return every_date(rows.times.date.values, finest, is_needed=needs_step)


def _sums_along_time(
    dates: pd.Index, temporal: TemporalHierarchy | None, grains: Names | None
) -> TimeSums:
    if temporal is not None:
        return sums_in_cycles(dates, temporal)
    if grains is not None:
        return sums_in_grains(dates, as_list(grains))
    return TimeSums.none(dates)


def _summed(series: CrossSectionalHierarchy, bottom: Array, along_time: Sparse) -> Array:
    """Turn values of shape (dates, bottom) into (nodes, periods)."""
    return series.constraints.complete(np.ascontiguousarray((along_time @ bottom).T))


def _date_column(
    column: nw.Series[Any], bottom: BottomSeries, given: pd.Index, wanted: pd.Index
) -> nw.Series[Any]:
    """Return the `wanted` dates, spelt as in the table if they are all among its `given` ones."""
    places = given.get_indexer(wanted)
    if places.min() < 0:
        return write_like(column, wanted)
    row_of_date = np.empty(len(given), dtype=np.intp)
    row_of_date[bottom.rows.times.date.codes] = bottom.rows.position
    return column[row_of_date[places]]
