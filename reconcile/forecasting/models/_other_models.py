"""The models that the user has named for one grain: fitted, tested, and combined."""

from typing import NamedTuple

import numpy as np

from reconcile._engine import inverse_error_weights, weighted_mean
from reconcile._messages import listed, warn
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting.models._backtested_errors import (
    Backtest,
    Growth,
    backtest,
    backtested_errors,
    by_period,
)
from reconcile.forecasting.models._choice import sources_of
from reconcile.forecasting.models._seasons import usual_horizon
from reconcile.forecasting.models._source import (
    NO_NUMBER,
    Audit,
    Failures,
    Forecast,
    ModelForecast,
    Panel,
    Source,
    quoted,
    recent_means,
)
from reconcile.linalg import Array, Mask
from reconcile.metrics import column_means

# How fast errors grow is one number for all series, so a small backtest shows it.
_GROWTH_SERIES = 24
_GROWTH_STEPS = 8


class Setback(NamedTuple):
    """How one source's backtest fell short, because the source failed with some `cause`.

    Attributes
    ----------
    cause : str
    n_windows, length : int
        How many windows gave errors, and of how many steps.
    is_untested : mask of shape (series,)
        The series at which the errors of the recent mean stand in for the model's.
    """

    cause: str
    n_windows: int
    length: int
    is_untested: Mask


class _Member(NamedTuple):
    """A fitted `source`, or None with the `cause` of its failure.

    `growths` has an item for each of its models. That gives the deviations which the model does
    not give, or all of them if its own are not trusted. The columns `left_out` of its result
    are no models.
    """

    source: Source | None
    cause: str
    trusts_std: bool
    growths: list[Growth | None]
    left_out: tuple[str, ...] = ()


class _Measured(NamedTuple):
    """The `errors` by period, their `growths` and the `names` of one source's models."""

    errors: list[Array]
    growths: list[Growth | None]
    names: list[str]
    left_out: tuple[str, ...] = ()


class OtherModels:
    """The fitted models of one grain, unless that has a `Smoother` on its own.

    Models keep their fitted values if all of theirs are real errors, and no `horizon` is given.
    Otherwise all are backtested, so that their errors compare. Without `needs_errors`, none is.

    If the grain `is_optional`, a model that fails on every series is replaced too. Otherwise its
    error is the user's to see.

    Attributes
    ----------
    errors : array of shape (past periods, series)
        Those of the models' weighted mean.
    error_periods : slice
    n_backtested_steps : int or None
        The length of the longest backtest window that gave errors, if any did.
    setbacks : tuple of Setback
    names : tuple of str
        One for each model. Older pickles have none.
    """

    error_periods = slice(None)
    setbacks: tuple[Setback, ...] = ()
    names: tuple[str, ...] = ()

    def __init__(
        self,
        forecaster: object,
        panel: Panel,
        horizon: int | None,
        n_jobs: int | None,
        *,
        is_optional: bool,
        needs_errors: bool = True,
    ) -> None:
        self._is_optional = is_optional
        sources = sources_of(forecaster, horizon)
        causes = [self._fit(source, panel, n_jobs) for source in sources]
        fitted = [source for source, cause in zip(sources, causes, strict=True) if not cause]
        self.takes_regressors = panel.has_regressors and any(
            source.uses_regressors(len(panel.values)) for source in fitted
        )
        for source in fitted:
            source.report(panel)
        audits = {source: source.audit(panel) for source in fitted}
        lacks_errors = any(audit.errors is None for audit in audits.values())
        self.n_backtested_steps: int | None = None
        n_steps = None
        if needs_errors and (lacks_errors or horizon is not None):
            n_steps = horizon or usual_horizon("auto", panel.grain)

        self._members = []
        errors = []
        for source, cause in zip(sources, causes, strict=True):
            if cause:
                self._members.append(_Member(None, cause, False, [None]))
                self.names += (source.name,)
                errors.append(np.full(panel.values.shape, np.nan))
                continue
            audit = audits[source]
            measured = self._errors_of(source, audit, panel, n_steps, n_jobs)
            _report_left_out(source, measured.left_out)
            self._members.append(
                _Member(source, "", audit.trusts_std, measured.growths, measured.left_out)
            )
            self.names += tuple(measured.names)
            errors += measured.errors
        if needs_errors:
            for model_errors in errors:
                has_none = np.isnan(model_errors).all(axis=0)
                model_errors[:, has_none] = recent_means(panel.values[:, has_none])[1]
        self._weights, self.errors = combined_errors(errors)

    @property
    def mean_weights(self) -> Array:
        """Each model's share of the base forecasts, as a mean over the series."""
        shares: Array = (self._weights / self._weights.sum(axis=0)).mean(axis=1)
        return shares

    def forecast(self, panel: Panel, n_steps: int) -> tuple[Forecast, Failures]:
        """Return the models' weighted mean. This trains nothing."""
        failures = Failures.none(panel)
        results = []
        for member in self._members:
            for result, growth in zip(
                self._results(member, panel, n_steps), member.growths, strict=True
            ):
                _settle_deviations(result, growth, trusts_std=member.trusts_std)
                _stand_in(result, panel, failures)
                results.append(result)
            if member.source is not None:
                fallbacks = member.source.fallbacks()
                failures.has_fallback[list(fallbacks)] = True
                failures.causes.extend(list(fallbacks.values())[:1])
        for setback in self.setbacks:
            is_untested = setback.is_untested & ~failures.has_failed
            if is_untested.any():
                failures.is_untested[is_untested] = True
                failures.backtest_causes.append(setback.cause)
        if len(results) == 1:
            only = results[0]
            return Forecast(only.mean, only.std, self.errors, only.quantiles), failures
        weights = self._weights[:, None]
        mean = weighted_mean(np.array([result.mean for result in results]), weights)
        std = weighted_mean(np.array([result.std for result in results]), weights)
        return Forecast(mean, std, self.errors), failures

    def _fit(self, source: Source, panel: Panel, n_jobs: int | None) -> str:
        """Fit a source, and return the cause if it has failed on every series."""
        try:
            source.fit(panel, n_jobs)
        except Exception as error:
            return self._tolerated(error)
        return ""

    def _tolerated(self, error: Exception) -> str:
        if self._is_optional:
            return quoted(error)
        error.add_note("The forecaster has failed on every series. Check its arguments.")
        raise error

    def _errors_of(
        self, source: Source, audit: Audit, panel: Panel, n_steps: int | None, n_jobs: int | None
    ) -> _Measured:
        """Return the errors of each of a source's models, by period, and how they grow.

        With `n_steps` it is backtested, and how that went is noted.
        """
        if n_steps is not None:
            tested = backtest(source, panel, n_steps, n_jobs)
            is_untested = tested.failed_series(panel)
            if not tested.n_rows and audit.errors is not None:  # Its fitted values serve.
                is_untested = np.zeros_like(is_untested)
            if tested.cause:
                n_windows = int(tested.has_worked.sum())
                self.setbacks += (Setback(tested.cause, n_windows, tested.length, is_untested),)
            if tested.errors is not None and tested.n_rows:
                self.n_backtested_steps = max(self.n_backtested_steps or 0, tested.length)
                return _measured_in(tested, source, panel)
        if audit.errors is None:
            return _Measured([np.full(panel.values.shape, np.nan)], [None], [source.name])
        growth = None
        if not audit.trusts_std:
            sample = panel.take(panel.spread_sample(_GROWTH_SERIES))
            backtested = backtested_errors(source, sample, _GROWTH_STEPS, n_jobs)
            if backtested is not None:
                growth = Growth(column_means(audit.errors**2), Growth.of(backtested[0]).power)
        return _Measured([audit.errors], [growth], [source.name])

    def _results(self, member: _Member, panel: Panel, n_steps: int) -> list[ModelForecast]:
        """Return a result for each model that `fit` has counted."""
        n_models = len(member.growths)
        if member.source is None:
            return [ModelForecast.empty(panel, n_steps, member.cause)]
        try:
            results = member.source.forecast(panel, n_steps)
            results = [result for result in results if result.name not in member.left_out]
            if all(np.isnan(result.mean).all() for result in results):
                raise ValueError(results[0].cause or f"{NO_NUMBER} for any series.")
        except Exception as error:
            cause = self._tolerated(error)
            return [ModelForecast.empty(panel, n_steps, cause) for _ in range(n_models)]
        if len(results) == n_models:
            return results
        # No backtest has shown these models, so they count alike.
        means = np.array([result.mean for result in results])
        deviations = np.array([result.std for result in results])
        return [
            ModelForecast(weighted_mean(means, np.ones(1)), weighted_mean(deviations, np.ones(1)))
            for _ in range(n_models)
        ]


def _measured_in(tested: Backtest, source: Source, panel: Panel) -> _Measured:
    """Return what a backtest has shown, without the columns that are no forecasts."""
    assert tested.errors is not None
    is_left_out = tested.non_forecasts(panel) & source.may_return_features
    kept = np.flatnonzero(~is_left_out)
    return _Measured(
        errors=[by_period(tested.errors[model], len(panel.values)) for model in kept],
        growths=[Growth.of(tested.errors[model]) for model in kept],
        names=[tested.names[model] or source.name for model in kept],
        left_out=tuple(tested.names[model] for model in np.flatnonzero(is_left_out)),
    )


def _report_left_out(source: Source, left_out: tuple[str, ...]) -> None:
    if not left_out:
        return
    columns = list(left_out)
    text = (
        f"The function {source.name} returns the column {listed(columns)}, whose errors are about "
        "as large as the actuals, or larger. It is taken to be no forecast, and is left out. "
        "Return only unique_id, ds and the forecasts."
    )
    warn(AssumptionWarning(text, kind="not_a_forecast", subject=columns, override="forecaster"))


def combined_errors(by_model: list[Array]) -> tuple[Array, Array]:
    """Weight the models at each series by their inverse mean squared errors.

    This returns the weights, of shape (models, series), and the errors of that mean.
    """
    if len(by_model) == 1:
        return np.ones((1, by_model[0].shape[1])), by_model[0]
    errors = np.array(by_model)
    # Their errors compare only in the periods that all have.
    shared = np.where(np.isnan(errors).any(axis=0), np.nan, errors)
    squares = np.array([column_means(model_errors**2) for model_errors in shared])
    weights = inverse_error_weights(np.zeros(squares.shape), squares)
    shares_none = np.isnan(squares[0])
    of_all = weighted_mean(errors, weights[:, None])
    return weights, np.where(shares_none, of_all, (shared * weights[:, None]).sum(axis=0))


def _settle_deviations(result: ModelForecast, growth: Growth | None, *, trusts_std: bool) -> None:
    """Put measured deviations in place of those that a model lacks, or is not trusted for."""
    is_lacking = ~np.isfinite(result.std) | (not trusts_std)
    result.std[is_lacking] = np.nan
    if growth is not None:
        result.std[is_lacking] = growth.deviations(len(result.std))[is_lacking]


def _stand_in(result: ModelForecast, panel: Panel, failures: Failures) -> None:
    """Put the recent mean in place of each forecast that a model did not give, and note those."""
    is_lacking = ~np.isfinite(result.mean)
    series = np.flatnonzero(is_lacking.any(axis=0))
    if not len(series):
        return
    last_means = np.full(len(panel.names), np.nan)
    last_means[series] = recent_means(panel.values[:, series])[0]
    np.copyto(result.mean, last_means, where=is_lacking)
    result.std[is_lacking] = np.nan
    has_failed = is_lacking.any(axis=0) & panel.has_begun
    if has_failed.any():
        failures.has_failed[has_failed] = True
        failures.causes.append(result.cause or NO_NUMBER)
