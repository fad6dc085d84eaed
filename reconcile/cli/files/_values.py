"""Which columns hold the numbers to work on, and with which decimal mark."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from reconcile._messages import listed, silenced, warn
from reconcile.cli._options import ORIGIN, Reading
from reconcile.cli._sums import Sums, placed
from reconcile.cli.files._numbers import NumberColumn, decimal_mark
from reconcile.cli.files._sheets import Sheet
from reconcile.linalg import Array
from reconcile.tables import NIXTLA_END

_NEAR = 0.2  # Of the totals.
_CLEARLY = 3


class Numbers:
    """The numeric columns of long sheets. `values` are those that all have, with no other role."""

    def __init__(
        self, reading: Reading, sheets: list[Sheet], is_history: list[bool], extras: Sequence[str]
    ) -> None:
        self._reading, self._sheets = reading, sheets
        taken = [*reading.named, *extras, ORIGIN]
        free = [] if reading.models else [name for name in sheets[-1].cells if name not in taken]
        free = [name for name in free if not NIXTLA_END.fullmatch(name)]
        self._parsed = [
            {
                name: NumberColumn(sheet, name)
                for name in sheet.cells
                if name in [*reading.models, *free, *extras, reading.order, reading.target]
                or NIXTLA_END.fullmatch(name)
            }
            for sheet in sheets
        ]
        numeric = [
            name
            for name in free
            if any(name in own and own[name].is_numeric for own in self._parsed)
        ]
        self.values = reading.models or [
            name for name in numeric if all(name in own for own in self._parsed)
        ]
        if not self.values and is_history == [True, False] and reading.target in self._parsed[0]:
            self.values = numeric  # The history holds only actuals.
        if not self.values:
            raise ValueError(
                f"{' and '.join(one.name for one in sheets)}: no column of numbers to work on"
                f"{' in both' * (len(sheets) > 1)}. Name it with --model."
            )
        self._free, self._used = free, [*self.values, *extras, reading.order]
        self._targets = [reading.target if is_past else None for is_past in is_history]
        if lacking := [name for name in numeric if name not in self.values]:
            warn(
                f"The history has no column {listed(lacking)}, so it is left as it is, and may not "
                "add up."
            )

    def unread(self, at: int) -> list[str]:
        """Return the columns that hold amounts in a form that we cannot read."""
        own = self._parsed[at]
        return [
            name
            for name in self._free
            if name in own and name not in self.values and own[name].has_amounts
        ]

    def read(self, at: int, table: pd.DataFrame) -> tuple[dict[str, Array], str]:
        """Return one sheet's numbers, for the rows of `table`, and its decimal mark."""
        sheet, parsed = self._sheets[at], self._parsed[at]
        used = {
            name: own for name, own in parsed.items() if name in (*self._used, self._targets[at])
        }
        decimal = self._reading.decimal or decimal_mark(sheet, list(used.values()))
        numbers = {name: column.read(decimal) for name, column in used.items()}
        for name, column in used.items():
            if sign := column.currency():
                warn(f"{sheet.name}: {name!r} is in {sign}, and is written as plain numbers.")
            if column.has_zero_dashes():
                warn(f"{sheet.name}: a dash in {name!r} is the accounting format's zero.")
        if self._reading.decimal is None:
            self._confirm(sheet, table, used, decimal)
        for name, column in parsed.items():
            if NIXTLA_END.fullmatch(name) and not column.failures(decimal):
                numbers[name] = column.read(decimal)
        if self.unread(at):
            warn(
                f"{sheet.name}: {listed(self.unread(at))} have units among the numbers, so they "
                "are left as they are."
            )
        return numbers, decimal

    def _confirm(
        self, sheet: Sheet, table: pd.DataFrame, used: dict[str, NumberColumn], decimal: str
    ) -> None:
        """Say what the mark is, or refuse it where only the other comes near to adding up."""
        if decimal == "," and any(column.has_commas() for column in used.values()):
            warn(f"{sheet.name}: numbers have a decimal comma.")
        if any(column.failures(",") for column in used.values()):
            return
        for name, column in used.items():
            if decimal == "." and (doubt := column.doubt()):
                point, comma = (self._misfit(table, column.read(mark)) for mark in ".,")
                if comma < _NEAR and _CLEARLY * comma < point - 1e-9:
                    raise ValueError(
                        f"{sheet.name}: {doubt!r} in {name!r} seems to have a thousands separator, "
                        "as only then do the numbers come near to adding up. Pass --decimal , if "
                        "so, or else --decimal ."
                    )
                warn(f"{sheet.name}: the point in {doubt!r} is decimal. If not, pass --decimal ,")
                return

    def _misfit(self, table: pd.DataFrame, values: Array) -> float:
        gap = size = 0.0
        with suppress(ValueError), silenced():
            for _, grid, hierarchy in placed(table, self._reading):
                own = Sums.of(grid, hierarchy, values)
                gap += np.nansum(np.abs(own.gap))
                size += np.nansum(np.fmax(own.size, np.abs(own.value))[own.is_checked])
        return gap / size if size else np.nan
