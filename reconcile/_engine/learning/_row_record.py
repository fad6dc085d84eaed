"""Which rows of a table a history's arrays were made from, so that more can be added."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from reconcile._engine.windows._grid import Grid
from reconcile._reading import Rows, recoded_as
from reconcile._reading.time import KeptTimes
from reconcile.hierarchy import KeyCodes, first_rows, group_ids
from reconcile.linalg import Array, Mask

_GROWTH = 1.5


class Appender:
    """Appends rows to arrays, at a cost that does not grow with their length.

    Each result is the start of a longer array, which has room for the next rows.
    """

    def __init__(self) -> None:
        self._storage_of: dict[int, tuple[Array, Array]] = {}

    def appended(self, rows: Array, more: Array) -> Array:
        """Return `rows` and then `more`. Both stay as they are."""
        length = len(rows) + len(more)
        # The room is given away once, since two results must not share it.
        _, storage = self._storage_of.pop(id(rows), (rows, rows))
        if len(storage) < length:
            storage = np.empty((int(_GROWTH * length), rows.shape[1]), dtype=rows.dtype)
            storage[: len(rows)] = rows
        result = storage[:length]
        result[len(rows) :] = more
        self._storage_of[id(result)] = (result, storage)
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored copy has no spare room."""
        return Appender, ()


@dataclass(frozen=True)
class RowRecord:
    """What it takes to turn a history's arrays back into rows.

    Attributes
    ----------
    keys : KeyCodes
        Those of the series that have had a row.
    places : int array
        The place of each of those in the cross-section.
    times : KeptTimes
        For each slot of each window.
    has_row : mask of shape (windows, nodes)
    width : int
        The number of slots in a window.
    """

    keys: KeyCodes
    places: Array
    times: KeptTimes
    has_row: Mask
    width: int
    appender: Appender = field(default_factory=Appender)

    @staticmethod
    def of(grid: Grid, nodes: Array, width: int) -> "RowRecord":
        """Describe the rows of a grid. `nodes` has each one's series."""
        rows = grid.rows
        placed = np.flatnonzero(grid.cell >= 0)
        cell = grid.cell[placed]
        has_row = np.zeros(grid.shape, dtype=bool)
        has_row.ravel()[cell] = True
        row_of_slot = np.full(grid.shape[0] * width, placed[0])
        row_of_slot[cell // grid.shape[1] * width + cell % width] = placed
        places = np.empty(rows.keys.codes.shape[1], dtype=np.intp)
        places[rows.series] = nodes
        return RowRecord(rows.keys, places, KeptTimes.of(rows.times, row_of_slot), has_row, width)

    def followed_by(self, later: "RowRecord") -> "RowRecord":
        """Add windows of the same hierarchy, whose series are among these."""
        has_row = self.appender.appended(self.has_row, later.has_row)
        return replace(self, times=self.times.followed_by(later.times), has_row=has_row)

    def since(self, window: int) -> "RowRecord":
        """Forget the windows before one."""
        times = self.times.take(slice(window * self.width, None))
        return RowRecord(self.keys, self.places, times, self.has_row[window:].copy(), self.width)

    def joined(self, later: Rows) -> Rows:
        """Return a row for each cell in `has_row`, in C order, and then the `later` rows."""
        window, node = np.nonzero(self.has_row)
        place, slot = np.divmod(node, self.width)
        series_at = np.zeros(self.places.max() + 1, dtype=np.intp)
        series_at[self.places] = np.arange(len(self.places))

        later_keys = recoded_as(later.keys, self.keys)
        codes = np.hstack([self.keys.codes, later_keys.codes])
        ids = group_ids(codes)
        keys = later_keys._replace(codes=codes[:, first_rows(ids)])
        series = np.concatenate([ids[series_at[place]], ids[len(self.places) + later.series]])
        times = self.times.joined(window * self.width + slot, later.times)
        positions = np.arange(len(series))
        return Rows(positions, series, keys, times).take(positions)
