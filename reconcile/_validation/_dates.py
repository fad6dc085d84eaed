"""Where the forecasts and another argument both have an index of dates, rows are matched by it."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from reconcile._messages import listed, warn

_ISO_DATE = re.compile(r"\d{4}-\d\d(?P<day>-\d\d)?([ T][\d:.]+(?P<offset>Z|[-+][\d:]+)?)?$")


def dates_of(data: object) -> pd.Index | None:
    if not isinstance(data, pd.DataFrame | pd.Series) or not len(index := data.index):
        return None
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    is_dated = index.dtype.kind in "OM" and all(isinstance(one, datetime.date) for one in index)
    return pd.DatetimeIndex(list(index)) if is_dated else None


def on_dates_of(X: object, value: Any, what: str) -> Any:
    """Give `value`, and any tables inside it, the rows of X. Dates that it lacks become NaN."""
    if not isinstance(X, pd.DataFrame) or (dates := _dates_or_text(X)) is None:
        return value
    return _on_dates(X, dates, value, what)


def _on_dates(X: pd.DataFrame, dates: pd.Index, value: Any, what: str) -> Any:
    if isinstance(value, Mapping):
        return {key: _on_dates(X, dates, one, what) for key, one in value.items()}
    if isinstance(value, tuple | list) and len(value) == 2:  # Such as a pair of bounds.
        return [_on_dates(X, dates, one, what) for one in value]
    if (own := _dates_or_text(value)) is None or own.equals(dates):
        return value
    is_text = dates_of(value) is None or dates_of(X) is None
    if is_text and isinstance(value, pd.Series) and value.index.isin(X.columns).all():
        return value  # Nodes, named like dates.
    try:
        return _matched(value, own, dates, what).set_axis(X.index)
    except ValueError:
        if not is_text:
            raise
    # Programs may rely on text pairing by position, so this is no error.
    warn(
        f"The dates of {what} do not match those of the other table. Some are text, so rows pair "
        "by position. Convert both indexes with pd.to_datetime, or pass arrays."
    )
    return value


def _dates_or_text(data: object) -> pd.Index | None:
    """Also read dates in ISO form, as a CSV file gives them."""
    if not isinstance(data, pd.DataFrame | pd.Series) or not len(index := data.index):
        return None
    if not (isinstance(index[0], str) and (iso := _ISO_DATE.match(index[0]))):
        return dates_of(data)
    try:
        dates = pd.to_datetime(index, format="ISO8601", utc=bool(iso["offset"]))
    except (TypeError, ValueError):
        return None
    return dates if iso["day"] else dates.to_period("M")


def _matched(value: Any, own: pd.Index, dates: pd.Index, what: str) -> Any:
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
    return value.set_axis(own).reindex(dates)


def _comparable(dates: pd.Index, other: pd.Index) -> pd.Index:
    """A timestamp stands for the period that it is in."""
    if isinstance(other, pd.PeriodIndex) and isinstance(dates, pd.DatetimeIndex):
        periods = dates.tz_localize(None).to_period(other.freq)
        return periods if periods.nunique() == dates.nunique() else dates
    return dates


def _listed(dates: pd.Index) -> str:
    return listed(str(date).removesuffix(" 00:00:00") for date in dates.unique())
