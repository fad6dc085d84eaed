"""`reconcile check`: says what does not add up, and what could not be checked."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reconcile._engine import Windows
from reconcile._messages import counted, held_back, listed, warn
from reconcile._reading import Rows, as_frame, find_quantiles, is_interval, quotient
from reconcile.cli._notes import Flags
from reconcile.cli._options import Reading
from reconcile.cli._schemas import table_schema
from reconcile.cli._sums import Sums, windows_of
from reconcile.cli._wording import plain_number
from reconcile.cli.files import Files, InputFile, NumberColumn, read_files
from reconcile.cli.results import title_of
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array

_MOST_GAPS = 10


class _Gap(NamedTuple):
    """A total that does not add up: its `place` in words, its `value`, and its parts `summed`."""

    place: str
    value: float
    summed: float
    source: str

    @property
    def size(self) -> float:
        return abs(self.value - self.summed)


@dataclass
class _Findings:
    """What the check has found so far.

    Attributes
    ----------
    tolerance : float
        The gap that is allowed, as a share of the size of the parts.
    gaps : list of _Gap
        They include the largest, but need not be all of the `n_off`.
    n_checked, n_off : int
        How many sums were checked, and how many of those do not add up.
    n_open : Counter
        By column, how many sums lack a value or a part.
    """

    tolerance: float
    gaps: list[_Gap] = field(default_factory=list)
    n_checked: int = 0
    n_off: int = 0
    n_open: Counter[str] = field(default_factory=Counter)

    def check_windows(self, title: str, windows: Windows, column: Array) -> None:
        """Check a column of the whole table in some of its windows."""
        sums = Sums.of(windows.grid, windows.hierarchy, column)
        self.n_open[title] += int((sums.is_sum & ~sums.is_checked).sum())
        self._compare(sums, lambda row: f"{title}: {windows.grid.rows.text(row)}")

    def check_ratio(self, name: str, rows: Rows, values: Array, quotients: Array) -> None:
        """Check a column of the whole table against the quotient of its two measures."""
        sums = _as_sums(values, quotients)
        self._compare(sums, lambda row: f"{name}: {rows.text(row)}", "its measures give")

    def check_line_totals(self, source: InputFile) -> None:
        """Check the total of each line of a wide file against the sum of its periods."""
        wide = source.wide
        if wide is None or wide.total is None:
            return
        sheet = source.sheet
        totals = NumberColumn(sheet, wide.total).read(source.decimal)
        periods = [NumberColumn(sheet, name).read(source.decimal) for name in wide.finest]
        sums = _as_sums(totals, np.sum(periods, axis=0))
        self.n_open["The total of the periods"] += int(np.sum(~sums.is_checked))
        self._compare(sums, lambda row: f"{wide.total!r} in line {sheet.cells.index[row]}")

    def _compare(
        self, sums: Sums, place: Callable[[int], str], source: str = "its parts sum to"
    ) -> None:
        off_rows = np.flatnonzero(sums.is_off(self.tolerance))
        self.n_checked += int(sums.is_checked.sum())
        self.n_off += len(off_rows)
        largest_first = np.argsort(-np.abs(sums.gap[off_rows]), kind="stable")
        for row in off_rows[largest_first[:_MOST_GAPS]].tolist():
            self.gaps.append(_Gap(place(row), sums.value[row], sums.summed[row], source))

    def open_sums(self) -> list[str]:
        """Return a phrase for each column with sums that could not be checked."""
        return [
            f"{title}: {counted(count, 'sum')} could not be checked, for want of a value or a part"
            for title, count in self.n_open.items()
            if count
        ]


def _as_sums(values: Array, expected: Array) -> Sums:
    return Sums(values, expected, np.abs(expected), np.ones(len(values), dtype=bool))


def check_file(
    reading: Reading, path: Path, tolerance: float, is_strict: bool, flags: Flags
) -> bool:
    """Print what does not add up and what was not checked, and return whether the file passes."""
    if not tolerance >= 0:
        raise ValueError("--tolerance must not be negative.")
    files = read_files(reading, None, path)
    (source,) = files.sources
    table = source.table
    names = _checked_columns(files)
    # The numbers are no evidence of which rows are totals here, or the worst gaps would pass.
    schema, rows = table_schema(files.reading, table).settle(as_frame(table))
    with held_back() as warnings:
        all_windows = list(windows_of(schema, rows))

    findings = _Findings(tolerance)
    for key, windows in all_windows:
        for name in names:
            findings.check_windows(title_of(key, name), windows, table[name].to_numpy())
    findings.check_line_totals(source)
    for name, (numerator, denominator) in reading.ratios.items():
        if name in table:
            parts = quotient(table[numerator].to_numpy(), table[denominator].to_numpy())
            findings.check_ratio(name, rows, table[name].to_numpy(), parts)

    open_along_time = [warning for warning in warnings if warning.kind == "open_sums"]
    unchecked = list(source.unchecked)
    unchecked += [flags.worded(warning) for warning in open_along_time]
    unchecked += findings.open_sums()
    if not findings.n_checked:
        reason = "; ".join(unchecked) or "Aggregate rows need a blank key, or a --marker"
        raise ValueError(f"There is no sum to check. {reason}.")
    _print_findings(findings, unchecked)
    return not findings.gaps and not (is_strict and unchecked)


def _checked_columns(files: Files) -> list[str]:
    """Return the columns of `--model`, or else all the numbers but for the ends of intervals."""
    if files.reading.models:
        return files.values
    (source,) = files.sources
    columns = list(source.shown.columns)
    ends = [name for name in columns if is_interval(name, columns)]
    for found in find_quantiles(columns, columns):
        if found.mean in columns:  # As `run` writes them.
            ends += [name for name in found.names if name not in ends]
    if source.wide is not None:  # "2019 Q4" is no quantile of "2019".
        ends = [name for name in ends if name not in source.wide.periods]
    if ends:
        text = f"{listed(ends)} are intervals, which are not meant to add up."
        warn(AssumptionWarning(text, kind="bounds", subject=ends, override="--model"))
    return [name for name in files.values if name not in ends] or files.values


def _print_findings(findings: _Findings, unchecked: list[str]) -> None:
    checked = counted(findings.n_checked, "sum")
    if findings.gaps:
        print(f"{findings.n_off:,} of {checked} do not add up. The largest gaps:")
    elif unchecked:
        print(f"No gap in the {checked} that could be checked.")
    else:
        print(f"Everything adds up: {checked} checked.")
    largest_first = sorted(findings.gaps, key=lambda gap: -gap.size)
    for place, value, summed, source in largest_first[:_MOST_GAPS]:
        print(
            f"  {place} is {value:.10g}, but {source} {summed:.10g} "
            f"(off by {plain_number(value - summed, '+', digits=6)})"
        )
    for text in unchecked:
        print(f"Not checked: {text.removesuffix('.')}.")
