"""The dates in the index of a wide table, whose rows otherwise pair by position."""

import datetime
import re

import pandas as pd

_ISO_DATE = re.compile(r"\d{4}-\d\d(?P<day>-\d\d)?([ T][\d:.]+(?P<offset>Z|[-+][\d:]+)?)?")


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
