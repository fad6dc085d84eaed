"""What each column of a table is for."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from reconcile._messages import listed, warn
from reconcile._typing import AnyFrame, Frame
from reconcile._validation import read_probabilities
from reconcile.linalg import Array, Constraints
from reconcile.tables._forms import is_numeric, numbers, own_columns

NIXTLA_END = re.compile(r"(.*)-(lo|hi)-([\d.]+)")
_MARKED = re.compile(
    r"(.+?)[-_ .](lower|upper|lo|hi|low|high|[pq]\d\d?(?:\.\d+)?|q?0?\.\d+)"
    r"(?:[-_ ]\d\d(?:\.\d+)?)?",
    re.IGNORECASE,
)
_SAMPLE_ROWS = 6
_FAR = 0.2  # Of the sum of the parts.
_MOSTLY = 0.9

Intervals = Mapping[str, tuple[str, str, float]]


class BaseInterval(NamedTuple):
    lower: str
    upper: str
    coverage: float


class Roles:
    """Tells from the settings and the names what each column is for. `taken` has those named."""

    def __init__(self, table: Frame, frame: AnyFrame, taken: Mapping[Any, str]) -> None:
        self._taken, self._frame, self._own = taken, frame, own_columns(table, frame)

    def of_all(self, models: list[str]) -> dict[str, str]:
        return {name: "model" if name in models else self._of(name) for name in self._frame.columns}

    def candidates(self) -> list[str]:
        """Return the columns that may be models, and warn of those that look like bounds."""
        free = self.free()
        marked = [name for name in free if is_interval(name, self._frame.columns)]
        if not free:
            raise ValueError(
                "The table has no numeric column of forecasts. Add one, or name it in models=."
            )
        if marked in ([], free):
            return free
        warn(
            f"{listed(marked)} look like bounds or quantiles, which do not add up, so they are "
            "left as they are. Name them in intervals= to use them, or in models= if they are "
            "models."
        )
        return [name for name in free if name not in marked]

    def free(self) -> list[str]:
        """Return the numeric columns that nothing has claimed."""
        return [
            name
            for name in self._own
            if name not in self._taken
            and not NIXTLA_END.fullmatch(str(name))
            and is_numeric(self._frame, name)
        ]

    def _of(self, name: str) -> str:
        return self._taken.get(
            name, "interval" if is_interval(name, self._frame.columns) else "other"
        )


def is_interval(name: object, columns: Collection[Any]) -> bool:
    """Tell whether a name is another column's, plus the mark of a bound or a quantile."""
    text = str(name)
    marked = _MARKED.fullmatch(text)
    return bool(NIXTLA_END.fullmatch(text) or (marked and marked[1] in map(str, columns)))


def stem_of(model: str, columns: Collection[Any]) -> str:
    """Return how a model's interval columns begin. Those of 'N-median' may begin with 'N'."""
    stem = str(model).removesuffix("-median")
    has_ends = any(str(name).startswith(f"{stem}-lo-") for name in columns)
    return stem if has_ends and stem not in columns else str(model)


def interval_names(stem: str, coverage: float) -> BaseInterval:
    return BaseInterval(f"{stem}-lo-{100 * coverage:g}", f"{stem}-hi-{100 * coverage:g}", coverage)


def base_intervals(model: str, columns: Collection[Any], named: Intervals) -> list[BaseInterval]:
    """Return a model's own intervals among the columns, the widest last."""
    stem = stem_of(model, columns)
    ends = (NIXTLA_END.fullmatch(str(name)) for name in columns)
    found = [
        BaseInterval(end[0], f"{stem}-hi-{end[3]}", float(end[3]) / 100)
        for end in ends
        if end and end.group(1, 2) == (stem, "lo") and 0 < float(end[3]) < 100
    ]
    if model in named:
        return [BaseInterval(*named[model])]
    return sorted((one for one in found if one.upper in columns), key=lambda one: one.coverage)


def read_intervals(intervals: Intervals | None) -> Intervals:
    for model, given in (
        (intervals or {}).items() if isinstance(intervals or {}, Mapping) else [("", ())]
    ):
        if not isinstance(given, tuple | list) or len(given) != 3:
            raise ValueError("intervals must be like {'yhat': ('yhat_lower', 'yhat_upper', 0.8)}.")
        read_probabilities(given[2], f"The coverage of the interval of {model!r}")
    return intervals or {}


def deviations(frame: AnyFrame, interval: BaseInterval) -> Array:
    """Return the standard deviation of a Gaussian that has this interval."""
    lower, upper = (numbers(frame, name, "intervals=") for name in interval[:2])
    if (lower > upper).any():
        raise ValueError(f"{interval.lower!r} is above {interval.upper!r} in some rows. Swap them.")
    return (upper - lower) / (2 * ndtri((1 + interval.coverage) / 2))


def looks_like_a_price(sums: Constraints, table: Array) -> bool:
    """Tell whether upper values lie within the range of their parts, and far from their sum."""
    parts = sums.aggregation[np.flatnonzero(has_several := np.diff(sums.aggregation.indptr) > 1)]
    is_like = count = 0
    for row in (
        table[np.argsort(np.isnan(table).sum(axis=1))[:_SAMPLE_ROWS]] if parts.shape[0] else ()
    ):
        own, values = row[sums.upper[has_several]], row[sums.bottom][parts.indices]
        low, high, total = (
            reduce.reduceat(values, parts.indptr[:-1])
            for reduce in (np.minimum, np.maximum, np.add)
        )
        is_telling = (np.abs(total) > 0) & ~np.isnan(own)
        slack = 1e-9 * np.abs(own)
        is_within = (low - slack <= own) & (own <= high + slack)
        is_like += np.sum(is_telling & is_within & (np.abs(own - total) > _FAR * np.abs(total)))
        count += is_telling.sum()
    return bool(is_like > _MOSTLY * count)


def is_alike_at_all_grains(table: Array, grains: Array) -> bool:
    """The same for a single series, whose coarse rows are then as large as its fine ones."""
    sizes = pd.Series(np.abs(table[:, 0])).groupby(grains).mean()
    return bool(len(sizes) > 1 and sizes.max() < (1 + _FAR) * sizes.min())
