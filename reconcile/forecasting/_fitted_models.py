"""The base models of every grain, fitted to a history, and their forecasts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconcile._messages import counted, listed, warn
from reconcile.exceptions import FallbackWarning
from reconcile.forecasting._coarse import with_begun_period, with_finer_sums
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting._timeline import Timeline, timelines
from reconcile.forecasting.history._regressors import without_gaps
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales, settle
from reconcile.forecasting.models._base_forecasts import FEWEST_PERIODS, BaseForecasts
from reconcile.forecasting.models._choice import forecaster_by_grain
from reconcile.forecasting.models._panel import Forecast, Panel
from reconcile.linalg import Array


class GrainForecast(NamedTuple):
    """The base `forecast` of the open series, for the future periods of one `line`."""

    line: Timeline
    forecast: Forecast


@dataclass(frozen=True)
class FittedModels:
    """The fitted state of a `ReconciledForecaster`, which the command uses directly.

    Attributes
    ----------
    history : SettledSales
    models : dict of BaseForecasts, by grain
        A grain with too few whole periods has none.
    """

    history: SettledSales
    models: dict[str, BaseForecasts]

    @staticmethod
    def fit(sales: Sales, options: ForecastOptions) -> "FittedModels":
        """Settle a history, and fit a model to each of its open series at each grain."""
        if len(sales.dates) < FEWEST_PERIODS:
            raise ValueError(
                f"The history has {counted(len(sales.dates), 'period')}. Pass at least "
                f"{FEWEST_PERIODS}."
            )
        lines = timelines(sales, options.grain_labels, 0)
        labels = [line.label for line in lines]
        forecasters = forecaster_by_grain(options.forecaster, labels, options.freq)
        history = settle(sales, options)
        values = history.open_values()
        regressors = {name: without_gaps(past, None) for name, past in sales.regressors.items()}
        models = {}
        for line in lines:
            if line.n_past >= FEWEST_PERIODS:
                panel = _open_panel(history, line, values, regressors)
                models[line.label] = BaseForecasts(
                    forecasters[line.label], panel, options.n_jobs, is_optional=line is not lines[0]
                )
        return FittedModels(history, models)

    @property
    def regressor_names(self) -> list[str]:
        """The regressors whose future values are needed."""
        if any(models.takes_regressors for models in self.models.values()):
            return list(self.history.sales.regressors)
        return []

    def forecast(
        self,
        lines: list[Timeline],
        values: Array,
        future_regressors: dict[str, Array],
        options: ForecastOptions,
    ) -> list[GrainForecast]:
        """Return the base forecasts of each grain that has a future period, finest first.

        `values` are the history's `open_values`, and regressors have shape (steps, nodes).
        """
        sales = self.history.sales
        regressors = {
            name: without_gaps(sales.regressors[name], future)
            for name, future in future_regressors.items()
        }
        labels = [line.label for line in lines]
        forecasters = forecaster_by_grain(options.forecaster, labels, options.freq)
        open_nodes = np.flatnonzero(~self.history.is_closed)
        results: list[GrainForecast] = []
        failed = {}
        young = {}
        for line in lines:
            if not line.n_steps:
                continue
            panel = _open_panel(self.history, line, values, regressors)
            if line.label not in self.models:
                results.append(GrainForecast(line, Forecast.empty(panel, line.n_steps)))
                continue
            forecast, has_failed = self.models[line.label].forecast(panel, line.n_steps)
            if results:
                is_default = forecasters[line.label] is None
                forecast, is_young = self._with_finest(
                    line, forecast, results[0], values, is_default
                )
                young[line.label] = open_nodes[is_young]
                has_failed &= ~is_young
            failed[line.label] = open_nodes[has_failed]
            results.append(GrainForecast(line, forecast))
        unfitted = [line.label for line, _ in results if line.label not in self.models]
        _warn_of_stand_ins(sales, failed, young, unfitted)
        return results

    def _with_finest(
        self,
        line: Timeline,
        coarse: Forecast,
        finest: GrainForecast,
        values: Array,
        is_default: bool,
    ) -> tuple[Forecast, Array]:
        """Correct a coarse forecast by the finest one, and mark the series that are too young."""
        open_nodes = np.flatnonzero(~self.history.is_closed)
        finest_past = values[:, open_nodes]
        if is_default:  # A model that the user chose keeps its own number in `base`.
            coarse = with_begun_period(line, coarse, finest_past, finest.line.season)
        first = min(line.first_unfinished, len(values))
        recent = np.nan_to_num(finest_past[first:])
        summed = line.sums[line.n_past :, first:] @ np.vstack([recent, finest.forecast.mean])
        series = self.history.sales.series
        return with_finer_sums(coarse, summed, line.past(values), series, open_nodes)


def _open_panel(
    history: SettledSales, line: Timeline, values: Array, regressors: dict[str, Array]
) -> Panel:
    panel = line.panel(values, list(history.sales.series.names), regressors)
    return panel.take(np.flatnonzero(~history.is_closed))


def _warn_of_stand_ins(
    sales: Sales, failed: dict[str, Array], young: dict[str, Array], unfitted: list[str]
) -> None:
    """`failed` and `young` have nodes by grain, and `unfitted` the grains with no model."""
    failed_place, failed_names = _describe(sales, failed)
    young_place, young_names = _describe(sales, young)
    sentences = []
    if failed_names:
        sentences.append(
            f"A model failed on {failed_place}, where the mean of recent periods stands in."
        )
    if young_names:
        sentences.append(
            f"There are too few whole periods of {young_place}, so finer forecasts are summed."
        )
    if unfitted:
        sentences.append(
            f"The history has too few periods of {listed(unfitted)} to forecast, so those are sums "
            "of the finer forecasts, and have no intervals."
        )
    if sentences:
        warning = FallbackWarning(
            " ".join(sentences),
            kind="stand_in",
            subject=list(dict.fromkeys(failed_names + young_names)),
            failed=failed_names,
            young=young_names,
            short_grains=unfitted,
        )
        warn(warning)


def _describe(sales: Sales, nodes_by_grain: dict[str, Array]) -> tuple[str, list[str]]:
    """Say which series are meant at each grain, and return their names too."""
    phrases = []
    names: dict[str, None] = {}
    for label, nodes in nodes_by_grain.items():
        if len(nodes):
            grain = f" by {label}" if label else ""
            examples = sales.series.labels.listed(nodes)
            phrases.append(f"{counted(len(nodes), 'series')}{grain} ({examples})")
            names |= dict.fromkeys(sales.series.names[node] for node in nodes)
    return " and ".join(phrases), list(names)
