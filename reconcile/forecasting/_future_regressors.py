"""The regressors' future values: read from the caller's table, and checked against the fit."""

import numpy as np
import pandas as pd

from reconcile._messages import listed, shown, warn
from reconcile._reading import as_frame
from reconcile._typing import Frame
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.forecasting._future import Future, FutureRows
from reconcile.forecasting.history._regressors import (
    NO_CATEGORY,
    never_changes,
    read_categories,
    read_numbers,
)
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.linalg import Array


def future_regressors(
    future: Future | None, names: list[str], history: SettledSales, dates: pd.Index
) -> dict[str, Array]:
    """Return each regressor that the models need, with shape (dates, bottom series)."""
    sales = history.sales
    regressors = {}
    for name in names:
        past = history.regressor(name)
        is_static = never_changes(past)
        values = np.full((len(dates), sales.series.n_bottom), np.nan)
        stray_key = None
        if future is not None and future.has_column(name):
            rows = future.rows_on(dates)
            given = _read_column(rows, name, sales, dates)
            values = _at_the_bottom(rows, given, name, sales, dates)
            stray_key = _stray_key(rows, given)
            if _null_means_off(history, name):
                is_row = np.where(rows.period >= 0, 0.0, np.nan)
                values = np.fmax(values, _at_the_bottom(rows, is_row, name, sales, dates))
        elif not is_static:
            raise _error(
                f"The models use the column {name!r} as a regressor. Pass its future values, as in "
                "predict(h, future); or leave it out with regressors=.",
                name,
            )
        if is_static and stray_key is None:
            values = np.where(np.isnan(values), np.fmax.reduce(past), values)
        # A series that never had a value, such as an item with no price, needs none now.
        is_needed = ~history.is_closed_bottom & ~np.isnan(past).all(axis=0)
        _require_complete(np.isnan(values) & is_needed, name, sales, dates, stray_key)
        regressors[name] = values
    return regressors


def warn_of_newer_actuals(table: Frame, sales: Sales, target: str) -> None:
    """Say that sales in `future` are not used, as someone may think that they move the model on."""
    if not {target, sales.schema.time} <= set(as_frame(table).columns):
        return
    try:
        rows = Future(table, sales).rows_on(sales.dates)
    except ValueError:  # If the table is needed, its faults are named where it is used.
        return
    has_value = ~rows.frame[target].is_null().to_numpy()
    if (has_value & rows.is_later).any():
        text = (
            f"future has values of {target!r} after {shown(sales.dates[-1])}, where the history "
            "ends. predict does not use them. To forecast from them, call update first."
        )
        warn(AssumptionWarning(text, kind="newer_actuals", subject=target, override="update"))


def _null_means_off(history: SettledSales, name: str) -> bool:
    """Tell whether a flag's rows were null in the history too, as a left join leaves them."""
    sales = history.sales
    if name in sales.category_values or history.blank_of(name) is None:
        return False
    return bool((np.isnan(sales.bottom_regressor(name)) & sales.has_row).any())


def _read_column(rows: FutureRows, name: str, sales: Sales, dates: pd.Index) -> Array:
    """Return each row's number or code. It is NaN if there is none, or the date is another."""
    if name not in sales.category_values:
        return np.where(rows.period >= 0, read_numbers(rows.frame, name, "a regressor"), np.nan)
    known = sales.category_values[name]
    codes, values = read_categories(rows.frame, name, known)
    codes[rows.period < 0] = np.nan
    if NO_CATEGORY in values[len(known) :]:
        codes[codes == values.index(NO_CATEGORY)] = np.nan
    is_new = (codes >= len(known)) & ~rows.is_stray
    if is_new.any():
        row = int(is_new.argmax())
        raise _error(
            f"future has the value {values[int(codes[row])]!r} of {name!r} on "
            f"{shown(dates[rows.period[row]])}, and the history has only {listed(sorted(known))}. "
            "The models know nothing of it: use one of those.",
            name,
        )
    return codes


def _at_the_bottom(
    rows: FutureRows, given: Array, name: str, sales: Sales, dates: pd.Index
) -> Array:
    """Return shape (dates, bottom series). With keys left out, a row holds for all its parts."""
    series = sales.series
    nodes = rows.nodes
    if nodes is None:
        nodes = np.full(len(given), sales.total_node)
    used = np.flatnonzero(~np.isnan(given) & (nodes >= 0))
    cells = (rows.period[used], nodes[used])
    by_node = np.full((len(dates), series.n_nodes), np.nan)
    by_node[cells] = given[used]
    differs = by_node[cells] != given[used]
    if differs.any():
        row = used[differs.argmax()]
        date = shown(dates[rows.period[row]])
        if rows.missing_keys:
            raise _error(
                f"future has several values of {name!r} for one date, {date}, and no keys to tell "
                f"them apart. Add the history's columns {listed(rows.missing_keys)}.",
                name,
            )
        raise _error(
            f"future has several values of {name!r} for {series.names[nodes[row]]!r} on {date}. "
            "Keep one.",
            name,
        )
    if rows.nodes is None:
        return np.repeat(by_node[:, [sales.total_node]], series.n_bottom, axis=1)
    if not rows.missing_keys:
        return by_node[:, series.bottom]
    # The finest rows come last, so that they overrule those of their sums.
    values = np.full((len(dates), series.n_bottom), np.nan)
    parts = series.constraints.summing.tocsr()
    for node in sorted(set(nodes[used]), key=lambda node: -parts[[node]].nnz):
        is_given = ~np.isnan(by_node[:, node])
        values[np.ix_(is_given, parts[[node]].indices)] = by_node[is_given, node, None]
    return values


def _stray_key(rows: FutureRows, given: Array) -> str | None:
    """Return the keys of the first row that has a value, and belongs to no series."""
    is_stray = rows.is_stray & ~np.isnan(given)
    if not is_stray.any():
        return None
    keys = rows.frame[rows.given_keys].row(int(is_stray.argmax()))
    return "/".join(f"{name}={key}" for name, key in zip(rows.given_keys, keys, strict=True))


def _require_complete(
    is_missing: Array, name: str, sales: Sales, dates: pd.Index, stray_key: str | None
) -> None:
    if not is_missing.any():
        return
    period = int(is_missing.any(axis=1).argmax())
    lacking = sales.bottom_names(is_missing[period])
    advice = "Give a value for each bottom series and date, or leave out the keys to mean all."
    if stray_key is not None:
        advice = f"Its rows for {stray_key!r} are those of no series: check the spelling."
    elif is_missing.all():
        advice = f"Check its dates. {advice}"
    raise _error(
        f"future has no value of {name!r} for {listed(lacking)} on {shown(dates[period])}. "
        + advice,
        name,
        series=lacking,
        date=dates[period],
    )


def _error(text: str, name: str, **facts: object) -> InputError:
    return InputError(text, kind="future_regressor", subject=name, override="regressors", **facts)
