"""`reconcile check`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from reconcile._messages import counted, held_back, listed, warn
from reconcile.cli._options import Reading
from reconcile.cli._sums import Sums, placed
from reconcile.cli._trials import heading
from reconcile.cli.files import InputFile, NumberColumn, read_files
from reconcile.tables import is_interval

_SHOWN = 10


def check_file(reading: Reading, path: Path, tolerance: float, is_strict: bool) -> bool:
    """Print what does not add up and what was not checked, and return whether the file passes."""
    if not tolerance >= 0:
        raise ValueError("--tolerance must not be negative.")
    is_named = bool(reading.models)
    reading, (source,), names = read_files(reading, None, path)
    columns = list(source.shown.columns)
    if not is_named and (bounds := [name for name in columns if is_interval(name, columns)]):
        warn(f"{listed(bounds)} are intervals, which are not meant to add up.")
        names = [name for name in names if name not in bounds] or names
    with held_back() as held:
        grids = list(placed(source.table, reading))
    unchecked = [*source.unchecked, *(text for text in map(str, held) if "left open" in text)]
    gaps, n_off, n_checked, n_open = [], 0, 0, Counter[str]()
    for key, grid, hierarchy in grids:
        for name in names:
            sums = Sums.of(grid, hierarchy, source.table[name].to_numpy())
            n_checked += int(sums.is_checked.sum())
            n_open[heading(key, name)] += int((sums.is_sum & ~sums.is_checked).sum())
            n_off += len(off := np.flatnonzero(sums.is_off(tolerance)))
            gaps += [
                (
                    f"{heading(key, name)}: {grid.rows.described(at)}",
                    sums.value[at],
                    sums.summed[at],
                )
                for at in off[np.argsort(-np.abs(sums.gap[off]), kind="stable")[:_SHOWN]].tolist()
            ]
    for place, value, parts in _row_totals(source):
        n_open["The total of the periods"] += (is_open := bool(np.isnan(value - parts)))
        n_checked += not is_open
        if abs(value - parts) > tolerance * abs(parts):
            gaps.append((place, value, parts))
            n_off += 1
    unchecked += [
        f"{name}: {counted(count, 'sum')} could not be checked, for want of a value or a part"
        for name, count in n_open.items()
        if count
    ]
    if not n_checked:
        advice = "Aggregate rows need a blank key, or a --marker"
        raise ValueError(f"There is no sum to check. {'; '.join(unchecked) or advice}.")
    _print(gaps, n_off, n_checked, unchecked)
    return not gaps and not (is_strict and unchecked)


def _row_totals(source: InputFile) -> Iterator[tuple[str, float, float]]:
    """Yield the total of each line of a wide file, beside the sum of its periods."""
    if (wide := source.wide) is not None and wide.total is not None:
        own, *parts = (
            NumberColumn(source.sheet, name).read(source.decimal)
            for name in (wide.total, *wide.finest)
        )
        for line, value, summed in zip(
            source.sheet.cells.index, own, np.sum(parts, axis=0), strict=True
        ):
            yield f"{wide.total!r} in line {line}", value, summed


def _print(
    gaps: list[tuple[str, float, float]], n_off: int, n_checked: int, unchecked: list[str]
) -> None:
    if gaps:
        print(f"{n_off:,} of {counted(n_checked, 'sum')} do not add up. The largest gaps:")
    elif unchecked:
        print(f"No gap in the {counted(n_checked, 'sum')} that could be checked.")
    else:
        print(f"Everything adds up: {counted(n_checked, 'sum')} checked.")
    for place, value, parts in sorted(gaps, key=lambda gap: -abs(gap[1] - gap[2]))[:_SHOWN]:
        print(
            f"  {place} is {value:.10g}, but its parts sum to {parts:.10g} "
            f"(off by {value - parts:+.6g})"
        )
    for text in unchecked:
        print(f"Not checked: {text.removesuffix('.')}.")
