"""What happened before the forecasts, as the report draws it. Each command has its own source."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import shown
from reconcile._reading import Rows, find_codes, recoded_as
from reconcile.forecasting import Prediction, SettledSales
from reconcile.hierarchy import KeyCodes
from reconcile.linalg import Array


class RecentActuals(NamedTuple):
    """The last `dates` before some forecasts, as text, and `values` of shape (series, dates).

    Where the history overlaps the forecasts, `values` go on with a column for each of their dates.
    """

    dates: list[str]
    values: Array

    @staticmethod
    def none_for(keys: KeyCodes) -> "RecentActuals":
        """Return no date for each of some series."""
        return RecentActuals([], np.empty((keys.codes.shape[1], 0)))


@dataclass(frozen=True)
class TableActuals:
    """The `rows` of a history that `run` was given, and its `values`, of shape (rows,).

    Where the models forecast different actuals, `measures` has those of each.
    """

    rows: Rows
    values: Array
    measures: Mapping[str, Array] = field(default_factory=dict)

    def of(self, output: str) -> "TableActuals":
        """Return the actuals that one output forecasts."""
        if output not in self.measures:
            return self
        return TableActuals(self.rows, self.measures[output])

    def recent(
        self, group: Hashable, keys: KeyCodes, kind: object, count: int, ahead: list[str]
    ) -> RecentActuals:
        """Return `count` periods of a `kind` before the dates `ahead`, for `keys` in a `group`."""
        rows = self._rows_by_group.get(group)
        if rows is None or kind not in rows.times.kinds().values:
            return RecentActuals.none_for(keys)
        kinds = rows.times.kinds()
        date_codes = rows.times.date.codes
        is_of_kind = kinds.codes == kinds.values.get_loc(kind)
        dates = pd.Index(map(shown, rows.times.date.values))
        of_kind = dates[np.unique(date_codes[is_of_kind])]
        is_before = ~np.logical_or.accumulate(of_kind.isin(ahead))
        before = of_kind[is_before][-count:].tolist()
        drawn = before if is_before.all() else [*before, *ahead]
        periods = pd.Index(drawn).get_indexer(dates)[date_codes]
        series = find_codes(recoded_as(rows.keys, keys).codes, keys.codes)[rows.series]
        is_wanted = is_of_kind & (periods >= 0) & (series >= 0)

        values = np.full((keys.codes.shape[1], len(drawn)), np.nan)
        values[series[is_wanted], periods[is_wanted]] = self.values[rows.position[is_wanted]]
        return RecentActuals(before, values)

    @cached_property
    def _rows_by_group(self) -> dict[Hashable, Rows]:
        return dict(self.rows.by_group())


@dataclass(frozen=True)
class SalesActuals:
    """The `history` that `forecast` has fitted, at each grain of its `prediction`."""

    history: SettledSales
    prediction: Prediction

    def of(self, output: str) -> "SalesActuals":
        """As in `TableActuals`. There is one output."""
        return self

    def recent(
        self, group: Hashable, keys: KeyCodes, kind: object, count: int, ahead: list[str]
    ) -> RecentActuals:
        """As in `TableActuals`. There is one group, and `keys` has all the nodes, in order."""
        lines = self.prediction.lines
        # Forecasts of one grain have no column of kinds.
        line = next((line for line in lines if line.label == kind), lines[0])
        dates = line.dates[: line.n_past][-count:]
        return RecentActuals(list(map(shown, dates)), line.past(self._finest)[-count:].T)

    @cached_property
    def _finest(self) -> Array:
        """The actuals, with shape (finest periods, nodes)."""
        return self.history.actuals()
