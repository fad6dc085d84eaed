"""What each column of a table is for: telling models from their intervals."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtri

from reconcile._messages import advice, listed, setting, warn
from reconcile._reading._long_frames import numbers_of
from reconcile._reading._quantile_columns import quantiles_beside
from reconcile._steps import read_probabilities
from reconcile._typing import AnyFrame
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array

NamedIntervals: TypeAlias = Mapping[str, tuple[str, str, float]]

# The ends of an interval as Nixtla's libraries name them: SES-lo-80.
NIXTLA_END = re.compile(r"(?P<model>.*)-(?P<side>lo|hi)-(?P<percent>[\d.]+)")
# Other names for bounds and quantiles: yhat_lower, yhat_p90, yhat_lo_80.
_MARKED_END = re.compile(
    r"(?P<model>.+?)[-_ .](lower|upper|lo|hi|low|high|[pq]\d\d?(?:\.\d+)?|q?0?\.\d+)"
    r"(?:[-_ ]\d\d(?:\.\d+)?)?",
    re.IGNORECASE,
)


class Interval(NamedTuple):
    """The names of the columns with an interval's ends, and the share that it covers."""

    lower: str
    upper: str
    coverage: float

    @staticmethod
    def named_for(stem: str, coverage: float) -> "Interval":
        """Return the names that we give, such as forecast-lo-90 and forecast-hi-90."""
        percent = f"{100 * coverage:g}"
        return Interval(f"{stem}-lo-{percent}", f"{stem}-hi-{percent}", coverage)

    @property
    def ends(self) -> tuple[str, str]:
        return self.lower, self.upper

    @property
    def probabilities(self) -> tuple[float, float]:
        """Those of the quantiles at its ends."""
        return (1 - self.coverage) / 2, (1 + self.coverage) / 2

    def deviations(self, frame: AnyFrame) -> Array:
        """Return, for each row, the standard deviation of a Gaussian that has this interval."""
        lower = numbers_of(frame, self.lower, setting("intervals"))
        upper = numbers_of(frame, self.upper, setting("intervals"))
        if (lower > upper).any():
            raise ValueError(f"{self.lower!r} is above {self.upper!r} in some rows. Swap them.")
        return deviation_of_width(upper - lower, self.coverage)


def deviation_of_width(width: Array, coverage: float) -> Array:
    """Return the standard deviation of a Gaussian whose central interval has this width."""
    return width / (2 * ndtri((1 + coverage) / 2))


def quantile_intervals(mean: str, columns: Iterable[str]) -> list[Interval]:
    """Return the central intervals between the quantiles of a column of means, the widest last."""
    found = quantiles_beside(mean, columns)
    if found is None:
        return []
    intervals = []
    name_at = dict(zip(np.round(found.probabilities, 9).tolist(), found.names, strict=True))
    for tail in sorted(name_at, reverse=True):
        other_end = round(1 - tail, 9)
        if tail < 0.5 and other_end in name_at:
            intervals.append(Interval(name_at[tail], name_at[other_end], other_end - tail))
    return intervals


def is_interval(name: object, columns: Collection[Any]) -> bool:
    """Tell whether a name is another column's, plus the mark of a bound or a quantile."""
    if NIXTLA_END.fullmatch(str(name)):
        return True
    marked = _MARKED_END.fullmatch(str(name))
    return marked is not None and marked["model"] in map(str, columns)


def model_candidates(free: list[str], columns: Collection[Any]) -> list[str]:
    """Return which of the `free` numeric columns may be models. Warn of those that are bounds."""
    if not free:
        raise ValueError(
            "The table has no numeric column of forecasts. Add one, or name it in "
            + setting("models")
            + "."
        )
    bounds = [name for name in free if is_interval(name, columns)]
    if bounds in ([], free):
        return free
    text = (
        f"{listed(bounds)} look like bounds or quantiles, which do not add up, so they are left as "
        "they are."
    )
    text += advice(
        " Name them in " + setting("intervals") + " to use them",
        ", or in " + setting("models") + " if they are models.",
    )
    warn(AssumptionWarning(text, kind="bounds", subject=bounds, override="models"))
    return [name for name in free if name not in bounds]


def stem_of(model: str, columns: Collection[Any]) -> str:
    """Return how a model's interval columns begin. Those of 'N-median' may begin with 'N'."""
    stem = str(model).removesuffix("-median")
    has_ends = any(str(name).startswith(f"{stem}-lo-") for name in columns)
    if has_ends and stem not in columns:
        return stem
    return str(model)


def base_intervals(
    model: str, columns: Collection[Any], named: NamedIntervals | None = None
) -> list[Interval]:
    """Return a model's own intervals among the columns, the widest last."""
    if named and model in named:
        return [Interval(*named[model])]
    stem = stem_of(model, columns)
    found = []
    for name in columns:
        end = NIXTLA_END.fullmatch(str(name))
        if end is None or end["model"] != stem or end["side"] != "lo":
            continue
        interval = Interval(end[0], f"{stem}-hi-{end['percent']}", float(end["percent"]) / 100)
        if 0 < interval.coverage < 1 and interval.upper in columns:
            found.append(interval)
    return sorted(found, key=lambda interval: interval.coverage)


def read_named_intervals(intervals: NamedIntervals | None) -> NamedIntervals:
    """Check the argument `intervals`."""
    if not intervals:
        return {}
    wrong_form = ValueError("intervals must be like {'yhat': ('yhat_lower', 'yhat_upper', 0.8)}.")
    if not isinstance(intervals, Mapping):
        raise wrong_form
    for model, given in intervals.items():
        if not isinstance(given, tuple | list) or len(given) != 3:
            raise wrong_form
        read_probabilities(given[2], f"The coverage of the interval of {model!r}")
    return intervals
