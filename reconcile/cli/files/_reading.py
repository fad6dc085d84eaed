"""From users' files to clean long tables."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import repeated
from reconcile._messages import counted, listed, silenced, warn
from reconcile.cli._options import ORIGIN, Reading
from reconcile.cli.files._dates import period_kind, read_dates
from reconcile.cli.files._hidden_subtotals import look_for_hidden_subtotals
from reconcile.cli.files._keys import Keys, key_texts, read_keys, warn_of_near_twins
from reconcile.cli.files._numbers import NumberColumn
from reconcile.cli.files._opening import open_sheet
from reconcile.cli.files._proposals import no_structure, time_column, time_columns
from reconcile.cli.files._rows import data_rows, with_dates_filled
from reconcile.cli.files._sheets import Sheet, folded, no_column
from reconcile.cli.files._source import Source
from reconcile.cli.files._values import Numbers
from reconcile.cli.files._wide import Wide
from reconcile.linalg import Array
from reconcile.tables import is_interval

_VALUE = "forecast"


class Files(NamedTuple):
    """`reading` has what the files settled, such as the time column. `values` may be models."""

    reading: Reading
    sources: list[Source]
    values: list[str]


class _Shaped(NamedTuple):
    sheet: Sheet  # As in the file, without its notes.
    keys: Keys
    wide: Wide | None
    n_undated: int


def read_files(
    reading: Reading, history: Path | None, other: Path | None, extras: Sequence[str] = ()
) -> Files:
    """Read each file given. `extras` name more columns of numbers, in the last."""
    sheets = _opened(reading, history, other, extras)
    reading, shaped = _shaped(reading, sheets, extras)
    assert reading.time is not None
    is_history = [True] * (history is not None) + [False] * (other is not None)
    longs = _long(reading, shaped, is_history, extras)
    columns = Numbers(reading, longs, is_history, extras)
    times = {
        name: read_dates(longs, name, reading.date_order)
        for name in (reading.time, reading.end)
        if name
    }
    sources = []
    for at, (own, long) in enumerate(zip(shaped, longs, strict=True)):
        width = len(own.wide.periods) if own.wide else 1
        table = own.keys.values.iloc[np.arange(len(own.sheet.cells)).repeat(width)].reset_index(
            drop=True
        )
        table = table.assign(**{name: dates[at].values for name, dates in times.items()})
        if reading.grain is not None:
            table[reading.grain] = key_texts(long.cells[reading.grain])
        if ORIGIN in long.cells and ORIGIN not in [*table.columns, *reading.models]:
            table[ORIGIN] = _origins(long, reading.date_order)
        numbers, decimal = columns.read(at, table)
        if own is shaped[-1]:
            look_for_hidden_subtotals(long.name, table, numbers[columns.values[0]], reading)
        shown = own.sheet.cells.assign(**own.keys.shown).reset_index(drop=True)
        if own.wide is None:
            shown = shown.assign(**{name: dates[at].shown for name, dates in times.items()})
        unchecked = [f"{counted(own.n_undated, 'total')} with no date"] * bool(own.n_undated)
        unchecked += [f"the column {name!r}, which has units" for name in columns.unread(at)]
        wide = own.wide and own.wide.with_subtotals_placed(own.sheet, decimal)
        if wide is not None:
            unchecked += [f"the column {name!r}" for name, own in wide.subtotals.items() if not own]
        if wide is not None and wide.has_open_sums:
            unchecked.append("sums along time, among periods that are only labels")
            warn(
                f"{long.name}: its periods are labels of several kinds, so sums along time stay "
                "open."
            )
        sources.append(Source(own.sheet, table.assign(**numbers), shown, wide, decimal, unchecked))
    for name in reading.keys:
        warn_of_near_twins(
            name, pd.concat([one.keys.values[name] for one in shaped]).dropna().unique()
        )
    return Files(reading, sources, columns.values)


def _opened(
    reading: Reading, history: Path | None, other: Path | None, extras: Sequence[str]
) -> list[Sheet]:
    """Open the files. Headers are spelt as in the options, or else with the fewest capitals."""
    named = [*reading.named, *extras]
    if twice := repeated(list(map(folded, named))):
        raise ValueError(f"The column {listed(twice)} is given two roles. Check the options.")
    files = ((history, reading.history_sheet), (other, reading.sheet))
    sheets = [
        open_sheet(
            path,
            reading.keys,
            reading.time or "ds",
            reading.encoding,
            sheet if other else sheet or reading.sheet,
        )
        for path, sheet in files
        if path is not None
    ]
    headers = [
        *sorted(str(name) for one in sheets for name in one.cells if not period_kind(name)),
        "ds",
        ORIGIN,
        *named,
    ]
    spelling = {folded(name): name for name in headers}
    return [_renamed(sheet, spelling) for sheet in sheets]


def _shaped(
    reading: Reading, sheets: list[Sheet], extras: Sequence[str]
) -> tuple[Reading, list[_Shaped]]:
    """Settle where the times are, and find each file's rows and keys."""
    taken = [*reading.named, *extras, ORIGIN]
    if reading.structure is None:
        raise no_structure(sheets[-1], taken)
    time = reading.time or next(("ds" for sheet in sheets if "ds" in sheet.cells), None)
    for sheet in sheets[::-1]:
        if time is None and (candidates := time_columns(sheet, taken)):
            with silenced():
                is_wide = (wide := Wide.of(sheet, taken)) and len(wide.periods) > 1
            time = None if is_wide else time_column(sheet, candidates, reading.keys)
    reading, shaped = replace(reading, time=(time := time or "ds")), []
    for sheet in sheets:
        wide, n_undated = None if time in sheet.cells else Wide.of(sheet, taken), 0
        if wide is not None:
            rows, times = (
                wide.data_rows(sheet, [name for name in sheet.cells if name in reading.keys]),
                [],
            )
        else:
            _require(sheet, [time, *filter(None, [reading.order, reading.grain, reading.end])])
            sheet = with_dates_filled(sheet, time, reading.keys)
            rows, n_undated = data_rows(sheet, time)
            named = (time, reading.order, reading.grain, reading.end, ORIGIN)
            times = [name for name in sheet.cells if name in named and name not in reading.keys]
        shaped.append(
            _Shaped(rows, read_keys(sheet, rows.cells.index, reading, times), wide, n_undated)
        )
    if reading.grain is None and any(one.wide and one.wide.grains for one in shaped):
        reading = replace(reading, grain="grain")
    return reading, shaped


def _long(
    reading: Reading, shaped: list[_Shaped], is_history: list[bool], extras: Sequence[str]
) -> list[Sheet]:
    """Make wide files long. Their numbers are the actuals, or else the history's one model."""
    assert reading.time is not None
    value, longs = next(iter(reading.models), _VALUE), []
    for own, is_past in zip(shaped, is_history, strict=True):
        sheet = own.sheet
        if own.wide is None and is_past and not reading.models and shaped[-1].wide:
            free = [
                name
                for name in sheet.cells
                if name not in [*reading.named, ORIGIN]
                and not is_interval(name, sheet.cells.columns)
            ]
            models = [name for name in free if NumberColumn(sheet, name).is_numeric]
            value = models[0] if len(models) == 1 else value
        if own.wide is not None:
            sheet = own.wide.long(sheet, reading.time, reading.target or "y" if is_past else value)
            if reading.grain is not None:
                kinds = own.wide.grains or [str(period_kind(name)) for name in own.wide.periods]
                sheet.cells[reading.grain] = np.tile(kinds, len(own.sheet.cells))
        needed = [reading.order, reading.grain, reading.end]
        needed += [] if own.wide and own is not shaped[-1] else reading.models
        needed += [reading.target] * is_past + [*extras] * (own is shaped[-1])
        _require(sheet, list(filter(None, needed)))
        longs.append(sheet)
    return longs


def _require(sheet: Sheet, names: list[str]) -> None:
    if missing := [name for name in names if name not in sheet.cells]:
        raise ValueError(f"{sheet.name}: {no_column(missing, list(sheet.cells.columns))}")


def _origins(sheet: Sheet, order: str | None) -> Array:
    with suppress(ValueError), silenced():
        return read_dates([sheet], ORIGIN, order)[0].values
    return key_texts(sheet.cells[ORIGIN])


def _renamed(sheet: Sheet, spelling: dict[str, str]) -> Sheet:
    exact = set(sheet.cells.columns)
    names = [
        name if spelling.get(folded(name)) in exact else spelling.get(folded(name), str(name))
        for name in sheet.cells
    ]
    if twice := repeated(names):
        raise ValueError(
            f"{sheet.name} has more than one column {listed(twice)}. Rename or drop one."
        )
    return sheet._replace(cells=sheet.cells.set_axis(names, axis=1))
