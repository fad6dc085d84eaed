"""The dates in a wide table's index, by which its rows are matched with those of another."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from reconcile._messages import listed, shown, warn
from reconcile.exceptions import AssumptionWarning

_ISO_DATE = re.compile(r"\d{4}-\d\d(?P<day>-\d\d)?([ T][\d:.]+(?P<offset>Z|[-+][\d:]+)?)?")


def dates_of(data: object) -> pd.Index | None:
    """Return the index of a pandas table, if it holds dates or periods."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        return None
    return dates_of_index(data.index)


def on_dates_of(X: object, value: object, what: str) -> Any:
    """Give `value`, and any tables inside it, the rows of X. Dates that it lacks become NaN."""
    if not isinstance(X, pd.DataFrame):
        return value
    dates = _dates_or_text(X)
    if dates is None:
        return value
    return _on_dates(X, dates, value, what)


def _on_dates(X: pd.DataFrame, dates: pd.Index, value: object, what: str) -> Any:
    if isinstance(value, Mapping):
        return {key: _on_dates(X, dates, part, what) for key, part in value.items()}
    if isinstance(value, tuple | list) and len(value) == 2:  # Such as a pair of bounds.
        return [_on_dates(X, dates, part, what) for part in value]
    if not isinstance(value, pd.DataFrame | pd.Series):
        return value
    its_dates = _dates_or_text(value)
    if its_dates is None or its_dates.equals(dates):
        return value
    is_text = dates_of(value) is None or dates_of(X) is None
    if is_text and isinstance(value, pd.Series) and value.index.isin(X.columns).all():
        return value  # Nodes, named like dates.
    try:
        return _matched(value, its_dates, dates, what).set_axis(X.index)
    except ValueError:
        if not is_text:
            raise
    # Programs may rely on text pairing by position, so this is no error.
    text = (
        f"The dates of {what} do not match those of the other table. Some are text, so rows pair "
        "by position. Convert both indexes with pd.to_datetime, or pass arrays."
    )
    warn(AssumptionWarning(text, kind="paired_by_position", subject=what))
    return value


def _dates_or_text(table: pd.DataFrame | pd.Series) -> pd.Index | None:
    dates = dates_of_index(table.index)
    if dates is None:
        return iso_text_of_index(table.index)
    return dates


def _matched(
    table: pd.DataFrame | pd.Series, its_dates: pd.Index, wanted: pd.Index, what: str
) -> pd.DataFrame | pd.Series:
    """Return a table's rows on the `wanted` dates, or raise if it has others, or one twice."""
    if not its_dates.is_unique:
        raise ValueError(
            f"{what} repeats {_listed(its_dates[its_dates.duplicated()])}, so its rows cannot be "
            "matched by date. Give both tables the same index, or pass arrays to pair rows by "
            "position."
        )
    comparable = _comparable(its_dates, wanted)
    wanted = _comparable(wanted, its_dates)
    unknown = comparable[wanted.unique().get_indexer(comparable) < 0]
    if len(unknown):
        raise ValueError(
            f"{what} has rows for {_listed(unknown)}, which the other table lacks. Rows are "
            "matched by date: drop these, or pass arrays to pair rows by position."
        )
    return table.set_axis(comparable).reindex(wanted)


def _comparable(dates: pd.Index, other: pd.Index) -> pd.Index:
    """Beside periods, a timestamp stands for the one that it is in, unless two then coincide."""
    if isinstance(other, pd.PeriodIndex) and isinstance(dates, pd.DatetimeIndex):
        periods = dates.tz_localize(None).to_period(other.freq)
        if periods.nunique() == dates.nunique():
            return periods
    return dates


def _listed(dates: pd.Index) -> str:
    return listed(shown(date) for date in dates.unique())


def dates_of_index(index: pd.Index) -> pd.Index | None:
    """Return an index that holds dates or periods, and None for any other."""
    if not len(index):
        return None
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if index.dtype.kind in "OM" and all(isinstance(label, datetime.date) for label in index):
        return pd.DatetimeIndex(list(index))
    return None


def iso_text_of_index(index: pd.Index) -> pd.Index | None:
    """Read an index of ISO dates or months, as a CSV file gives them. Other text is not dates."""
    if not len(index) or not isinstance(index[0], str):
        return None
    first = _ISO_DATE.fullmatch(index[0])
    if first is None:
        return None
    try:
        dates = pd.to_datetime(index, format="ISO8601", utc=bool(first["offset"]))
    except (TypeError, ValueError):
        return None
    if first["day"]:
        return dates
    return dates.to_period("M")
