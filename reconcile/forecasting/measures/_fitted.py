"""The fitted state of a forecaster with several targets, and all that it can do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from reconcile._messages import counted, listed, silenced
from reconcile._schema import Assumption, as_frame, quotient, warn_of_complete_shares
from reconcile._typing import Frame
from reconcile.forecasting._backtest import (
    Tested,
    backtest_table,
    backtest_windows,
    later_window,
    pooled_score,
)
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._lookup import SeriesName
from reconcile.forecasting._options import MEASURE, ForecastOptions
from reconcile.forecasting._outlook import Ahead, LimitColumns, named_limits
from reconcile.forecasting._plot import plot_result
from reconcile.forecasting._summary import assumption_lines, history_line, model_lines
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.measures._limits import (
    measure_of_rows,
    require_measure,
    split_limits,
)
from reconcile.forecasting.measures._messages import for_each
from reconcile.forecasting.measures._outlooks import Outlooks, look_ahead_at_measures
from reconcile.forecasting.measures._quotients import Part, ratio_columns
from reconcile.forecasting.measures._ranges import predictions_within_ranges, record_ranges
from reconcile.forecasting.measures._reading import MeasureNames, with_new_measures
from reconcile.forecasting.measures._unmatched import warn_of_unmatched_nulls

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class FittedMeasures:
    """The measures' `names`, and the `FittedModels` `of_target`, with the same series and dates.

    The methods' `options` may name any target. Their other arguments are the forecaster's.
    """

    names: MeasureNames
    of_target: dict[str, FittedModels]

    @staticmethod
    def fit(
        by_target: Mapping[str, Sales],
        names: MeasureNames,
        options: ForecastOptions,
        earlier: FittedMeasures | None = None,
    ) -> FittedMeasures:
        """Fit each target's models. An `earlier` fit only saves time."""

        def fit_target(target: str) -> FittedModels:
            earlier_models = None if earlier is None else earlier.of_target[target]
            own_options = replace(options, target=target)
            return FittedModels.fit(by_target[target], own_options, earlier_models)

        of_target = for_each(names.targets, fit_target)
        histories = {target: fitted.history for target, fitted in of_target.items()}
        record_ranges(names.ratios, histories, options)
        warn_of_unmatched_nulls(names.ratios, histories)
        warn_of_complete_shares(names.ratios, lambda target: histories[target].bottom())
        return FittedMeasures(names, of_target)

    @property
    def sales(self) -> dict[str, Sales]:
        return {target: fitted.history.sales for target, fitted in self.of_target.items()}

    @property
    def first(self) -> FittedModels:
        """The first target's models, for what all targets have in common."""
        return self.of_target[self.names.targets[0]]

    def look_ahead(
        self,
        h: int,
        options: ForecastOptions,
        future: Frame | None = None,
        columns: Mapping[str, LimitColumns] | None = None,
        spread: str = "errors",
    ) -> Outlooks:
        """Forecast every measure."""
        named = named_limits(future, columns, spread)
        by_measure: dict[str, dict[str, str]] = {}
        limit_names = []
        if future is not None and named:
            future, by_measure = split_limits(future, named, self.names.all)
            for names in named.values():
                limit_names += list(names.values()) if isinstance(names, Mapping) else [names]

        def prepare(target: str) -> Ahead:
            own_options = replace(options, target=target)
            return Ahead.of(self.of_target[target], h, own_options, future, limit_names)

        ahead = for_each(self.of_target, prepare)
        return look_ahead_at_measures(ahead, self.names.ratios, by_measure, spread)

    def score(self, later_rows: Frame, options: ForecastOptions) -> float:
        """Pool the targets' scores. A steady ratio has only rounding for errors, so none counts."""
        with silenced():
            joined = with_new_measures(self.sales, later_rows, options)

        def test(target: str) -> Tested:
            own_options = replace(options, target=target)
            return later_window(self.of_target[target], joined[target], own_options)

        return pooled_score(list(self._in_range(for_each(joined, test), options).values()))

    def backtest(
        self, options: ForecastOptions, h: int, n_windows: int, metrics: list[str]
    ) -> pd.DataFrame:
        """Return each measure's table of scores, under a column `measure`."""

        def test(target: str) -> list[Tested]:
            history = self.of_target[target].history
            return backtest_windows(history, replace(options, target=target), h, n_windows)

        windows: dict[str, list[Tested]] = {name: [] for name in self.names.all}
        for of_targets in zip(*for_each(self.of_target, test).values(), strict=True):
            with silenced():
                tested = self._in_range(dict(zip(self.of_target, of_targets, strict=True)), options)
            for name, ratio in self.names.ratios.items():
                numerator, denominator = (tested[part] for part in ratio)
                tested[name] = _tested_ratio(numerator, denominator, options)
            for name, window in tested.items():
                windows[name].append(window)
        tables = {name: backtest_table(windows[name], options, metrics) for name in windows}
        return pd.concat(tables, names=[MEASURE]).reset_index(MEASURE).reset_index(drop=True)

    def summary(self, assumptions: list[Assumption]) -> str:
        lines = [history_line(self.first.history.sales)]
        lines.append(f"It has {counted(len(self.of_target), 'target')}: {listed(self.of_target)}.")
        for target, fitted in self.of_target.items():
            lines += [f"{target}: {line}" for line in model_lines(fitted)]
        for name, ratio in self.names.ratios.items():
            lines.append(f"{name}: It is {ratio.numerator!r} over {ratio.denominator!r}.")
        return "\n".join(lines + assumption_lines(assumptions))

    def plot(
        self,
        forecasts: Frame,
        measure: str | None,
        series: SeriesName | Sequence[SeriesName],
        ax: Axes | None,
    ) -> Axes:
        """Draw one measure: by default, the first that the table has."""
        measures = self.names.all
        frame = as_frame(forecasts)
        if measure is not None:
            require_measure(measure, measures, "measure=")
        if MEASURE in frame.columns:
            places = measure_of_rows(frame, measures)
            if measure is None:
                measure = measures[places.min(where=places >= 0, initial=len(measures) - 1)]
            frame = frame[np.flatnonzero(places == measures.index(measure))]
        if measure is None:
            raise ValueError(f"The table has no column {MEASURE!r}. Say in measure= what it holds.")
        if not len(frame):
            raise ValueError(f"The table has no forecasts of {measure!r}. Pass those of predict.")
        parts = self.names.ratios.get(measure, [measure])
        actuals = [self.of_target[part].history.actuals() for part in parts]
        if measure in self.names.ratios:
            actuals = [quotient(*actuals)]
        axes = plot_result(self.first, actuals[0], frame.to_native(), series, ax)
        axes.set_ylabel(str(measure), parse_math=False)
        return axes

    def _in_range(self, tested: dict[str, Tested], options: ForecastOptions) -> dict[str, Tested]:
        """Keep one window's ratios near their past values, as `look_ahead` does."""
        predictions = {target: window.prediction for target, window in tested.items()}
        histories = {target: window.history for target, window in tested.items()}
        ranged = predictions_within_ranges(predictions, self.names.ratios, histories, options)
        return {target: tested[target]._replace(prediction=ranged[target]) for target in tested}


def _tested_ratio(numerator: Tested, denominator: Tested, options: ForecastOptions) -> Tested:
    top, bottom = (Part(part.prediction, part.history) for part in (numerator, denominator))
    columns = ratio_columns(top, bottom, options.intervals, numerator.node)
    actual = quotient(numerator.actual, denominator.actual)
    return Tested(replace(numerator.prediction, columns=columns), numerator.history, actual)
