"""From bottom series to all series at all orders."""

from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._messages import counted, listed, warn
from reconcile._typing import AnyFrame, Frame
from reconcile.hierarchy import (
    NULL,
    CrossSectionalHierarchy,
    TemporalHierarchy,
    find_nodes,
    upper_first,
)
from reconcile.linalg import Array
from reconcile.tables._calendar import Calendar
from reconcile.tables._layout import Layout
from reconcile.tables._rows import Rows, as_frame, as_list, numbers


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
    frame, targets = as_frame(table), as_list(target)
    if period is None and orders is not None:
        orders = list(orders)
        period = int(np.lcm.reduce(orders))
    temporal = TemporalHierarchy(1 if period is None else period, orders, aggregation=aggregation)
    layout = (
        Layout([], time)
        if structure is None
        else Layout.of(structure, frame.columns, id or "unique_id", time=time)
    )
    added = [*as_list(None if layout.given else id), *[order] * (period is not None)]
    if clash := [name for name in added if name in {*layout.keys, time, *targets}]:
        raise ValueError(
            f"The new column {listed(clash)} would replace one in use. Rename it with id= or "
            "order=."
        )
    rows = layout.read(frame)
    series = _series(layout, rows, drop_duplicates)
    grid = layout.grid(rows, series, None, is_history=True)
    dates = np.arange(len(rows.times)) if period is None else _whole_cycles(rows, period)

    def summed(values: Array, gap: float, hierarchy: TemporalHierarchy) -> Array:
        """Return (series, nodes of all cycles), from a value for each of the table's rows."""
        wide = np.zeros(grid.shape)
        wide.flat[grid.cell] = values
        nodes = series.constraints.complete(
            np.where(dates < 0, gap, wide[dates][:, series.bottom].T)
        )
        return hierarchy.constraints.complete(nodes.reshape(-1, hierarchy.period).T).T.reshape(
            len(nodes), -1
        )

    slots = temporal.node_table()
    n_cycles = len(dates) // temporal.period
    its_order = np.tile(slots["order"], n_cycles)
    begins = (
        np.arange(n_cycles)[:, None] * temporal.period
        + ((slots["slot"] - 1) * slots["order"]).to_numpy()
    ).ravel()
    sequence = np.lexsort((begins, -its_order))
    counts = summed(np.ones(len(frame)), 0.0, TemporalHierarchy(temporal.period, temporal.orders))
    node, step = np.nonzero((counts > 0)[:, sequence] & (dates[begins] >= 0)[sequence])
    step = sequence[step]

    row_of_date = np.empty(len(rows.times), dtype=np.intp)
    row_of_date[rows.time] = rows.position
    columns = {name: values[node] for name, values in _labels(frame, series, id).items()}
    columns[time] = frame.get_column(time)[row_of_date[dates[begins[step]]]]
    if period is not None:
        columns[order] = its_order[step]
    for name in targets:
        columns[name] = summed(numbers(frame, name, "target="), np.nan, temporal)[node, step]
    return _new_table(frame, columns)


def _series(layout: Layout, rows: Rows, drop_duplicates: bool) -> CrossSectionalHierarchy:
    if not layout.keys:
        return CrossSectionalHierarchy(np.zeros((0, 1)), names=["total"])
    series = layout.given
    if layout.levels is not None:
        sums, keys, levels = find_nodes(rows.keys, layout.levels, drop_duplicates)
        series = CrossSectionalHierarchy.from_parts(upper_first(sums), None, levels, keys)
    assert isinstance(series, CrossSectionalHierarchy)
    if (is_upper := ~np.isin(layout.series_nodes(rows, series), series.bottom)).any():
        names = listed(rows.keys.take(is_upper).to_names())
        raise ValueError(
            f"The table must hold bottom series only, but {names} are sums. Drop their rows."
        )
    return series


def _whole_cycles(rows: Rows, period: int) -> Array:
    """Return the date of each finest period in the whole cycles, or −1 where the table has none."""
    periods = Calendar.of(rows).periods(rows)
    dates = np.full(periods.max() + 1, -1)
    dates[periods] = rows.time
    if len(dates) < period:
        raise ValueError(
            f"The table covers {counted(len(dates), 'period')}, less than one cycle of {period}."
        )
    if extra := len(dates) % period:
        warn(
            f"Dropped a leading part-cycle of {counted(extra, 'period')}, so that the history "
            "ends with a whole cycle."
        )
    return dates[extra:]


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
