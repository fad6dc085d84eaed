"""One group's output column as series by periods, which is how the report shows it."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from reconcile._steps import has_intervals
from reconcile.cli._outcome import Outcome, base_of, plain_causes
from reconcile.cli._sums import Sums
from reconcile.hierarchy import NULL
from reconcile.linalg import Array
from reconcile.tables import (
    Case,
    Rows,
    as_frame,
    as_list,
    find,
    interval_names,
    shown,
    split_groups,
    stem_of,
)

_LEAST_PAST = 36
_MOST_PAST = 400


class View:
    """`place` is each cell's row in the table, or −1. Periods are sorted from the finest grain."""

    def __init__(self, outcome: Outcome, key: Hashable, cases: list[Case]) -> None:
        self.outcome, self.key, self.cases, self.output = outcome, key, cases, cases[0].output
        self.rows = rows = self._rows_of(outcome.base)
        self.names = rows.keys.to_names()
        self.labels = [
            " / ".join(str(key) for key in own if key is not None) or "Total"
            for own in zip(
                *(
                    np.array([*values, None], dtype=object)[codes]
                    for values, codes in zip(*rows.keys[1:], strict=True)
                ),
                strict=True,
            )
        ]
        kinds, origins = rows.kinds(), rows.origins()
        counts = [
            len(np.unique(rows.time.codes[kinds.codes == at])) for at in range(len(kinds.values))
        ]
        codes = np.array(
            [-np.array(counts)[kinds.codes], kinds.codes, -origins.codes, rows.time.codes]
        )
        _, self._first, period = np.unique(
            np.ravel_multi_index(
                codes - codes.min(axis=1, keepdims=True), np.ptp(codes, axis=1) + 1
            ),
            return_index=True,
            return_inverse=True,
        )
        self.place = np.full((len(self.names), len(self._first)), -1)
        self.place[rows.series, period] = rows.position
        self.base, self.result = (
            self.of(base_of(cases)),
            self.of(outcome.result[self.output].to_numpy()),
        )
        self.change = np.nan_to_num(self.result - self.base)
        self.change[np.abs(self.change) <= 1e-9 * np.abs(self.base)] = 0.0

    def of(self, column: Array) -> Array:
        return np.append(column.astype(float), np.nan)[self.place]

    def period(self, at: int) -> str:
        return self.rows.period(int(self._first[at]))

    @cached_property
    def sums(self) -> dict[str, Array]:
        """The base forecasts' `summed` parts, and whether each is `checked` and `off`."""
        columns = np.full((3, len(self.outcome.base)), np.nan)
        for case in self.cases:
            own = Sums.of(case.grid, case.fitted.hierarchy_, case.inputs.base, case.zero)
            columns[:, case.grid.rows.position] = own.summed, own.is_checked, own.is_off()
        summed, checked, off = map(self.of, columns)
        return {"summed": summed, "checked": checked == 1, "off": off == 1}

    @cached_property
    def interval(self) -> tuple[str, Array, Array] | None:
        """The widest reconciled interval: its coverage in words, and its ends."""
        if not has_intervals(self.cases[0].fitted):
            return None
        result, share = self.outcome.result, np.max(self.outcome.fitted.coverage)
        names = interval_names(stem_of(self.output, result.columns), share)
        return (
            f"{100 * share:g}%",
            self.of(result[names.lower].to_numpy()),
            self.of(result[names.upper].to_numpy()),
        )

    @cached_property
    def grains(self) -> list[dict[str, Any]]:
        """For each kind of period, and each origin: its `dates`, from `start`, and its `past`."""
        kinds, origins, result = self.rows.kinds(), self.rows.origins(), []
        pairs = np.array([kinds.codes[self._first], origins.codes[self._first]])
        starts = np.flatnonzero(np.diff(pairs, prepend=-1).any(axis=0))
        for start, own in zip(starts.tolist(), np.split(self._first, starts[1:]), strict=True):
            kind = kinds.values[kinds.codes[own[0]]]
            name = (
                f"{kind} from {origins.at(own[0])}".strip()
                if len(origins.values) > 1
                else str(kind)
            )
            dates, actuals = self._past(kind, min(max(3 * len(own), _LEAST_PAST), _MOST_PAST))
            result.append(
                {
                    "name": name,
                    "start": start,
                    "dates": [self.rows.time.at(row) for row in own],
                    "past": dates,
                    "actuals": actuals,
                }
            )
        return result

    def parents(self) -> list[list[int]]:
        """Return the series just above each one. Where keys cross, there are several."""
        codes, parents = self.rows.keys.codes, [list[int]() for _ in self.names]
        masks, of_series = np.unique(codes != NULL, axis=1, return_inverse=True)
        is_above = (masks[:, :, None] <= masks[:, None, :]).all(axis=0) & ~np.eye(
            masks.shape[1], dtype=bool
        )
        for upper, lower in np.argwhere(is_above & ~(is_above @ is_above)):
            own = np.flatnonzero(of_series.ravel() == lower)
            found = find(np.where(masks[:, [upper]], codes[:, own], NULL), codes)
            for child, parent in zip(
                own[found >= 0].tolist(), found[found >= 0].tolist(), strict=True
            ):
                parents[child].append(parent)
        return parents

    @cached_property
    def levels(self) -> tuple[list[str], Array]:
        """The levels' names, and each series' level."""
        masks, of_series = np.unique(self.rows.keys.codes != NULL, axis=1, return_inverse=True)
        columns = np.array(self.rows.keys.columns, dtype=object)
        return [" / ".join(columns[mask]) or "total" for mask in masks.T], of_series.ravel()

    def causes(self, series: int, period: int, most: int) -> list[tuple[str, float]] | None:
        """Say why one cell moved, if its method can."""
        position = self.place[series, period]
        case = next(case for case in self.cases if position in case.grid.rows.position)
        try:
            causes = case.explanation(int(np.argmax(case.grid.rows.position == position)))
        except ValueError:
            return None
        return plain_causes(causes, most, self._labelled)

    @cached_property
    def _label_of(self) -> dict[str, str]:
        return dict(zip(self.names, self.labels, strict=True))

    def _labelled(self, cause: str) -> str:
        name, at, period = cause.rpartition(" at ")
        return self._label_of.get(cause) or self._label_of.get(name, name) + at + period

    def _rows_of(self, table: pd.DataFrame) -> Rows:
        frame, fitted = as_frame(table), self.outcome.fitted
        layout = fitted.layout_for(frame.columns)
        groups = split_groups(frame, as_list(fitted.by), layout.read(frame))
        return layout.cleaned(next(rows for key, rows in groups if key == self.key))

    @cached_property
    def _past_rows(self) -> Rows | None:
        history = self.outcome.history
        return (
            None
            if history is None or self.key not in self.outcome.fitted.groups
            else self._rows_of(history)
        )

    def _past(self, kind: object, count: int) -> tuple[list[str], Array]:
        rows, history = self._past_rows, self.outcome.history
        if rows is None or history is None or kind not in rows.kinds().values:
            return [], np.empty((len(self.names), 0))
        is_own = rows.kinds().codes == rows.kinds().values.get_loc(kind)
        dates = np.unique(rows.time.codes[is_own])[-count:]
        series = pd.Index(self.names).get_indexer(rows.keys.to_names())[rows.series]
        at = np.flatnonzero(is_own & (rows.time.codes >= dates[0]) & (series >= 0))
        actuals = np.full((len(self.names), len(dates)), np.nan)
        actuals[series[at], np.searchsorted(dates, rows.time.codes[at])] = history[
            self.outcome.fitted.target
        ].to_numpy()[rows.position[at]]
        return [shown(date) for date in rows.time.values[dates]], actuals
