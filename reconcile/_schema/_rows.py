"""The rows of a long table, as integer codes. All work after reading is done on these."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import label_text
from reconcile._time import RowTimes
from reconcile.hierarchy import NULL, KeyCodes, group_ids
from reconcile.linalg import Array


class Rows(NamedTuple):
    """Where some rows of a table belong. `Schema.read` makes them.

    Attributes
    ----------
    position : int array of shape (rows,)
        Each row's place in the table, and so in any of its columns of numbers.
    series : int array of shape (rows,)
        Each row's series, as a place in `keys`.
    keys : KeyCodes, with codes of shape (key columns, series)
        A key is null where it is summed over, however the table marked that.
    times : RowTimes
    groups : KeyCodes or None
        Each series' values in the columns that split the table into separate hierarchies.
    """

    position: Array
    series: Array
    keys: KeyCodes
    times: RowTimes
    groups: KeyCodes | None = None

    def take(self, rows: Array) -> "Rows":
        """Keep some rows, and only their series and dates."""
        series, kept_series = pd.factorize(self.series[rows])
        return Rows(
            self.position[rows],
            series,
            self.keys.take(kept_series),
            self.times.take(rows),
            self.groups and self.groups.take(kept_series),
        )

    def by_group(self) -> Iterator[tuple[Hashable, "Rows"]]:
        """Yield each group's keys, as text, and its rows. Without groups there is one, None."""
        if self.groups is None:
            yield None, self
            return
        group_of_row = group_ids(self.groups.codes)[self.series]
        sorted_rows = np.argsort(group_of_row, kind="stable")
        for members in np.split(sorted_rows, np.cumsum(np.bincount(group_of_row))[:-1]):
            yield group_key(self.groups, self.series[members[0]]), self.take(members)

    def as_column(self, values: Array, n_table_rows: int) -> Array:
        """Put values for these rows in their places among all the rows of the table."""
        column = np.full(n_table_rows, np.nan)
        column[self.position] = values
        return column

    def text(self, row: int) -> str:
        """Name one row for a message, as in "shop=A at 2024-03-01"."""
        (name,) = self.keys.take(self.series[row : row + 1]).to_names()
        return f"{name} at {self.times.text(row)}"


def group_key(groups: KeyCodes, series: int) -> Hashable:
    """Return the key of one series' group: text, or for several columns a tuple of it."""
    key = tuple(
        None if code == NULL else label_text(values[code])
        for values, code in zip(groups.values, groups.codes[:, series], strict=True)
    )
    return key[0] if len(key) == 1 else key
