"""The caller's overrides and limits, on the rows of the base forecasts."""

import numpy as np
import pandas as pd

from reconcile._typing import AnyFrame
from reconcile.forecasting._sales import Sales
from reconcile.forecasting._timeline import Timeline
from reconcile.linalg import Array, Mask, map_rows
from reconcile.tables import grain_label, numbers

ROLES = ("fixed", "lower", "upper")


def limit_column(
    sales: Sales,
    frame: AnyFrame | None,
    name: str,
    role: str,
    base: pd.DataFrame,
    nodes: Array,
    finest: str,
) -> Array:
    """Return a column of the caller's `future` for the rows of `base`."""
    if frame is None:
        raise ValueError(
            f"{role}= names a column of a long table. Pass that, as in predict(h, future, "
            f"{role}=...)."
        )
    values, dates = numbers(frame, name, f"{role}=", is_limit=True), pd.Index(base["ds"].unique())
    given, period = sales.place(frame, dates)
    grains = [finest] * len(frame)
    if "grain" in frame.columns:
        grains = [
            finest if pd.isna(one) else grain_label(str(one)) for one in frame["grain"].to_list()
        ]
    ours = pd.MultiIndex.from_arrays([nodes, dates.get_indexer(base["ds"]), base["grain"]])
    total = np.full(len(frame), sales.series.constraints.sizes().argmax())
    is_set, column = ~np.isnan(values), np.full(len(base), np.nan)
    at = ours.get_indexer(
        pd.MultiIndex.from_arrays([total if given is None else given, period, grains])
    )
    if (
        lost := is_set & ((at < 0) | pd.Series(np.where(is_set, at, -1)).duplicated().to_numpy())
    ).any():
        raise ValueError(
            f"Row {lost.argmax()} of future has a {name!r}, but repeats another, or is none of the "
            "forecasts. Check its keys, date and grain."
        )
    column[at[is_set]] = values[is_set]
    return column


def reopened_rows(
    sales: Sales, base: pd.DataFrame, nodes: Array, is_closed: Mask, finest: str
) -> Mask:
    """Mark the rows of closed series that a limit moves."""
    stays = base["forecast"].to_numpy()
    fixed, lower, upper = (np.asarray(base.get(name, np.nan)) for name in ROLES)
    is_moved = is_closed[nodes] & (
        (~np.isnan(fixed) & ~np.isclose(fixed, stays)) | (lower > stays) | (upper < stays)
    )
    is_smallest = np.isin(nodes, sales.series.bottom) & (base["grain"].to_numpy() == finest)
    if (is_moved & ~is_smallest).any():
        raise ValueError(
            f"{sales.series.labels.listed(np.unique(nodes[is_moved & ~is_smallest]))} have closed, "
            "so nothing shows how to split an override or limit there. Give it for bottom series, "
            "in the periods of freq."
        )
    return is_moved


def with_closed_sums(sales: Sales, lines: list[Timeline], values: Array, is_closed: Mask) -> Array:
    """Sum a column's rows of closed series from its smallest ones. The rows go series by series."""
    table = values.reshape(sales.series.n_nodes, -1).copy()
    smallest = np.where(is_closed, table[:, : lines[0].steps].T, 0.0)
    finest = map_rows(sales.series.constraints.sum_up, smallest)
    whole = np.vstack([np.nan_to_num(sales.values), finest])[:, is_closed]
    table[is_closed] = np.vstack([line.sums[line.n_past :] @ whole for line in lines]).T
    return table.ravel()
