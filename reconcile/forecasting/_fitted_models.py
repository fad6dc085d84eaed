"""The base models of every grain: what they are given, their fit, and their forecasts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from reconcile._messages import counted
from reconcile.exceptions import InputError
from reconcile.forecasting._coarse import (
    outdated_shares,
    towards_finer_sums,
    with_begun_period,
    with_finer_sums,
)
from reconcile.forecasting._launches import find_launches, report_launches
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting._signs import Basis
from reconcile.forecasting._stand_ins import StandIns
from reconcile.forecasting._timeline import Timeline, timelines
from reconcile.forecasting._weights import GrainErrors, Weights, learn_weights
from reconcile.forecasting.history._reading import never_changes, node_means, without_gaps
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales, settle
from reconcile.forecasting.models._choice import (
    forecaster_by_grain,
    is_lone_pretrained,
    lone_smoother,
)
from reconcile.forecasting.models._other_models import OtherModels
from reconcile.forecasting.models._seasons import usual_horizon
from reconcile.forecasting.models._smoother import Smoothed, Smoother, checked_season
from reconcile.forecasting.models._source import (
    FEWEST_PERIODS,
    Category,
    Forecast,
    Panel,
    commonest_codes,
)
from reconcile.forecasting.models._stored_models import StoredModels
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Mask, map_rows
from reconcile.reconcilers import BottomUpReconciler

ALL = "(all)"  # The key of a series that sums over it.

GrainModel: TypeAlias = Smoothed | OtherModels | StoredModels


def open_panel(
    history: SettledSales, line: Timeline, values: Array, future: dict[str, Array] | None = None
) -> Panel:
    """Return the panel of one grain.

    `values` are the history's `open_values`. `future` has the regressors that are needed after the
    history, with shape (steps, bottom series). Without it the panel has all, and ends with the
    history.
    """
    sales = history.sales
    series = sales.series
    regressors = {}
    categories = {}
    for name in sales.regressors if future is None else future:
        past = history.regressor(name)
        joined = past
        if future is not None:
            ahead = future[name]
            if history.stored_values is None:
                ahead = np.where(history.is_closed_bottom, np.nan, ahead)
            joined = np.vstack([past, ahead])
        if name not in sales.category_values:
            regressors[name] = _means(series, line, joined)
            continue
        categories[name] = Category(
            values=sales.category_values[name],
            codes=joined,
            commonest=commonest_codes(past, sales.category_values[name]),
            is_static=never_changes(past),
            mean_of=partial(_means, series, line),
            nodes=np.arange(series.n_nodes),
        )
    panel = Panel(
        values=line.past(values),
        names=list(series.names),
        dates=line.dates,
        lengths=line.lengths,
        freq=line.freq,
        season=line.season,
        grain=line.grain,
        regressors=regressors,
        categories=categories,
        keys=_keys_and_level(series),
        regressor_order=tuple(sales.regressors),
    )
    return panel.take(np.flatnonzero(~history.is_closed))


def _means(series: CrossSectionalHierarchy, line: Timeline, bottom: Array) -> Array:
    """Turn shape (finest periods, bottom series) into means of shape (periods, nodes)."""
    return line.sums @ without_gaps(node_means(series, bottom)) / line.lengths[:, None]


def _keys_and_level(series: CrossSectionalHierarchy) -> dict[str, pd.Categorical]:
    """Return each node's keys and level, if there are several nodes to tell apart."""
    if series.n_nodes == 1:
        return {}
    labels = series.labels
    columns = {}
    if labels.keys is not None:
        for name, values, codes in zip(*labels.keys, strict=True):
            texts = pd.Categorical([*map(str, values), ALL])
            columns[str(name)] = texts[codes].remove_unused_categories()
    level = "level"
    while level in columns:
        level += "_"
    columns[level] = pd.Categorical(list(labels.levels))[labels.level_of_node]
    return columns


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
    models : dict of GrainModel, by grain, finest first
        A grain with too few whole periods has none.
    weights : Weights or None
        Only a pickle of `StoredModels` has none.
    has_errors, has_quantiles : bool
        As in `Basis`.
    raised_sums : dict of masks of shape (nodes,), by grain, or None
        The sums whose base forecasts are added up from their parts, because of a launch.
    """

    history: SettledSales
    models: dict[str, GrainModel]
    weights: Weights | None = None
    has_errors: bool = True
    has_quantiles: bool = False
    raised_sums: dict[str, Mask] | None = None

    @staticmethod
    def fit(
        sales: Sales, options: ForecastOptions, earlier: "FittedModels | None" = None
    ) -> "FittedModels":
        """Settle a history, and fit a model to each of its open series at each grain.

        An `earlier` fit, on a part of the history, changes no number. It saves time, and shows
        whether the new rows skip some dates. It is not changed.
        """
        if len(sales.dates) < FEWEST_PERIODS:
            raise ValueError(
                f"The history has {counted(len(sales.dates), 'period')}. Pass at least "
                f"{FEWEST_PERIODS}."
            )
        lines = timelines(sales, options.grain_labels, 0)
        labels = [line.label for line in lines]
        forecasters = forecaster_by_grain(options.forecaster, labels, options.freq)
        history = settle(sales, options, None if earlier is None else earlier.history.sales)
        earlier_models = {} if earlier is None else earlier.models
        if all(map(is_lone_pretrained, forecasters.values())):
            try:
                return _fit_all(history, lines, forecasters, options, {}, needs_errors=False)
            except InputError as error:  # The user's reconciler learns from errors, so backtest.
                if error.kind != "needs_residuals":
                    raise
        return _fit_all(history, lines, forecasters, options, earlier_models, needs_errors=True)

    @property
    def basis(self) -> Basis:
        are_stored = any(isinstance(model, StoredModels) for model in self.models.values())
        return Basis(self.smoothed is not None, self.has_errors, self.has_quantiles, are_stored)

    @property
    def smoothed(self) -> Smoothed | None:
        """The model of the finest grain, if that is a `Smoother` on its own."""
        finest = next(iter(self.models.values()))
        return finest if isinstance(finest, Smoothed) else None

    def with_new_weights(
        self, lines: list[Timeline], values: Array, options: ForecastOptions
    ) -> "FittedModels":
        """Learn the weights from the models' errors. `values` are the history's `open_values`."""
        errors = []
        for line in lines:
            model = self.models.get(line.label)
            if isinstance(model, Smoothed | OtherModels):
                errors.append(GrainErrors(line, model.error_periods, model.errors))
            else:
                shape = (line.n_past, np.count_nonzero(~self.history.is_closed))
                errors.append(GrainErrors(line, slice(None), np.full(shape, np.nan)))
        weights = learn_weights(self.history, errors, values, options, self.basis)
        return replace(self, weights=weights)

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

        `values` are the history's `open_values`. Regressors have shape (steps, bottom series).
        """
        self._require_grains(lines)
        labels = [line.label for line in lines]
        forecasters = forecaster_by_grain(options.forecaster, labels, options.freq)
        results: list[GrainForecast] = []
        stand_ins = StandIns(self.history.sales.series, np.flatnonzero(~self.history.is_closed))
        for line in lines:
            if not line.n_steps:
                continue
            panel = open_panel(self.history, line, values, future_regressors)
            if line.label not in self.models:
                results.append(GrainForecast(line, Forecast.empty(panel, line.n_steps)))
                stand_ins.short_grains.append(line.label)
                continue
            forecast, failures = self.models[line.label].forecast(panel, line.n_steps)
            is_young = None
            if results:
                is_smoothed = isinstance(self.models[line.label], Smoothed)
                is_default = is_smoothed or forecasters[line.label] is None
                forecast, is_young = self._with_finest(
                    line, forecast, results[0], values, is_default
                )
            forecast = self._with_launches(line, forecast)
            stand_ins.add(line.label, failures, is_young)
            results.append(GrainForecast(line, forecast))
        stand_ins.warn(has_intervals=self.smoothed is not None)
        return results

    def _require_grains(self, lines: list[Timeline]) -> None:
        for line in lines:
            if line.label not in self.models and line.n_past >= FEWEST_PERIODS:
                raise ValueError("grains has changed since the fit. Call fit again.")

    def _with_launches(self, line: Timeline, forecast: Forecast) -> Forecast:
        """Give the sums that a launch has raised the sums of their parts' forecasts."""
        if self.raised_sums is None or line.label not in self.raised_sums:
            return forecast
        is_open = ~self.history.is_closed
        means = np.zeros((line.n_steps, len(is_open)))
        means[:, is_open] = forecast.mean
        summed = map_rows(self.history.sales.series.constraints.sum_up, means)
        means = np.where(self.raised_sums[line.label], summed, means)
        return forecast._replace(mean=means[:, is_open])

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
        season = finest.line.season
        outdated = np.zeros(len(open_nodes))
        if isinstance(self.models[line.label], Smoothed):
            outdated = outdated_shares(line, coarse, finest_past, season)
        if is_default:  # A model that the user chose keeps its own number in `base`.
            coarse = with_begun_period(line, coarse, finest_past, season)
        first = min(line.first_unfinished, len(values))
        recent = np.nan_to_num(finest_past[first:])
        summed = line.sums[line.n_past :, first:] @ np.vstack([recent, finest.forecast.mean])
        series = self.history.sales.series
        coarse = towards_finer_sums(coarse, summed, outdated, series, open_nodes)
        n_judged = 1  # The first period alone, so that the choice does not depend on h.
        if isinstance(self.models[line.label], StoredModels):
            n_judged = len(summed)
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


def _raised_sums(
    history: SettledSales,
    lines: list[Timeline],
    models: dict[str, GrainModel],
    values: Array,
    options: ForecastOptions,
) -> dict[str, Mask]:
    """Find the sums that a `Smoother` adds up. A model that the user chose keeps its own answer."""
    smoothed = {}
    others = []
    for line in lines:
        launches = find_launches(history.sales, line, line.past(values))
        if not launches.raised.any():
            continue
        if isinstance(models[line.label], Smoothed):
            smoothed[line.label] = launches
        elif not isinstance(options.reconciler, BottomUpReconciler):
            others.append(launches)
    report_launches(history.sales, list(smoothed.values()), are_summed=True)
    report_launches(history.sales, others, are_summed=False)
    return {label: launches.raised for label, launches in smoothed.items()}


def _fit_all(
    history: SettledSales,
    lines: list[Timeline],
    forecasters: dict[str, object],
    options: ForecastOptions,
    earlier_models: dict[str, GrainModel],
    *,
    needs_errors: bool,
) -> FittedModels:
    """Fit the models of each grain, and learn the weights from their errors."""
    values = history.open_values()
    models: dict[str, GrainModel] = {}
    for line in lines:
        if line.n_past < FEWEST_PERIODS:
            continue
        panel = open_panel(history, line, values)
        horizon = _horizon_at(line, lines[0], forecasters, options)
        smoother = lone_smoother(forecasters[line.label])
        model: Smoothed | OtherModels
        if smoother is None:
            model = OtherModels(
                forecasters[line.label],
                panel,
                horizon,
                options.n_jobs,
                is_optional=line is not lines[0],
                needs_errors=needs_errors,
            )
        else:
            earlier = earlier_models.get(line.label)
            if not isinstance(earlier, Smoothed):
                earlier = None
            model = Smoothed(checked_season(smoother), panel, horizon, options.n_jobs, earlier)
        models[line.label] = model
    has_quantiles = all(map(is_lone_pretrained, forecasters.values()))
    raised_sums = _raised_sums(history, lines, models, values, options)
    finest = models[lines[0].label]
    are_all_new = isinstance(finest, Smoothed) and np.isnan(finest.errors).all()
    has_errors = needs_errors and not are_all_new
    fitted = FittedModels(history, models, None, has_errors, has_quantiles, raised_sums)
    return fitted.with_new_weights(lines, values, options)
