"""How forecasts did against actuals, in the one measure that the terminal and the reports use.

WAPE is the sum of the absolute errors over the sum of the absolute actuals, within a level.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reconcile._engine.backtests import Scored, mean_losses
from reconcile._messages import counted, listed
from reconcile.cli._wording import percentage
from reconcile.forecasting import FORECAST, STATISTICAL
from reconcile.linalg import ROUNDING, Array

LAST_YEAR = "last_year"  # The column of the rule "the same period last year".
_NOTICEABLE = 0.0005  # Errors are shown to a tenth of a percent.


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
