"""Where the forecasts and another argument both have an index of dates, rows are matched by it."""

import datetime
from collections.abc import Mapping
from typing import Any

import pandas as pd

from reconcile._messages import listed


def dates_of(data: object) -> pd.Index | None:
    if not isinstance(data, pd.DataFrame | pd.Series) or not len(index := data.index):
        return None
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    is_dated = index.dtype.kind in "OM" and all(isinstance(one, datetime.date) for one in index)
    return pd.DatetimeIndex(list(index)) if is_dated else None


def on_dates_of(X: object, value: Any, what: str) -> Any:
    """Give `value`, and any tables inside it, the rows of X. Dates that it lacks become NaN."""
    if not isinstance(X, pd.DataFrame) or (dates := dates_of(X)) is None:
        return value
    if isinstance(value, Mapping):
        return {key: on_dates_of(X, one, what) for key, one in value.items()}
    if isinstance(value, tuple | list) and len(value) == 2:  # Such as a pair of bounds.
        return [on_dates_of(X, one, what) for one in value]
    if (own := dates_of(value)) is None or own.equals(dates):
        return value
    if not own.is_unique:
        raise ValueError(
            f"{what} repeats {_listed(own[own.duplicated()])}, so its rows cannot be matched by "
            "date. Give both tables the same index, or pass arrays to pair rows by position."
        )
    own, dates = _comparable(own, dates), _comparable(dates, own)
    if len(unknown := own[dates.unique().get_indexer(own) < 0]):
        raise ValueError(
            f"{what} has rows for {_listed(unknown)}, which the other table lacks. Rows are "
            "matched by date: drop these, or pass arrays to pair rows by position."
        )
    return value.set_axis(own).reindex(dates).set_axis(X.index)


def _comparable(dates: pd.Index, other: pd.Index) -> pd.Index:
    """A timestamp stands for the period that it is in."""
    if isinstance(other, pd.PeriodIndex) and isinstance(dates, pd.DatetimeIndex):
        periods = dates.tz_localize(None).to_period(other.freq)
        return periods if periods.nunique() == dates.nunique() else dates
    return dates


def _listed(dates: pd.Index) -> str:
    return listed(str(date).removesuffix(" 00:00:00") for date in dates.unique())
