"""How forecasts did against actuals, and how they would have done on the end of their history.

WAPE is the sum of the absolute errors over the sum of the absolute actuals, within a level.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from reconcile._engine import Group
from reconcile._engine.backtests import Scored, level_labels, mean_losses
from reconcile._messages import counted, listed, silenced
from reconcile._reading import quotient
from reconcile._reading.time import Calendar
from reconcile.cli._wording import percentage
from reconcile.cli.results._overview import known_actuals
from reconcile.forecasting import (
    FORECAST,
    STATISTICAL,
    FittedMeasures,
    ForecastOptions,
    PastForecasts,
    past_forecasts,
)
from reconcile.linalg import ROUNDING, Array
from reconcile.model_selection import BacktestResult, backtest, rolling_origins

LAST_YEAR = "last_year"  # The column of the rule "the same period last year".
_NOTICEABLE = 0.0005  # Errors are shown to a tenth of a percent.

FEWEST_ROWS = 4  # The first half must hold two rows, to show any variance.
_N_STRETCHES = 4  # Each costs a fit of every method. The report's text gives this number.
_MOST_WINDOWS = 3
_LARGE_HISTORY = 5_000_000  # Values. Each window costs a fit, so a larger history gets only one.
_TESTED_PART = 3  # At most a third of the history is held back.
_FEWEST_TO_LEARN_FROM = 4


@dataclass(frozen=True)
class Scores:
    """Some `forecasts` by name, and the `actual` and the level of each row. NaN is not scored.

    If the actuals lack a series, `of_shared_series` has the main forecast and last year on the same
    rows, with every sum cut down to the series that both the forecast and the actuals have.
    """

    levels: pd.Categorical
    actual: Array
    forecasts: Mapping[str, Scored]
    of_shared_series: "Scores | None" = None

    @property
    def main(self) -> str:
        """The forecast that was acted on."""
        if FORECAST in self.forecasts:
            return FORECAST
        return next(iter(self.forecasts))

    @cached_property
    def by_metric(self) -> dict[str, pd.DataFrame]:
        """Shares, each of shape (levels, forecasts). There is "coverage" only with intervals."""
        metrics = {"wape": "wape", "bias": "relative_bias"}
        if self.forecasts_with_intervals:
            metrics["coverage"] = "coverage"
        return {
            title: pd.DataFrame({name: self._by_level(name, metric) for name in self.forecasts})
            for title, metric in metrics.items()
        }

    @property
    def forecasts_with_intervals(self) -> list[str]:
        return [name for name, scored in self.forecasts.items() if scored.lower is not None]

    def table(self) -> pd.DataFrame:
        """Return a long table: `level`, `metric`, and a column for each forecast."""
        table = pd.concat(self.by_metric, names=["metric", "level"]).reset_index()
        table = table.sort_values("level", kind="stable", ignore_index=True)
        return table[["level", "metric", *self.forecasts]].astype({"level": object})

    def accuracy(self) -> str:
        """Give the error of the main forecast at the top and at the bottom, and last year's."""
        wape = self.by_metric["wape"]
        ends = wape.iloc[[0, -1]] if len(wape) > 1 else wape
        places = [_place(level) for level in ends.index]
        errors = " and ".join(
            f"{percentage(error)} {place}"
            for error, place in zip(ends[self.main], places, strict=True)
        )
        text = f"the error (WAPE) was {errors}."
        if LAST_YEAR in wape and wape[LAST_YEAR].notna().any():
            text += f" {self._beside_last_year(ends.index)}"
        return text

    def _beside_last_year(self, levels: pd.Index) -> str:
        """Give last year's errors. If either forecast lacks some rows, compare on the others."""
        compared = self.of_shared_series or self
        pair = {name: compared.forecasts[name] for name in (self.main, LAST_YEAR)}
        lacks_main = np.isnan(pair[self.main].forecast + compared.actual)
        lacks_last_year = np.isnan(pair[LAST_YEAR].forecast + compared.actual)
        if compared is self and (lacks_main == lacks_last_year).all():
            errors = " and ".join(map(percentage, self.by_metric["wape"][LAST_YEAR][levels]))
            return f"The same period last year was off by {errors}."
        shared = Scores(
            self.levels, np.where(lacks_main | lacks_last_year, np.nan, compared.actual), pair
        )
        wape = shared.by_metric["wape"].reindex(levels)
        ours = " and ".join(map(percentage, wape[self.main]))
        theirs = " and ".join(map(percentage, wape[LAST_YEAR]))
        return (
            f"Where last year can be compared, the error was {ours}, and the same period last "
            f"year was off by {theirs}."
        )

    def effect(self, name: str, rival: str, subject: str, tried: str) -> str:
        """Say whether `subject`, which made one forecast of its `rival`, helped or hurt.

        `tried` says which errors are meant, as in "without them".
        """
        wape = self.by_metric["wape"][[name, rival]].dropna()
        if wape.empty:
            return f"Nothing was sold, so it is unknown whether {subject.lower()} helped."
        change = wape[name] - wape[rival]
        verdict = "made no difference"
        exceptions = change.index[:0]
        if change.mean() <= -_NOTICEABLE:
            verdict = "helped"
            exceptions = change.index[change >= _NOTICEABLE]
        elif change.mean() >= _NOTICEABLE:
            verdict = "hurt"
            exceptions = change.index[change <= -_NOTICEABLE]
        text = (
            f"{subject} {verdict}: the error (WAPE), as a mean of the levels, was "
            f"{percentage(wape[name].mean())}, against {percentage(wape[rival].mean())} {tried}."
        )
        if len(exceptions):
            text += f" It was the other way round for {listed(exceptions, 3)}."
        return text

    def plan_effect(self) -> str | None:
        """Say whether the overrides helped, or return None if the forecast had no plan."""
        if STATISTICAL not in self.forecasts or self.main == STATISTICAL:
            return None
        planned = self.forecasts[self.main].forecast
        statistical = self.forecasts[STATISTICAL].forecast
        gain = np.abs(statistical - self.actual) - np.abs(planned - self.actual)
        is_changed = ~np.isclose(planned, statistical, rtol=ROUNDING, atol=0) & ~np.isnan(gain)
        if not is_changed.any():
            return "The overrides changed nothing in these periods."
        text = self.effect(self.main, STATISTICAL, "The overrides", "without them")
        n_closer = int(np.sum(gain[is_changed] > 0))
        changed = counted(int(is_changed.sum()), "forecast")
        return f"{text} Of the {changed} that they changed, {n_closer:,} came closer."

    def _by_level(self, name: str, metric: str) -> pd.Series:
        """Score one forecast on its own, so that another's gaps take no rows from it."""
        alone = {name: self.forecasts[name]}
        shares = mean_losses(metric, alone, self.actual, [self.levels.codes])[name]
        return shares.set_axis(pd.Categorical.from_codes(shares.index, dtype=self.levels.dtype))


def _place(level: str) -> str:
    if level == "total":
        return "for the total"
    return f"by {level}"


def try_methods(
    group: Group, model: str, methods: Mapping[str, BaseEstimator]
) -> BacktestResult | None:
    """Backtest on the later half of a model's history, or return None if that is too short.

    On a calendar this keeps only the finest grain, since errors of one step cannot show what sums
    along time gain.
    """
    history = group.past.finest_history(model)
    if history.X is None or history.y is None or len(history) < FEWEST_ROWS:
        return None
    n_initial = len(history) // 2
    stretch = ceil((len(history) - n_initial) / _N_STRETCHES)
    origins = rolling_origins(history.X, history.y, initial=n_initial, horizon=stretch)
    hierarchy = group.past.hierarchy
    placed = {
        name: clone(method).set_params(hierarchy=hierarchy) for name, method in methods.items()
    }
    with silenced():
        return backtest(placed, origins)


class TrackRecord(NamedTuple):
    """A backtest's `text` and its `scores`, which are None if there could be no test."""

    text: str
    scores: Scores | None = None
    method: str = ""


def track_records(
    fitted: FittedMeasures, calendar: Calendar, options: ForecastOptions
) -> dict[str, TrackRecord]:
    """Backtest each measure on the last stretches of the history, with no plan."""
    measures = fitted.names.all
    n_tested = min(calendar.n_past // _TESTED_PART, calendar.n_past - _FEWEST_TO_LEARN_FROM)
    if n_tested < 1:
        too_short = TrackRecord("The history is too short to test the forecast on.")
        return dict.fromkeys(measures, too_short)
    horizon = min(len(calendar.ahead), n_tested)
    n_windows = min(n_tested // horizon, _MOST_WINDOWS)
    if fitted.first.history.sales.bottom.size > _LARGE_HISTORY:
        n_windows = 1
    try:
        by_measure = past_forecasts(fitted, options, horizon, n_windows, is_quiet=True)
    except ValueError as error:
        failed = TrackRecord(f"The forecast could not be tested on the history: {error}")
        return dict.fromkeys(measures, failed)

    tried = f"Tried on the last {counted(n_windows * horizon, calendar.unit)}"
    method = (
        f"This test made {counted(n_windows, 'forecast')} from earlier sales alone, and "
        f"with no plan, up to {counted(horizon, calendar.unit)} ahead."
    )
    records = {}
    for measure, rows in by_measure.items():
        rows = rows.take(rows.grain == 0)
        forecasts = rows.scored(options)
        before = _last_year_known(calendar, rows)
        if (before >= 0).all():
            forecasts[LAST_YEAR] = Scored(_actuals_at(fitted, measure, rows.node, before))
        levels = level_labels(fitted.first.history.sales.series, rows.node)
        scores = Scores(levels, rows.actual, forecasts)
        if scores.by_metric["wape"].empty:
            text = "The end of the history has no actuals to test the forecast on."
            records[measure] = TrackRecord(text)
        else:
            records[measure] = TrackRecord(f"{tried}, {scores.accuracy()}", scores, method)
    return records


def _last_year_known(calendar: Calendar, rows: PastForecasts) -> Array:
    """Return each row's period in the last year that was over when its forecast was made."""
    before = calendar.year_before(rows.period)
    while (before >= rows.cut).any():
        before = np.where(before >= rows.cut, calendar.year_before(before), before)
    return before


def _actuals_at(fitted: FittedMeasures, measure: str, node: Array, period: Array) -> Array:
    if measure in fitted.names.ratios:
        parts = fitted.names.ratios[measure]
        return quotient(*(_actuals_at(fitted, part, node, period) for part in parts))
    periods, column = np.unique(period, return_inverse=True)
    return known_actuals(fitted.histories[measure], periods)[node, column]
