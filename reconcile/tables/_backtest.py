"""Judging on a table of past forecasts: each is reconciled from earlier actuals alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd  # noqa: F401  The example uses it.
from sklearn.model_selection import BaseCrossValidator

from reconcile._engine import learn_clock
from reconcile._engine.backtests import Splitter, run_folds
from reconcile._messages import counted, once_each, require_count, warn
from reconcile._reading import Schema, as_frame, with_numbers
from reconcile._typing import AnyFrame, Frame
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array
from reconcile.tables._fitted_table import FittedTable, ForecastTable
from reconcile.tables._forecast_columns import OutputColumns, read_inputs
from reconcile.tables._options import TableOptions
from reconcile.tables._past_table import read_past_table


class DateSplit(BaseCrossValidator):
    """Splits a long table by its dates, so that each fold is tested after all that it learns from.

    It is scikit-learn's `TimeSeriesSplit` over the distinct dates, in any order of rows. If a
    fold would then test forecasts that were made before an actual that it learns from, the table is
    split by its origins instead, as in `TableReconciler.backtest`.

    Parameters
    ----------
    n_splits : int, default 5
        The number of folds. It is at least 2, and the table must have more dates than folds.
    time : str
        The column of dates or period numbers. Text is read as everywhere else in the library.
    grain, end : str, optional
        The columns with each row's kind of period and its last day, as in `TableReconciler`. If the
        table has either column, a fold does not learn from a period that runs on into its test.
    origin : str, optional
        The column that says when each forecast was made, if the table has it. With None, only the
        dates count.

    Attributes
    ----------
    n_splits, time, grain, end, origin
        The parameters, as they were given. A splitter learns nothing.

    Examples
    --------
    `split` yields the positions of the rows to learn from, and of the rows to test on. The first
    fold learns from date 1 of both shops, and is tested on date 2.

    >>> table = pd.DataFrame({"shop": list("AAABBB"), "ds": [1, 2, 3] * 2})
    >>> [(past.tolist(), test.tolist()) for past, test in DateSplit(2).split(table)]
    [([0, 3], [1, 4]), ([0, 1, 3, 4], [2, 5])]
    """

    origin: str | None = "cutoff"  # For pickles from before this parameter.

    def __init__(
        self,
        n_splits: int = 5,
        *,
        time: str = "ds",
        grain: str | None = "grain",
        end: str | None = None,
        origin: str | None = "cutoff",
    ) -> None:
        self.n_splits = n_splits
        self.time = time
        self.grain = grain
        self.end = end
        self.origin = origin

    def split(self, X: Frame, y: None = None, groups: None = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the rows to learn from, and of those to test on."""
        if isinstance(X, np.ndarray):
            raise TypeError(
                "DateSplit needs a table with dates, and got an array, as any search inside a "
                "TableReconciler does. Put the search outside, as in GridSearchCV("
                "TableReconciler(...), grid, cv=DateSplit()), or use TimeSeriesSplit for arrays."
            )
        frame = as_frame(X)
        grain = self.grain if self.grain in frame.columns else None
        schema = Schema([], self.time, grain=grain, end=self.end, origin=self._origin_in(frame))
        times = schema.read(frame).times
        n_dates = len(times.date.values)
        if n_dates <= require_count("n_splits", self.n_splits, 2):
            raise ValueError(
                f"{self.n_splits} splits need more than the table's {counted(n_dates, 'date')}."
            )
        splitter = Splitter(schema.clock.spans(times))
        folds = splitter.by_dates(self.n_splits)
        if times.origin is not None and any(map(splitter.looks_ahead, folds)):
            by_origins = splitter.by_runs_of_origins(self.n_splits)
            if by_origins is None:
                self._warn_of_split_by_dates(
                    f"has too few origins for {self.n_splits} splits", "n_splits"
                )
            folds = by_origins or folds
        yield from folds

    def get_n_splits(self, X: Frame | None = None, y: None = None, groups: None = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def _origin_in(self, frame: AnyFrame) -> str | None:
        """Return the column of origins, unless it is absent or does not date every row."""
        if self.origin == self.time or self.origin not in frame.columns:
            return None
        if frame.get_column(self.origin).is_null().any():
            self._warn_of_split_by_dates("is null in some rows", "origin")
            return None
        return self.origin

    def _warn_of_split_by_dates(self, cause: str, override: str) -> None:
        text = (
            f"{self.origin!r} {cause}, so the table is split by dates alone. A fold may then learn "
            "from actuals that came after the forecasts that it tests, which flatters the scores."
        )
        warn(UnreliableWarning(text, kind="split_looks_ahead", override=override))


def backtest_table(table: Frame, schema: Schema, options: TableOptions, n_windows: int) -> Any:
    """Return the rows that have earlier actuals, reconciled. The table is read only once."""
    with once_each():
        frame = as_frame(table)
        whole = read_past_table(table, schema, options)
        models = whole.columns.models
        output = OutputColumns(models, list(frame.columns), options, whole.distributions)
        inputs = read_inputs(frame, models, options, whole.distributions, whole.rows)
        columns = output.empty(len(frame))

        def fit(past: Array) -> FittedTable:
            return FittedTable.of(whole.take(past), options)

        def test(fitted: FittedTable, rows: Array) -> Array:
            forecasts = ForecastTable(frame, whole.rows.take(rows), inputs, output)
            forecasts.solve_into(columns, fitted.problems(forecasts, options))
            return rows

        clock = learn_clock(whole.schema, whole.rows, whole.columns.actuals)
        splitter = Splitter(clock.spans(whole.rows.times))
        if whole.rows.times.origin is None:
            folds = splitter.by_coarsest_periods(n_windows)
        else:
            folds = splitter.by_origins()
        tested = np.sort(np.concatenate(run_folds(folds, fit, test, may_skip_first=True)))
    return with_numbers(table, frame, columns, tested)
