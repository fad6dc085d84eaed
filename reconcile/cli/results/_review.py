"""A saved forecast beside the actuals that have come in since."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from reconcile._engine.backtests import mean_losses
from reconcile._messages import counted, listed
from reconcile._reading.time import Calendar
from reconcile.cli._wording import percentage, plain_number, series_labels
from reconcile.cli.results._overview import relative_change
from reconcile.cli.results._scores import LAST_YEAR, Scores
from reconcile.forecasting import FORECAST, STATISTICAL, SettledSales
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import ROUNDING, Array


@dataclass(frozen=True)
class Review:
    """What `score` has found. The arrays, like those of the `scores`, have shape (rows,).

    Attributes
    ----------
    scores : Scores
    series : CrossSectionalHierarchy
        That of the forecast.
    history : SettledSales
    calendar : Calendar
        Those of the actuals.
    node, position : int arrays
        Each row's place in `series`, and in the calendar.
    quantiles : dict of arrays
        Those of the main forecast, by column, if the file has any.
    """

    scores: Scores
    series: CrossSectionalHierarchy
    history: SettledSales
    calendar: Calendar
    node: Array
    position: Array
    quantiles: dict[str, Array] = field(default_factory=dict)

    def headlines(self) -> list[str]:
        """Say in a few sentences how the forecast did."""
        scores = self.scores
        scored = np.unique(self.position[~np.isnan(scores.actual)])
        periods = self.calendar.describe(scored)
        lines = [f"Over {periods}, {scores.accuracy()}"]
        is_top = scores.levels.codes == scores.levels.codes.min()
        of_top = np.unique(self.position[is_top & ~np.isnan(scores.actual)])
        if 0 < len(of_top) < len(scored):
            lines.append(
                f"Blank actuals leave the top level only {len(of_top):,} of those periods, so its "
                "error, and any mean of the levels, may mislead."
            )
        has_rivals = len(set(scores.forecasts) - {LAST_YEAR}) > 1
        if scores.main != FORECAST and (has_rivals or self.quantiles):
            lines.append(f"The forecast is the column {scores.main!r}. --model names another.")
        bias = self._overall_bias()
        if round(bias, 3) and not np.isnan(bias):
            side = "high" if bias > 0 else "low"
            lines.append(f"In all, the forecast was {percentage(abs(bias))} too {side}.")
        lines += filter(None, [self._left_out()])
        for name in scores.forecasts_with_intervals[:1]:
            held = scores.by_metric["coverage"][name].iloc[-1]
            lines.append(
                f"The {100 * scores.forecasts[name].coverage:g}% intervals held {percentage(held)} "
                "of the actuals at the lowest level."
            )
        return [*lines, *filter(None, [self._shares_below(), scores.plan_effect()])]

    def _errors(self) -> Array:
        """Return the main forecast minus the actual, which is NaN in a row that is not scored."""
        return self.scores.forecasts[self.scores.main].forecast - self.scores.actual

    def _overall_bias(self) -> float:
        """Return the top level's bias, or the bottom series' if that level covers only a part."""
        scores = self.scores
        is_counted = scores.levels.codes == scores.levels.codes.min()
        if np.isnan(self._errors()[is_counted]).any():
            is_counted = np.isin(self.node, self.series.bottom)
        actual = np.where(is_counted, scores.actual, np.nan)
        main = {scores.main: scores.forecasts[scores.main]}
        return float(mean_losses("relative_bias", main, actual, [])[scores.main].mean())

    def _left_out(self) -> str | None:
        """Name the bottom series that are not scored in some period."""
        is_left_out = np.isin(self.node, self.series.bottom) & np.isnan(self._errors())
        if not is_left_out.any():
            return None
        assert self.series.labels.keys is not None
        labels = series_labels(self.series.labels.keys.take(np.unique(self.node[is_left_out])))
        periods = counted(len(np.unique(self.position[is_left_out])), "period")
        text = f"These figures leave out {listed(labels, 3)} in {periods}"
        if not np.isnan(self.scores.actual[is_left_out]).any():
            return f"{text} without a forecast."
        return (
            f"{text} without an actual or a forecast. The error of a higher level covers only the "
            "sums whose actuals are complete."
        )

    def _shares_below(self) -> str | None:
        """Say how often each quantile was not exceeded, which should match its probability."""
        actual = self.scores.actual
        is_bottom = np.isin(self.node, self.series.bottom)
        shares = []
        for name, quantile in self.quantiles.items():
            is_scored = is_bottom & ~np.isnan(actual + quantile)
            if is_scored.any():
                share = float(np.mean(actual[is_scored] <= quantile[is_scored]))
                shares.append(f"{name} in {percentage(share)}")
        if not shares:
            return None
        return f"At the lowest level, the actual was at most {', '.join(shares)} of the cases."

    def largest_misses(self, count: int) -> pd.DataFrame:
        """List the main forecast's largest errors at the lowest level. Totals would repeat them."""
        scores = self.scores
        forecast = scores.forecasts[scores.main].forecast
        sizes = np.nan_to_num(np.abs(forecast - scores.actual))
        sizes[np.isclose(forecast, scores.actual, rtol=ROUNDING, atol=0)] = 0.0
        is_bottom = np.isin(self.node, self.series.bottom)
        if sizes[is_bottom].any():
            sizes[~is_bottom] = 0.0
        rows = np.argsort(-sizes, kind="stable")[:count]
        rows = rows[sizes[rows] > 0]
        assert self.series.labels.keys is not None
        misses = {
            "series": series_labels(self.series.labels.keys.take(self.node[rows])),
            "period": [self.calendar.name(position) for position in self.position[rows]],
            "actual": scores.actual[rows],
            "forecast": forecast[rows],
            "miss": forecast[rows] - scores.actual[rows],
            "miss, %": 100 * relative_change(scores.actual[rows], forecast[rows]),
        }
        if STATISTICAL in scores.forecasts:
            misses[STATISTICAL] = scores.forecasts[STATISTICAL].forecast[rows]
        return pd.DataFrame(misses)

    def misses_in_words(self, count: int) -> list[str]:
        """Return a line for each of the largest misses."""
        return [
            f"{miss['series']}, {miss['period']}: {plain_number(miss['forecast'])} forecast, "
            f"{plain_number(miss['actual'])} actual ({plain_number(miss['miss'], '+')})"
            for miss in self.largest_misses(count).to_dict("records")
        ]
