"""The base models of every grain, fitted to a history, and their forecasts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconcile._messages import counted, listed, warn
from reconcile.exceptions import FallbackWarning
from reconcile.forecasting._coarse import with_begun_period, with_finer_sums
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting._past import GrainErrors
from reconcile.forecasting._timeline import Timeline, timelines
from reconcile.forecasting._weights import Weights, learn_weights
from reconcile.forecasting.history._regressors import without_gaps
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales, settle
from reconcile.forecasting.models._base_forecasts import FEWEST_PERIODS, BaseForecasts
from reconcile.forecasting.models._choice import forecaster_by_grain, lone_smoother
from reconcile.forecasting.models._panel import Forecast, Panel
from reconcile.forecasting.models._seasons import usual_horizon
from reconcile.forecasting.models._smoothed import Smoothed
from reconcile.forecasting.models._smoother import Smoother, checked_season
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
    models : dict of Smoothed or BaseForecasts, by grain, finest first
        A grain with too few whole periods has none.
    weights : Weights or None
        Set if every model has its errors from the fit, as a `Smoother` on its own has.
    """

    history: SettledSales
    models: dict[str, Smoothed | BaseForecasts]
    weights: Weights | None = None

    @staticmethod
    def fit(
        sales: Sales, options: ForecastOptions, earlier: "FittedModels | None" = None
    ) -> "FittedModels":
        """Settle a history, and fit a model to each of its open series at each grain.

        An `earlier` fit, on a part of the history, only saves time. It is not changed.
        """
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
        earlier_models = {} if earlier is None else earlier.models
        models = {}
        for line in lines:
            if line.n_past >= FEWEST_PERIODS:
                models[line.label] = _fit_grain(
                    forecasters[line.label],
                    _open_panel(history, line, values, regressors),
                    _horizon_at(line, lines[0], forecasters, options),
                    options.n_jobs,
                    earlier_models.get(line.label),
                    is_optional=line is not lines[0],
                )
        smoothed = {label: model for label, model in models.items() if isinstance(model, Smoothed)}
        if len(smoothed) < len(models):
            return FittedModels(history, models)
        errors = [_smoothed_errors(line, smoothed.get(line.label), history) for line in lines]
        return FittedModels(history, models, learn_weights(history, errors, values, options))

    @property
    def smoothed(self) -> Smoothed | None:
        """The model of the finest grain, if that is a `Smoother` on its own."""
        finest = next(iter(self.models.values()))
        return finest if isinstance(finest, Smoothed) else None

    def errors_of(self, grain: GrainForecast) -> GrainErrors:
        """Return the past errors that came with one grain's forecast."""
        model = self.models.get(grain.line.label)
        periods = model.error_periods if isinstance(model, Smoothed) else slice(None)
        return GrainErrors(grain.line, periods, grain.forecast.residuals)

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
        self._require_grains(lines)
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
                is_smoothed = isinstance(self.models[line.label], Smoothed)
                is_default = is_smoothed or forecasters[line.label] is None
                forecast, is_young = self._with_finest(
                    line, forecast, results[0], values, is_default
                )
                young[line.label] = open_nodes[is_young]
                has_failed &= ~is_young
            failed[line.label] = open_nodes[has_failed]
            results.append(GrainForecast(line, forecast))
        unfitted = [line.label for line, _ in results if line.label not in self.models]
        _warn_of_stand_ins(sales, failed, young, unfitted, has_intervals=self.smoothed is not None)
        return results

    def _require_grains(self, lines: list[Timeline]) -> None:
        for line in lines:
            if line.label not in self.models and line.n_past >= FEWEST_PERIODS:
                raise ValueError("grains has changed since the fit. Call fit again.")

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
        # A `Smoother` judges by the first period alone, so that the choice does not depend on h.
        n_judged = 1 if isinstance(self.models[line.label], Smoothed) else len(summed)
        return with_finer_sums(coarse, summed, n_judged, line.past(values), series, open_nodes)


def _horizon_at(
    line: Timeline, finest: Timeline, forecasters: dict[str, object], options: ForecastOptions
) -> int | None:
    """Return how many of a line's periods its errors reach, or None to leave that to its models."""
    if options.horizon is not None:
        return line.periods_for(options.horizon)
    if lone_smoother(forecasters[line.label]) is None:
        return None
    finest_smoother = lone_smoother(forecasters[finest.label]) or Smoother()
    return line.periods_for(usual_horizon(checked_season(finest_smoother), finest.grain))


def _fit_grain(
    forecaster: object,
    panel: Panel,
    horizon: int | None,
    n_jobs: int | None,
    earlier: Smoothed | BaseForecasts | None,
    *,
    is_optional: bool,
) -> Smoothed | BaseForecasts:
    smoother = lone_smoother(forecaster)
    if smoother is None:
        return BaseForecasts(forecaster, panel, horizon, n_jobs, is_optional=is_optional)
    if not isinstance(earlier, Smoothed):
        earlier = None
    return Smoothed(checked_season(smoother), panel, horizon, n_jobs, earlier)


def _smoothed_errors(line: Timeline, model: Smoothed | None, history: SettledSales) -> GrainErrors:
    """Return a grain's errors at the horizon. One with no model has none."""
    if model is None:
        shape = (line.n_past, np.count_nonzero(~history.is_closed))
        return GrainErrors(line, slice(None), np.full(shape, np.nan))
    return GrainErrors(line, model.error_periods, model.errors)


def _open_panel(
    history: SettledSales, line: Timeline, values: Array, regressors: dict[str, Array]
) -> Panel:
    panel = line.panel(values, list(history.sales.series.names), regressors)
    return panel.take(np.flatnonzero(~history.is_closed))


def _warn_of_stand_ins(
    sales: Sales,
    failed: dict[str, Array],
    young: dict[str, Array],
    unfitted: list[str],
    *,
    has_intervals: bool,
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
        ending = "." if has_intervals else ", and have no intervals."
        sentences.append(
            f"The history has too few periods of {listed(unfitted)} to forecast, so those are sums "
            f"of the finer forecasts{ending}"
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
