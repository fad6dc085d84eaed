"""Finds a rate whose rows of totals have a label, such as "Total".

Those rows are not the sum of the others, so the label has been taken for a name. A brand of that
name may lie among the other brands too. But only a rate's total is a weighted mean of its parts.
"""

from collections.abc import Iterator

import numpy as np

from reconcile._frames import label_texts
from reconcile._schema import RateEvidence, Rows, Schema, object_to_summing
from reconcile.hierarchy import group_ids
from reconcile.linalg import Array

# What the parts leave unexplained of their mean, beside what they do of each other.
_CLOSE_FIT = 0.25
_DATES_PER_PART = 2  # With fewer, the parts would explain anything.
_MOST_PARTS = 100
_NEAR_MEAN = 0.25  # How far the parts' weights may take their mean from the plain one.
_MOST_TOTALS = 5
_ROUNDING = 1e-9


def refuse_named_means(schema: Schema, rows: Rows, actuals: Array, target: str) -> None:
    """Raise if the series with a total's label are means of the others, on enough dates."""
    counts = [_count_means(*values) for values in _totals_and_parts(schema, rows, actuals)]
    if counts and all(counts):
        evidence = RateEvidence(sum(counts), sum(counts), 2 * sum(counts))
        object_to_summing({target: evidence}, "pass markers=[]")


def _totals_and_parts(schema: Schema, rows: Rows, actuals: Array) -> Iterator[tuple[Array, Array]]:
    """Yield a few such series, each with those beside it: shapes (dates,) and (dates, parts)."""
    keys = rows.keys
    for name, label in sorted(schema.totals.names)[:_MOST_TOTALS]:
        column = keys.columns.index(name)
        texts = np.array([*(text.strip() for text in label_texts(keys.values[column])), ""])
        has_label = texts[keys.codes[column]] == label
        others = keys.codes.copy()
        others[column] = 0
        family = group_ids(others)
        for total in np.flatnonzero(has_label)[:_MOST_TOTALS]:
            parts = np.flatnonzero((family == family[total]) & ~has_label)
            if len(parts) > 1:
                values = _complete_dates(rows, actuals, np.append(total, parts))
                yield values[:, 0], values[:, 1:]


def _complete_dates(rows: Rows, actuals: Array, series: Array) -> Array:
    """Return shape (dates, series), for the dates on which all of some series have a value."""
    place = np.full(rows.keys.codes.shape[1], -1)
    place[series] = np.arange(len(series))
    used = np.flatnonzero(place[rows.series] >= 0)
    values = np.full((len(rows.times.date.values), len(series)), np.nan)
    values[rows.times.date.codes[used], place[rows.series[used]]] = actuals[rows.position[used]]
    return values[~np.isnan(values).any(axis=1)]


def _count_means(total: Array, parts: Array) -> int:
    """Return the number of dates if the total is a mean of its parts, and else 0."""
    n_dates, n_parts = parts.shape
    rounding = _ROUNDING * np.abs(total)
    is_among = (parts.min(axis=1) - rounding <= total) & (total <= parts.max(axis=1) + rounding)
    if not n_dates or not is_among.all():
        return 0
    if n_dates < _DATES_PER_PART * n_parts or n_parts > _MOST_PARTS:
        return n_dates if _follows_plain_mean(total, parts) else 0
    of_parts = [
        _unexplained(parts[:, part], np.delete(parts, part, axis=1)) for part in range(n_parts)
    ]
    if _unexplained(total, parts) + _ROUNDING < _CLOSE_FIT * np.median(of_parts):
        return n_dates
    return 0


def _follows_plain_mean(total: Array, parts: Array) -> bool:
    """Judge by the parts' plain mean, where they are too many to learn a weight for each."""
    mean = parts.mean(axis=1, keepdims=True)
    if abs(total.sum() - mean.sum()) > _NEAR_MEAN * np.abs(mean).sum():
        return False
    of_parts = [_unexplained(part, mean) for part in parts.T[:_MOST_PARTS]]
    return bool(_unexplained(total, mean) + _ROUNDING < _CLOSE_FIT * np.median(of_parts))


def _unexplained(values: Array, others: Array) -> float:
    """Return the size of a regression's residuals, as a share of that of the values."""
    residuals = values - others @ np.linalg.lstsq(others, values)[0]
    return float(np.linalg.norm(residuals) / (np.linalg.norm(values) or 1.0))
