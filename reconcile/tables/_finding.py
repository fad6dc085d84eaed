"""Finds the one row that a caller means by a series and a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from reconcile._frames import label_text, label_texts
from reconcile._messages import counted, listed, suggestion
from reconcile._typing import AnyFrame
from reconcile.hierarchy import NULL, encode
from reconcile.linalg import Array
from reconcile.tables._forms import column
from reconcile.tables._grains import grain_label
from reconcile.tables._layout import Layout
from reconcile.tables._rows import Coded, Rows, read_grains


def find_row(
    frame: AnyFrame,
    layout: Layout,
    series: str | Mapping[str, object] | None,
    time: object,
    where: Mapping[str, object],
) -> int:
    rows = layout.cleaned(layout.read(frame))
    is_meant, where = series_named(rows, series), dict(where)
    if isinstance(series, Mapping):
        where |= {name: value for name, value in series.items() if name not in layout.keys}
    is_row = is_meant[rows.series] & _equal(rows.time, time)
    for name, value in where.items():
        name = {"grain": layout.grain, "order": layout.order}.get(name) or name
        own = (
            read_grains(frame, name)
            if name == layout.grain
            else Coded(*encode(column(frame, name, "explain")))
        )
        is_row &= _equal(own, grain_label(str(value)) if name == layout.grain else value)
    if is_row.sum() != 1:
        fix = (
            "Pick one by another column, as in grain='month'."
            if is_row.any()
            else "Check the time."
        )
        raise ValueError(
            f"The table has {counted(int(is_row.sum()), 'row')} for {series!r} at {time!r}. {fix}"
        )
    return int(is_row.argmax())


def _equal(own: Coded, value: Any) -> Array:
    values = pd.Index(list(own.values))
    if isinstance(values, pd.DatetimeIndex):
        value = value.to_timestamp() if isinstance(value, pd.Period) else pd.Timestamp(value)
        return np.append(values == (value if value.tz else value.tz_localize(values.tz)), False)[
            own.codes
        ]
    return np.append(np.array(label_texts(values), dtype=object) == label_text(value), False)[
        own.codes
    ]


def series_named(rows: Rows, series: str | Mapping[str, object] | None) -> Array:
    """Mark the series that a name or a mapping of keys stands for."""
    keys = {
        name: np.array([*label_texts(values), None], dtype=object)[codes]
        for name, values, codes in zip(*rows.keys, strict=True)
    }
    if isinstance(series, Mapping):
        wanted = {
            name: None if pd.isna(series.get(name)) else label_text(series[name]) for name in keys
        }
        is_meant = np.all([keys[name] == value for name, value in wanted.items()], axis=0)
    else:
        text = "total" if series is None else label_text(series)
        is_meant = np.array(rows.keys.to_names(), dtype=object) == text
        if not is_meant.any():  # One key alone will do, if it is the only key of one series.
            has_key = np.any([own == text for own in keys.values()], axis=0)
            depth = (rows.keys.codes != NULL).sum(axis=0)
            is_meant = has_key & (depth == depth[has_key].min(initial=len(keys)))
    if not is_meant.any():
        names = rows.keys.to_names()
        raise ValueError(
            f"The table has no series {series!r}.{suggestion(str(series), names)} Its series are "
            f"{listed(names)}."
        )
    return is_meant
