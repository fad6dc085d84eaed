"""Periods across the columns: made long, and written back in their own shape."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import counted, listed, warn
from reconcile._schema import is_total, subtotal_of
from reconcile.cli.files._dates import month_number, period_kind
from reconcile.cli.files._keys import key_texts
from reconcile.cli.files._numbers import NumberColumn
from reconcile.cli.files._sheets import Sheet, folded
from reconcile.linalg import Array

_ROUNDING = 0.005  # Of a subtotal column.


class Wide(NamedTuple):
    """`periods` are the headers. `total` is that of their sum, and `grains` each one's kind.

    `subtotals` has the periods that a column such as "Q1 Total" sums: none, if that is unknown.
    """

    periods: list[str]
    total: str | None
    grains: list[str] | None
    subtotals: dict[str, list[str]]

    @staticmethod
    def of(sheet: Sheet, taken: list[str]) -> "Wide | None":
        free = [name for name in sheet.cells if name not in taken]
        kinds = {name: kind for name in free if (kind := period_kind(name))}
        if not kinds and len(numbers := list(filter(str.isdecimal, free))) > 1:
            kinds = dict.fromkeys(numbers, "label")
        if not kinds:
            return None
        total = next(filter(is_total, free), None)
        is_mixed = len(set(kinds.values())) > 1 and "label" not in kinds.values()
        subtotals = {
            name: list[str]()
            for name in free
            if name != total and (is_total(name) or period_kind(subtotal_of(name) or ""))
        }
        wide = Wide(list(kinds), total, list(kinds.values()) if is_mixed else None, subtotals)
        warn(
            f"{sheet.name}: the columns {listed(kinds, 3)} are periods"
            + (", and the finer ones add up to the coarser" if is_mixed else "")
            + (f"; {total!r} is their sum." if total else ".")
        )
        return wide

    @property
    def has_open_sums(self) -> bool:
        """Whether labels of several kinds, such as Jan and Q1, hide sums that we cannot place."""
        words = (re.findall("[a-z]+", name.casefold()) for name in self.periods)
        shapes = {"" if any(map(month_number, own)) else "".join(own) for own in words}
        return self.grains is None and len(shapes) > 1

    @property
    def finest(self) -> list[str]:
        grains = self.grains or ["day"] * len(self.periods)
        first = min(grains, key=["day", "week", "month", "quarter", "year"].index)
        return [name for name, grain in zip(self.periods, grains, strict=True) if grain == first]

    def with_subtotals_placed(self, sheet: Sheet, decimal: str) -> "Wide":
        """Find the run of periods next to each subtotal that adds up to it."""
        headers, placed = list(sheet.cells.columns), dict(self.subtotals)
        values = {
            name: np.nan_to_num(column.read(decimal))
            for name in (*self.finest, *placed)
            if placed and not (column := NumberColumn(sheet, name)).failures(decimal)
        }
        for name in placed:
            at, least = headers.index(name), _ROUNDING * np.abs(values.get(name, 0)).sum()
            for side in (headers[at + 1 :], headers[:at][::-1]) if name in values else ():
                run, gap = [one for one in side if one in self.finest], values[name]
                for count, period in enumerate(run, 1):
                    if (size := np.abs(gap := gap - values[period]).sum()) <= least:
                        placed[name], least = run[:count], size
            warn(
                f"{sheet.name}: {name!r} is the sum of "
                f"{listed(sorted(placed[name], key=headers.index), 3)}."
                if placed[name]
                else f"{sheet.name}: {name!r} is not the sum of the periods next to it, so it is "
                "left as it is, and may not add up."
            )
        return self._replace(subtotals=placed)

    def data_rows(self, sheet: Sheet, keys: list[str]) -> Sheet:
        """Drop blank rows, repeated headers, footnotes, and the headings of an outline."""
        cells = sheet.cells
        is_given = cells.map(lambda cell: not pd.isna(cell) and bool(str(cell).strip())).astype(
            bool
        )
        is_blank, labels = ~is_given.any(axis=1), pd.Series(key_texts(cells[keys[0]]), cells.index)
        is_alone = is_given.iloc[:, 0] & (is_given.sum(axis=1) == 1)
        is_after = ~is_given[self.periods].any(axis=1)[::-1].cummax()[::-1]
        follows_total = labels.fillna("").map(is_total).shift(fill_value=False)
        is_prose = labels.str.contains(r":|\s.*\s.*\s|^\W+$", na=False)
        is_footnote = (is_after & (is_blank | follows_total | is_prose)).cummax()
        heads = is_given[keys[1:]].any(axis=1) & ~is_given[keys[0]]
        is_note = is_alone & (is_footnote | heads.shift(-1, fill_value=False))
        if is_note.any():
            warn(
                f"{sheet.name}: skipped {counted(is_note.sum(), 'line')} with no numbers, such as "
                f"line {is_note.idxmax()}."
            )
        is_header = labels.map(folded).eq(folded(keys[0])) & cells[self.periods[0]].eq(
            self.periods[0]
        )
        if (cells := cells[~(is_blank | is_note | is_header)]).empty:
            raise ValueError(f"{sheet.name} has a header, but no rows under it.")
        if len(doubtful := labels[is_alone & is_after & ~is_note]):
            warn(
                f"{sheet.name}: {listed(doubtful, 3)} has no numbers, and counts as a series with "
                f"missing values. If line {doubtful.index[0]} is a note, delete it."
            )
        return sheet._replace(cells=cells)

    def long(self, sheet: Sheet, time: str, value: str) -> Sheet:
        """Return the times and the values, row by row. Line numbers repeat."""
        cells, times = sheet.cells[self.periods], self.periods
        if self.grains is not None:
            times = [
                f"{name}-01-01" if name.isdecimal() and len(name) == 4 else name for name in times
            ]
        columns = {
            time: np.tile(np.array(times, dtype=object), len(cells)),
            value: cells.to_numpy().ravel(),
        }
        return sheet._replace(cells=pd.DataFrame(columns, cells.index.repeat(len(times))))

    def filled(self, shown: pd.DataFrame, columns: dict[str, Array], value: str) -> pd.DataFrame:
        """Put `value` in the periods' places, and each other column after them, by period."""
        parts: dict[str, Array] = {}
        for name, values in columns.items():
            suffix = (
                ""
                if name == value
                else name.removeprefix(value)
                if name.startswith(value)
                else f" {name}"
            )
            table = values.reshape(len(shown), -1)
            parts |= {period + suffix: table[:, at] for at, period in enumerate(self.periods)}
        new = pd.DataFrame(parts, shown.index)
        whole_row = {} if self.total is None else {self.total: self.finest}
        for name, periods in (self.subtotals | whole_row).items():
            if periods:
                new[name] = new[periods].sum(axis=1, skipna=False)
        whole = pd.concat([shown.drop(columns=new.columns, errors="ignore"), new], axis=1)
        return whole[list(dict.fromkeys([*shown.columns, *new.columns]))]
