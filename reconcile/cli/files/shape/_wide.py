"""The columns of a wide sheet: which are periods, how long those are, and which are their sums."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import listed
from reconcile._reading import PUBLISHED_ROUNDING, find_quantiles, is_total, subtotal_of
from reconcile._reading.time import Cadence, moment_of, month_number, period_kind, tidy
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.cells import NumberColumn
from reconcile.linalg import Array

FINEST_FIRST = ("day", "week", "month", "quarter", "year")
# For each grain that a date may stand for, the unit of its step, and how many of those it has.
_STEPS = {"week": ("day", 7), "month": ("month", 1), "quarter": ("month", 3), "year": ("month", 12)}


class Wide(NamedTuple):
    """The columns of a sheet with periods across the top. `find_wide` makes it.

    Attributes
    ----------
    periods : list of str
        The headers that name periods.
    total : str or None
        The header of the sum of all periods.
    grains : list of str or None
        Each period's kind, such as "month", if they are dates of several kinds.
    subtotals : dict of str to list of str
        For each column such as "Q1 Total", the periods that it sums: none, if that is unknown.
    """

    periods: list[str]
    total: str | None
    grains: list[str] | None
    subtotals: dict[str, list[str]]

    @property
    def finest(self) -> list[str]:
        """The periods of the finest kind."""
        if self.grains is None:
            return self.periods
        finest_grain = min(self.grains, key=FINEST_FIRST.index)
        pairs = zip(self.periods, self.grains, strict=True)
        return [period for period, grain in pairs if grain == finest_grain]

    @property
    def has_open_sums(self) -> bool:
        """Whether labels of several kinds, such as Jan and Q1, hide sums that we cannot place."""
        return self.grains is None and len({_label_kind(name) for name in self.periods}) > 1

    def with_subtotals_placed(self, sheet: Sheet, decimal: str) -> "Wide":
        """Find the run of periods next to each subtotal that adds up to it, and say so."""
        if not self.subtotals:
            return self
        finest = self.finest
        values = {}
        for name in (*finest, *self.subtotals):
            column = NumberColumn(sheet, name)
            if not column.count_unreadable(decimal):
                values[name] = np.nan_to_num(column.read(decimal))
        headers = list(sheet.cells.columns)
        placed = {}
        for name in self.subtotals:
            placed[name] = _periods_summed_by(name, headers, finest, values)
            if placed[name]:
                periods = sorted(placed[name], key=headers.index)
                sheet.remark(f"{name!r} is the sum of {listed(periods, 3)}.")
            else:
                sheet.remark(
                    f"{name!r} is not the sum of the periods next to it, so it is left as it is, "
                    "and may not add up.",
                    in_doubt=True,
                )
        return self._replace(subtotals=placed)

    def with_results(self, shown: pd.DataFrame, columns: dict[str, Array]) -> pd.DataFrame:
        """Put long results back into the sheet `shown`, and sum its totals afresh.

        Each of `columns` has shape (n_lines * n_periods,). The first replaces the periods' values.
        Each other gets new columns at the end, such as "Jan 2025-lo-80".
        """
        first = next(iter(columns))
        by_header = {}
        for name, values in columns.items():
            suffix = wide_suffix(name, first)
            by_period = values.reshape(len(shown), -1).T
            for period, period_values in zip(self.periods, by_period, strict=True):
                by_header[period + suffix] = period_values
        results = pd.DataFrame(by_header, shown.index)

        sums = dict(self.subtotals)
        if self.total is not None:
            sums[self.total] = self.finest
        for name, periods in sums.items():
            if periods:
                results[name] = results[periods].sum(axis=1, skipna=False)

        unchanged = shown.drop(columns=results.columns, errors="ignore")
        order = list(dict.fromkeys([*shown.columns, *results.columns]))
        return pd.concat([unchanged, results], axis=1)[order]


def wide_suffix(name: str, first: str) -> str:
    """Return what follows a period in the headers of a result, where `first` has them bare."""
    if name.startswith(first):
        return name.removeprefix(first)
    return f" {name}"


def find_wide(sheet: Sheet, taken: list[str]) -> Wide | None:
    """Return the periods among the headers that are not `taken`, or None if there are none."""
    free = [name for name in sheet.cells if name not in taken]
    quantiles = {name for found in find_quantiles(free) for name in found.names}
    free = [name for name in free if name not in quantiles]  # P10 is no tenth period beside P90.
    kind_of = _period_kinds(free)
    if not kind_of:
        return None
    total = next(filter(is_total, free), None)
    subtotals: dict[str, list[str]] = {
        name: [] for name in free if name != total and _names_a_subtotal(name)
    }
    kinds = list(kind_of.values())
    grains = None
    if len(set(kinds)) > 1 and "label" not in kinds:
        grains = grains_of(list(kind_of))
    return Wide(list(kind_of), total, grains, subtotals)


def _period_kinds(headers: list[str]) -> dict[str, str]:
    """Return the kind of each header that is a period. Failing those, 1, 2, 3 are labels."""
    kind_of = {}
    for name in headers:
        kind = period_kind(name)
        if kind:
            kind_of[name] = kind
    numbers = [name for name in headers if name.isdecimal()]
    if not kind_of and len(numbers) > 1:
        return dict.fromkeys(numbers, "label")
    return kind_of


def _names_a_subtotal(header: str) -> bool:
    return is_total(header) or bool(period_kind(subtotal_of(header) or ""))


def _label_kind(label: str) -> str:
    """Return what labels of one kind share: their letters, such as "week"; or "" for months."""
    words = re.findall("[a-z]+", label.casefold())
    if any(map(month_number, words)):
        return ""
    return "".join(words)


def _periods_summed_by(
    subtotal: str, headers: list[str], periods: list[str], values: dict[str, Array]
) -> list[str]:
    """Return the run of `periods`, on either side of a subtotal, whose sum comes closest to it.

    The run is empty if none is within rounding. Of equally close ones, a run on the left wins, and
    then a longer one. `values` has the readable columns, each of shape (n_lines,).
    """
    if subtotal not in values:
        return []
    position = headers.index(subtotal)
    rightwards = headers[position + 1 :]
    leftwards = headers[:position][::-1]
    best_run = []
    best_gap = PUBLISHED_ROUNDING * np.abs(values[subtotal]).sum()
    for side in (rightwards, leftwards):
        neighbours = [name for name in side if name in periods]
        remainder = values[subtotal]
        for count, period in enumerate(neighbours, start=1):
            remainder = remainder - values[period]
            gap = np.abs(remainder).sum()
            if gap <= best_gap:
                best_run = neighbours[:count]
                best_gap = gap
    return best_run


def grains_of(headers: list[str]) -> list[str]:
    """Return each period's kind. Dates take that of their step, if it is below the longest kind."""
    kinds = [str(period_kind(header)) for header in headers]
    dates = [header for header, kind in zip(headers, kinds, strict=True) if kind == "day"]
    if len(dates) < 2:
        return kinds
    named = [FINEST_FIRST.index(kind) for kind in kinds if kind in _STEPS]
    possible = FINEST_FIRST[1 : max(named, default=len(FINEST_FIRST))]
    fitting = ["day"]
    for times in readings_of(dates):
        if times.nunique() > 1:
            cadence = Cadence.of(times.unique().sort_values())
            fitting += [grain for grain in possible if _steps_by(cadence, grain)]
    longest = max(fitting, key=FINEST_FIRST.index)
    return [longest if kind == "day" else kind for kind in kinds]


def _steps_by(cadence: Cadence, grain: str) -> bool:
    unit, count = _STEPS[grain]
    return cadence.unit == unit and cadence.step % count == 0


def readings_of(dates: Iterable[object]) -> Iterator[pd.DatetimeIndex]:
    """Yield some cells as dates by the clock, in each order of day and month that fits them."""
    cells = [tidy(cell) for cell in dates]
    for order in ("dmy", "mdy"):
        moments = [moment for cell in cells if (moment := moment_of(cell, order))]
        if len(moments) == len(cells):
            yield pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments])
