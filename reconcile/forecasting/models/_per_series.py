"""statsforecast's models, which are fitted to one series at a time."""

from contextlib import suppress
from typing import Self

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import with_progress
from reconcile._migration import Stored
from reconcile.forecasting.models._one_series import (
    Features,
    FittedSeries,
    SeriesFit,
    StatsModel,
    fit_or_raise,
    fit_series,
    fitted_values_are_forecasts,
    intervals_can_be_used,
    mean_and_std_in_stages,
    responds_to_regressors,
    rows_of,
    without_start_up,
)
from reconcile.forecasting.models._seasons import usual_horizon
from reconcile.forecasting.models._source import (
    Audit,
    ModelForecast,
    Panel,
    Source,
    quietly,
    quoted,
)
from reconcile.linalg import Array

_SERIES_PER_TASK = 16
_AUDITED_SERIES = 12


class PerSeries(Stored, Source):
    """A statsforecast model, and the `fallback` that the user has named for where it fails."""

    # Only the default model of format 2 forecast a month's mean per day, rather than its sum.
    _per_day = False
    # The length that the model is asked for first. In format 2 it was asked for the steps wanted.
    _first_length: int | None = None

    def __init__(self, model: StatsModel, fallback: StatsModel | None = None) -> None:
        self.model = model
        self._fallback = fallback
        self._uses_regressors: bool | None = None
        self._series_fits: list[SeriesFit] = []
        self._asks_for_std = True

    @property
    def name(self) -> str:
        return str(getattr(self.model, "alias", type(self.model).__name__))

    def uses_regressors(self, n_periods: int) -> bool:
        if self._uses_regressors is None:
            with quietly():
                self._uses_regressors = any(
                    responds_to_regressors(model, n_periods) for model in self._models
                )
        return self._uses_regressors

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        values = self._seen_values(panel)
        features = self._features(panel)
        n_series = values.shape[1]
        tasks = np.array_split(np.arange(n_series), -(-n_series // _SERIES_PER_TASK))
        histories = (
            [(values[:, series], features.of_series(series)) for series in task] for task in tasks
        )
        parallel = Parallel(n_jobs if len(tasks) > 1 else 1, return_as="generator")
        outcomes = parallel(
            delayed(_fit_each)(self._models, task, features.category) for task in histories
        )
        self._series_fits = []
        for fits in with_progress(outcomes, len(tasks), f"Fitting {self.model}"):
            self._series_fits += fits
        if all(fit.model is None for fit in self._series_fits):
            first = int(panel.has_begun.argmax())
            with quietly():  # Once more, in this process, for the model's own traceback.
                fit_or_raise(
                    self.model, values[:, first], features.of_series(first), features.category
                )
        return self

    def audit(self, panel: Panel) -> Audit:
        self._first_length = usual_horizon("auto", panel.grain)
        sample = self._sample(panel)
        with quietly():
            is_honest = fitted_values_are_forecasts(self.model, sample)
            # A model takes the size of its intervals from its fitted values.
            self._asks_for_std = is_honest and (not sample or intervals_can_be_used(sample))
        if not is_honest:
            return Audit(trusts_std=False)
        errors = self.fitted_errors(panel)
        if np.isnan(errors).all():
            return Audit(trusts_std=self._asks_for_std)
        starts = (~np.isnan(panel.values)).argmax(axis=0)
        for series, start in enumerate(starts):
            errors[start:, series] = without_start_up(errors[start:, series], panel.season)
        return Audit(errors, self._asks_for_std)

    def fitted_errors(self, panel: Panel) -> Array:
        """Return the actuals less the fitted values, with shape (past periods, series)."""
        n_past = len(panel.values)
        fitted_values = np.full(panel.values.shape, np.nan)
        with quietly():
            for series, fit in enumerate(self._series_fits):
                if fit.model is not None:
                    with suppress(Exception):  # Some have none. The stand-in's errors serve.
                        in_sample = fit.model.predict_in_sample()["fitted"]
                        fitted_values[n_past - len(in_sample) :, series] = in_sample
        if self._per_day:
            fitted_values *= panel.lengths[:n_past, None]
        return np.subtract(panel.values, fitted_values, out=fitted_values)

    def fallbacks(self) -> dict[int, str]:
        fits = enumerate(self._series_fits)
        return {series: fit.cause for series, fit in fits if fit.cause and fit.model is not None}

    def forecast(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        n_past = len(panel.values)
        features = self._features(panel)
        result = ModelForecast.empty(panel, n_steps)
        causes = []
        with quietly():
            for series in np.flatnonzero(panel.has_begun).tolist():
                fit = self._series_fits[series]
                if fit.model is None:
                    causes.append(fit.cause)
                    continue
                future = rows_of(features.of_series(series, fit.columns), n_past, n_past + n_steps)
                try:
                    mean, std = self._predict(fit.model, n_steps, future)
                    result.mean[:, series] = mean
                    result.std[:, series] = std
                except Exception as error:
                    causes.append(quoted(error))
        if self._per_day:
            result.mean[:] *= panel.lengths[n_past : n_past + n_steps, None]
            result.std[:] *= panel.lengths[n_past : n_past + n_steps, None]
        return [result._replace(cause=next(iter(causes), ""))]

    @property
    def _models(self) -> list[StatsModel]:
        return [model for model in (self.model, self._fallback) if model is not None]

    def _seen_values(self, panel: Panel) -> Array:
        if self._per_day:
            return panel.bridged() / panel.lengths[: len(panel.values), None]
        return panel.bridged()

    def _features(self, panel: Panel) -> Features:
        if panel.has_regressors and self.uses_regressors(len(panel.values)):
            return Features.of(panel)
        return Features([], np.array([], dtype=int))

    def _predict(
        self, fitted: StatsModel, n_steps: int, future: Array | None
    ) -> tuple[Array, Array | float]:
        if self._asks_for_std:
            with suppress(Exception):  # The point forecast may work where the interval does not.
                return mean_and_std_in_stages(
                    fitted, n_steps, future, self._first_length or n_steps
                )
        return fitted.predict(n_steps, X=future)["mean"], np.nan

    def _sample(self, panel: Panel) -> list[FittedSeries]:
        """Return some of the series on which the model itself has worked."""
        worked = np.flatnonzero([not fit.cause for fit in self._series_fits])
        positions = worked[panel.take(worked).spread_sample(_AUDITED_SERIES)]
        sampled = panel.take(positions)
        features = self._features(sampled)
        sample = []
        for place, values in enumerate(self._seen_values(sampled).T):
            fit = self._series_fits[positions[place]]
            assert fit.model is not None
            start = int((~np.isnan(values)).argmax())
            seen = rows_of(features.of_series(place, fit.columns), start, len(values))
            sample.append(FittedSeries(fit.model, values[start:], seen))
        return sample


def _fit_each(
    models: list[StatsModel], histories: list[tuple[Array, Array | None]], category: Array
) -> list[SeriesFit]:
    """Fit to each history and its features."""
    with quietly():
        return [fit_series(models, values, features, category) for values, features in histories]
