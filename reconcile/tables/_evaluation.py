"""Scores of a long table's forecasts, by level."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from reconcile._messages import listed, require_choice
from reconcile._typing import AnyFrame, Frame, Names
from reconcile.hierarchy import CrossSectionalHierarchy, Hierarchy, group_ids
from reconcile.linalg import Array
from reconcile.tables._clock import Clock
from reconcile.tables._forms import as_frame, as_list, is_numeric, numbers, own_columns
from reconcile.tables._layout import Layout, series_of
from reconcile.tables._origins import steps_ahead
from reconcile.tables._roles import base_intervals, is_interval, looks_like_a_price
from reconcile.tables._rows import Rows

_METRICS = ("rmse", "mse", "mae", "bias", "coverage", "pinball")
_GROUPINGS = ("level", "grain", "horizon")


def evaluate(
    table: Frame,
    *,
    structure: str | Hierarchy | None,
    models: Names | None = None,
    base: str | None = None,
    metrics: Names = "rmse",
    by: Names | None = "level",
    time: str = "ds",
    target: str = "y",
    id: str = "unique_id",
    markers: Names | None = None,
    grain: str | None = None,
    order: str | None = None,
    origin: str | None = "cutoff",
) -> pd.DataFrame:
    """Score a long table: a row for each level and metric, and a column for each model.

    Errors are pooled over the rows that have an actual and every model's forecast.

    Parameters
    ----------
    table : pandas or polars frame
    structure, time, target, id, markers, grain, order, origin
        As in `TableReconciler`. A column named "grain" is found by itself.
    models : str or list of str, optional
        By default every other numeric column, but for intervals and prices.
    base : str, optional
        Give each figure relative to this column's, so that below 1 is a gain. Bias and coverage
        stay as they are.
    metrics : str or list of str
        Of "rmse", "mse", "mae", "bias" (forecast minus actual), "coverage" (of the widest interval)
        and "pinball" (at the ends of that interval).
    by : str or list of str or None
        Of "level", "grain" and "horizon".

    Examples
    --------
    >>> table = pd.DataFrame({"shop": [None, "A", "B"], "ds": 1, "y": [9, 4, 5], "f": [12, 4, 7]})
    >>> evaluate(table, structure="shop", metrics="mae")
       level metric    f
    0  total    mae  3.0
    1   shop    mae  1.0
    """
    frame, groupings = as_frame(table), as_list(by)
    for name, given, choices in (
        ("metrics", as_list(metrics), _METRICS),
        ("by", groupings, _GROUPINGS),
    ):
        for one in given:
            require_choice(name, one, choices)
    grain = "grain" if grain is None and order is None and "grain" in frame.columns else grain
    if grain is None and order is None and "grain" in groupings:
        raise ValueError("by='grain' needs the column of grains in grain=, or of orders in order=.")
    settings: dict[str, Any] = {
        "time": time,
        "markers": markers,
        "grain": grain,
        "order": order,
        "origin": origin,
    }
    layout = (
        Layout([], **settings)
        if structure is None
        else Layout.of(structure, frame.columns, id, **settings)
    )
    rows, actual = layout.cleaned(layout.read(frame)), numbers(frame, target, "target=")
    series = series_of(replace(layout, order=None).hierarchy(rows))
    nodes = layout.series_nodes(rows, series)[rows.series]
    names = as_list(models) or _models(
        table, frame, {*layout.keys, *layout.time_columns, target, id}, rows, nodes, series
    )
    names = list(dict.fromkeys([*as_list(base), *names]))
    errors = {name: numbers(frame, name, "the forecasts") - actual for name in names}
    is_scored = ~np.any([np.isnan(own) for own in errors.values()], axis=0)
    if not is_scored.any():
        raise ValueError(
            f"No row has both an actual and forecasts of all of {listed(names)}. Pick some with "
            "models=."
        )

    groups = {name: _grouping(name, layout, rows, series, nodes)[is_scored] for name in groupings}
    parts = {}
    for metric in as_list(metrics):
        losses = pd.DataFrame(
            {
                name: _loss(metric, frame, name, own, actual)[is_scored]
                for name, own in errors.items()
            }
        )
        means = losses.groupby(list(groups.values()) or np.zeros(len(losses)), observed=True).mean()
        means = means**0.5 if metric == "rmse" else means
        parts[metric] = (
            means
            if base is None or metric in ("bias", "coverage")
            else means.div(means[base], axis=0)
        )
    result = pd.concat(parts, names=["metric", *(groupings or ["all"])]).reset_index()
    result = result.sort_values(groupings, kind="stable", ignore_index=True)[
        [*groupings, "metric", *names]
    ]
    return result.astype({name: object for name in groupings if name != "horizon"})


def _models(
    table: Frame,
    frame: AnyFrame,
    taken: set[str],
    rows: Rows,
    nodes: Array,
    series: CrossSectionalHierarchy,
) -> list[str]:
    names = [
        name
        for name in own_columns(table, frame)
        if name not in taken and is_numeric(frame, name) and not is_interval(name, frame.columns)
    ]
    if not names:
        raise ValueError(
            "The table has no numeric column of forecasts. Add one, or name it in models=."
        )
    period = group_ids(np.array([rows.time.codes, rows.kinds().codes, rows.origins().codes]))
    at = np.flatnonzero(period < 6)
    forecasts = []
    for name in names:
        sample = np.full((6, series.n_nodes), np.nan)
        sample[period[at], nodes[at]] = numbers(frame, name, "the forecasts")[at]
        forecasts += [] if looks_like_a_price(series.constraints, sample) else [name]
    return forecasts or names


def _grouping(
    name: str, layout: Layout, rows: Rows, series: CrossSectionalHierarchy, nodes: Array
) -> Any:
    if name == "level":
        return pd.Categorical.from_codes(
            series.labels.level_of_node[nodes], list(series.labels.levels)
        )
    if name == "horizon":
        with suppress(ValueError):  # Orders may have no calendar.
            return Clock.of(layout, rows, None).steps(rows)
        return steps_ahead(rows, None)
    kinds = rows.kinds()
    finest_first = kinds.values[np.argsort(-np.bincount(kinds.codes), kind="stable")]
    return pd.Categorical.from_codes(kinds.codes, kinds.values).reorder_categories(finest_first)


def _loss(metric: str, frame: AnyFrame, model: str, errors: Array, actual: Array) -> Array:
    if metric not in ("coverage", "pinball"):
        return errors if metric == "bias" else np.abs(errors) if metric == "mae" else errors**2
    if not (intervals := base_intervals(model, frame.columns, {})):
        return np.full(len(errors), np.nan)
    below, above = (actual - numbers(frame, end, "the interval") for end in intervals[-1][:2])
    if metric == "coverage":
        return np.where(np.isnan(below + above), np.nan, (below >= 0) & (above <= 0))
    tail = (1 - intervals[-1].coverage) / 2
    return (below * (tail - (below < 0)) + above * (1 - tail - (above < 0))) / 2
