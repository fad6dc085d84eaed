"""The periods of one section, in the order in which the report shows them."""

from typing import NamedTuple

import numpy as np

from reconcile._reading.time import RowTimes
from reconcile.hierarchy import first_rows, group_ids


class Stretch(NamedTuple):
    """The periods of one kind from one origin, which the report draws in one chart.

    Attributes
    ----------
    name : str
        Such as "week", or "week from 2024-03-01" if there are several origins.
    kind : str or int
        The grain or the order. It is "" in a table that has neither.
    start : int
        The place of its first period among all of them.
    dates : list of str
    """

    name: str
    kind: object
    start: int
    dates: list[str]


class PeriodAxis:
    """The distinct periods of some rows, by kind (finest first), origin (latest first) and date.

    Attributes
    ----------
    of_row : int array of shape (rows,)
        Each row's period.
    stretches : list of Stretch
    """

    def __init__(self, times: RowTimes) -> None:
        self._times = times
        kind = times.kinds().codes
        origin = times.origins().codes
        date = times.date.codes
        ids = group_ids(np.array([kind, origin, date]))
        examples = first_rows(ids)

        # The finest kind is taken to be the one with the most dates.
        dates_of_kinds = np.unique([kind[examples], date[examples]], axis=1)
        n_dates = np.bincount(dates_of_kinds[0])[kind[examples]]
        order = np.lexsort((date[examples], -origin[examples], kind[examples], -n_dates))
        self.of_row = np.argsort(order)[ids]
        self._example_rows = examples[order]
        self.stretches = self._find_stretches()

    def __len__(self) -> int:
        return len(self._example_rows)

    def text(self, period: int) -> str:
        """Name a period, as in "2024-03-01 (month)"."""
        return self._times.text(int(self._example_rows[period]))

    def _find_stretches(self) -> list[Stretch]:
        kinds = self._times.kinds()
        origins = self._times.origins()
        examples = self._example_rows
        starts = first_rows(group_ids(np.array([kinds.codes[examples], origins.codes[examples]])))
        stretches = []
        for start, rows in zip(starts.tolist(), np.split(examples, starts[1:]), strict=True):
            kind = kinds.values[kinds.codes[rows[0]]]
            name = str(kind)
            if len(origins.values) > 1:
                name = f"{kind} from {origins.text(rows[0])}".strip()
            dates = [self._times.date.text(row) for row in rows]
            stretches.append(Stretch(name, kind, start, dates))
        return stretches
