"""The folds of a backtest, in which what is learnt from is over before what is tested begins."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from sklearn.model_selection import TimeSeriesSplit

from reconcile._messages import once_each, silenced, with_progress
from reconcile._reading.time import SAME_GRAIN, Coded, RowSpans, RowTimes, is_finest
from reconcile.linalg import Array

_NEARLY_LONGEST = 0.7  # February is one of the longest periods of a table of months.

_Fitted = TypeVar("_Fitted")
_Result = TypeVar("_Result")


class Fold(NamedTuple):
    """The positions of the rows to learn from, and of those to test on."""

    past: Array
    test: Array


class Splitter:
    """Makes folds from the rows' spans. Its methods differ only in where they cut."""

    def __init__(self, spans: RowSpans) -> None:
        self._times, self._start, self._stop = spans
        self._times.date.require_order()
        self._is_finest = is_finest(*spans)

    def by_dates(self, n_splits: int) -> list[Fold]:
        """Cut the distinct dates as scikit-learn's `TimeSeriesSplit` does."""
        date = self._times.date
        folds = []
        for _, test_dates in TimeSeriesSplit(n_splits).split(date.values):
            is_later = date.codes >= test_dates[0]
            cut = self._start[self._is_finest & is_later].min(initial=self._stop.max())
            past = self._over_by(cut)
            test = np.flatnonzero(is_later & (date.codes <= test_dates[-1]))
            folds.append(Fold(past[~is_later[past]], test))
        return folds

    def by_coarsest_periods(self, n_windows: int) -> list[Fold]:
        """Cut into stretches of about equal length, where the coarsest periods begin."""
        lengths = self._stop - self._start
        starts = np.unique(self._start[lengths > _NEARLY_LONGEST * lengths.max()])
        stretches = np.array_split(starts, min(n_windows + 1, len(starts)))
        return self.at_cuts([stretch[0] for stretch in stretches[1:]])

    def at_cuts(self, cuts: list[int]) -> list[Fold]:
        """Test from each cut up to the next. A row that crosses a cut is in no test."""
        folds = []
        for cut, next_cut in pairwise([*cuts, self._stop.max()]):
            test = np.flatnonzero((self._start >= cut) & (self._stop <= next_cut))
            folds.append(Fold(self._over_by(cut), test))
        return folds

    def by_origins(self) -> list[Fold]:
        """Test the forecasts of each origin, and learn from what was over by then."""
        origins = self._times.origins()
        return [
            Fold(self._over_by(cut), np.flatnonzero(origins.codes == code))
            for code, cut in enumerate(self._origin_cuts)
        ]

    def by_runs_of_origins(self, n_splits: int) -> list[Fold] | None:
        """Cut the origins as `by_dates` cuts the dates. Return None if there are too few.

        A fold learns from what was over by the first of the origins that it tests.
        """
        cut_of_row = self._origin_cuts[self._times.origins().codes]
        cuts = np.unique(self._origin_cuts)
        # The origins with nothing to learn from count as one, which is never tested.
        cuts = np.append(self._start.min(), cuts[cuts >= self._stop.min()])
        if len(cuts) <= n_splits:
            return None
        return [
            Fold(self._over_by(cuts[run[0]]), np.flatnonzero(np.isin(cut_of_row, cuts[run])))
            for _, run in TimeSeriesSplit(n_splits).split(cuts)
        ]

    def looks_ahead(self, fold: Fold) -> bool:
        """Tell whether a fold learns from an actual that came after a forecast that it tests."""
        if not len(fold.past):
            return False
        cuts = self._origin_cuts[self._times.origins().codes[fold.test]]
        return bool(self._stop[fold.past].max() > cuts.min())

    @cached_property
    def _origin_cuts(self) -> Array:
        """For each origin, when the last period that its forecasts could know of was over."""
        origins = self._times.origins()
        cuts = []
        for code, cutoff in enumerate(origins.values):
            rows = np.flatnonzero(origins.codes == code)
            lengths = (self._stop - self._start)[rows]
            first_start = self._start[rows][lengths < SAME_GRAIN * lengths.min()].min()
            cuts.append(min(first_start, self._end_of_cutoff(cutoff)))
        return np.array(cuts)

    def _over_by(self, cut: int) -> Array:
        return np.flatnonzero(self._stop <= cut)

    def _end_of_cutoff(self, cutoff: object) -> int:
        """Return when the period that a cutoff dates is over; the very end if it dates none."""
        date = self._times.date
        with suppress(TypeError):  # The cutoff is a label.
            is_by_then = np.asarray(date.values <= cutoff)
            # A number before all periods counts the runs, rather than the periods.
            if is_by_then.any() or isinstance(cutoff, pd.Timestamp):
                stops = self._stop[self._is_finest & is_by_then[date.codes]]
                return int(stops.max(initial=self._start.min()))
        return int(self._stop.max())


def splitter_of_periods(n_periods: int) -> Splitter:
    """Return the splitter of an array whose rows are periods, one after another."""
    periods = np.arange(n_periods)
    return Splitter(RowSpans(RowTimes(Coded(periods, pd.Index(periods))), periods, periods + 1))


def run_folds(
    folds: list[Fold],
    fit: Callable[[Array], _Fitted],
    test: Callable[[_Fitted, Array], _Result],
    *,
    may_skip_first: bool,
    is_quiet: bool = False,
) -> list[_Result]:
    """Fit on each fold's past, and return the results of its test. A warning comes once.

    With `may_skip_first`, leading folds that are too short to learn from are passed over. With
    `is_quiet` no warning comes, for a user who has had those of the real fit.
    """
    results: list[_Result] = []
    failure = ValueError(
        "No forecast in the table has earlier actuals to learn from. Pass more dates, or more "
        "cutoffs."
    )
    with silenced() if is_quiet else once_each():
        for fold in with_progress(folds, len(folds), "Backtest"):
            if not len(fold.past):
                continue
            try:
                fitted = fit(fold.past)
            except ValueError as error:
                if results or not may_skip_first:
                    raise
                failure = error
                continue
            results.append(test(fitted, fold.test))
    if not results:
        raise failure
    return results
