"""Judging on a table without leakage: windows that learn from earlier actuals alone."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import BaseCrossValidator, TimeSeriesSplit

from reconcile._messages import counted, once_each, require_count, with_progress
from reconcile._typing import Frame
from reconcile.linalg import Array
from reconcile.tables._clock import Clock
from reconcile.tables._forms import as_frame, in_form_of, numbers, rows_of
from reconcile.tables._layout import Layout
from reconcile.tables._origins import is_finest
from reconcile.tables._rows import Rows, read_dates
from reconcile.tables._spans import spans_of


class DateSplit(BaseCrossValidator):
    """Splits a long table by its dates, so that each fold is tested after all that it learns from.

    It is scikit-learn's `TimeSeriesSplit` over the distinct dates, in any order of rows. If the
    table has the column `grain`, or `end` names one, a period that runs on into the test is not
    learnt from.

    Examples
    --------
    >>> table = pd.DataFrame({"shop": list("AAABBB"), "ds": [1, 2, 3] * 2})
    >>> [(past.tolist(), test.tolist()) for past, test in DateSplit(2).split(table)]
    [([0, 3], [1, 4]), ([0, 1, 3, 4], [2, 5])]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        time: str = "ds",
        grain: str | None = "grain",
        end: str | None = None,
    ) -> None:
        self.n_splits = n_splits
        self.time = time
        self.grain = grain
        self.end = end

    def split(self, X: Frame, y: None = None, groups: None = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the rows to learn from, and of those to test on."""
        codes, dates = read_dates(frame := as_frame(X), self.time, "time=")
        if len(dates) <= require_count("n_splits", self.n_splits, 2):
            raise ValueError(
                f"{self.n_splits} splits need more than the table's {counted(len(dates), 'date')}."
            )
        start, stop, finest = codes, codes + 1, np.ones(len(codes), dtype=bool)
        if (grain := self.grain if self.grain in frame.columns else None) or self.end:
            rows = Layout([], self.time, grain=grain, end=self.end).read(frame)
            of_row, periods = spans_of(rows, "auto")
            start, stop = periods.start[of_row], periods.stop[of_row]
            finest = is_finest(rows, start, stop)
        for _, test in TimeSeriesSplit(self.n_splits).split(dates):
            is_over = stop <= start[finest & (codes >= test[0])].min(initial=stop.max())
            yield (
                np.flatnonzero((codes < test[0]) & is_over),
                np.flatnonzero((codes >= test[0]) & (codes <= test[-1])),
            )

    def get_n_splits(self, X: Frame | None = None, y: None = None, groups: None = None) -> int:
        """Return the number of folds."""
        return self.n_splits


def backtested(template: BaseEstimator, table: Frame, n_windows: int) -> Any:
    if template.target is None:
        return clone(template).fit_transform(table)
    frame, positions = as_frame(table), []
    results: list[Any] = []
    layout = template.layout_for(frame.columns)
    rows = layout.read(frame)
    actuals = numbers(frame, template.target, "target=")
    rows, start, stop = Clock.of(layout, rows, actuals).spans(rows)
    windows = list(
        _by_cutoff(rows, start, stop) if rows.origin else _by_date(rows, start, stop, n_windows)
    )
    failure = ValueError(
        "No forecast in the table has earlier actuals to learn from. Pass more dates, or more "
        "cutoffs."
    )
    eager = table if isinstance(table, pd.DataFrame) else frame.to_native()
    with once_each():
        for past, test in with_progress(windows, len(windows), "Backtest"):
            if not len(past):
                continue
            try:
                fitted = clone(template).fit(rows_of(eager, frame, past))
            except ValueError as error:
                if results:
                    raise
                failure = error  # The first windows may be too short to learn from.
                continue
            results.append(fitted.transform(rows_of(eager, frame, test)))
            positions.append(test)
    if not results:
        raise failure
    order = np.argsort(np.concatenate(positions))
    if isinstance(table, pd.DataFrame):
        return pd.concat(results).iloc[order]
    return in_form_of(
        table, nw.concat([nw.from_native(one) for one in results], how="diagonal")[order]
    )


def _by_cutoff(rows: Rows, start: Array, stop: Array) -> Iterator[tuple[Array, Array]]:
    assert rows.origin is not None
    finest = is_finest(rows, start, stop)
    for origin, cutoff in enumerate(rows.origin.values):
        test = np.flatnonzero(rows.origin.codes == origin)
        lengths = (stop - start)[test]
        is_known = stop <= start[test][lengths < 1.5 * lengths.min()].min()
        with suppress(TypeError):  # The cutoffs are labels, not dates.
            is_by_then = np.asarray(rows.time.values <= cutoff)
            if is_by_then.any() or isinstance(cutoff, pd.Timestamp):  # Or else it numbers a run.
                is_known &= stop <= stop[finest & is_by_then[rows.time.codes]].max(
                    initial=start.min()
                )
        yield np.flatnonzero(is_known), test


def _by_date(rows: Rows, start: Array, stop: Array, count: int) -> Iterator[tuple[Array, Array]]:
    """Cut where the coarsest periods begin. A row that crosses a cut is in no window."""
    cuts = np.unique(start[stop - start > 0.7 * (stop - start).max()])
    firsts = [part[0] for part in np.array_split(cuts, min(count + 1, len(cuts)))[1:]]
    for first, last in pairwise([*firsts, stop.max()]):
        yield np.flatnonzero(stop <= first), np.flatnonzero((start >= first) & (stop <= last))
