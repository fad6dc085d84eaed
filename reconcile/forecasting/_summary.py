"""A fitted forecaster, described in a few plain sentences."""

from reconcile._messages import counted, listed, shown
from reconcile._reading import Assumption
from reconcile._steps import has_intervals
from reconcile.forecasting._fitted_models import FittedModels, GrainModel
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._signs import reconciler_for
from reconcile.forecasting._timeline import timelines
from reconcile.forecasting._weights import Weights
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.measures._fitted import FittedMeasures
from reconcile.forecasting.models._other_models import OtherModels, Setback
from reconcile.forecasting.models._smoother import Smoothed


def summary_of(
    fitted: FittedMeasures, options: ForecastOptions, assumptions: list[Assumption]
) -> str:
    """Return a line on the history, each grain's model, the weights, and each assumption."""
    lines = [_history_line(fitted.first.history.sales)]
    if fitted.is_listed:
        targets = fitted.names.targets
        lines.append(f"It has {counted(len(targets), 'target')}: {listed(targets)}.")
    for target, models in fitted.of_target.items():
        prefix = f"{target}: " if fitted.is_listed else ""
        lines += [prefix + line for line in _model_lines(_as_predict_uses(models, options))]
    for name, ratio in fitted.names.ratios.items():
        lines.append(f"{name}: It is {ratio.numerator!r} over {ratio.denominator!r}.")
    lines += [f"Assumed: {assumption.text}" for assumption in assumptions]
    return "\n".join(lines)


def _as_predict_uses(fitted: FittedModels, options: ForecastOptions) -> FittedModels:
    """Return the fit with the weights of `predict`, which takes a reconciler set after `fit`."""
    history = fitted.history
    if fitted.weights is None:
        return fitted
    if fitted.weights.are_for(reconciler_for(history, options, fitted.basis)):
        return fitted
    lines = timelines(history.sales, options.grain_labels, 0)
    return fitted.with_new_weights(lines, history.open_values(), options)


def _history_line(sales: Sales) -> str:
    return (
        f"The history has {counted(len(sales.dates), 'period')}, from {shown(sales.dates[0])} to "
        f"{shown(sales.dates[-1])}, of {counted(sales.series.n_nodes, 'series')}, with "
        f"{sales.series.n_bottom:,} at the bottom."
    )


def _model_lines(fitted: FittedModels) -> list[str]:
    """Return a line on each grain's model, and one on the weights."""
    lines = []
    for label, model in fitted.models.items():
        grain = f" by {label}" if label else ""
        lines.append(f"The base forecasts{grain} come from {_describe(model)}.")
        if isinstance(model, OtherModels):
            if len(model.names) > 1:
                lines.append(_describe_combination(model))
            lines += [_describe_setback(setback) for setback in model.setbacks]
    if fitted.weights is None:
        lines.append("They are reconciled with weights that predict learns from their past errors.")
    else:
        lines.append(_describe_weights(fitted.weights))
    return lines


def _describe_weights(weights: Weights) -> str:
    reconciler = weights.outputs[FORECAST].reconciler
    learnt = weights.learnt[FORECAST]
    method = type(reconciler).__name__
    inner = reconciler.get_params(deep=False).get("reconciler")
    if has_intervals(reconciler) and inner is not None:
        method += f", which adds intervals to {type(inner).__name__}"
    if learnt.search_ is not None:
        method += f", which chose {learnt.search_.best_params_}"
    return f"They are reconciled by {method}. {learnt.summary() or ''}".strip()


def _describe_combination(model: OtherModels) -> str:
    pairs = zip(model.names, model.mean_weights, strict=True)
    weights = ", ".join(f"{name} {weight:.0%}" for name, weight in pairs)
    return f"It combines {len(model.names)} models. Their mean weights over the series: {weights}."


def _describe_setback(setback: Setback) -> str:
    n_untested = int(setback.is_untested.sum())
    if setback.n_windows:
        windows = f"{counted(setback.n_windows, 'window')} of {counted(setback.length, 'period')}"
        sentences = [f"A model failed in part of its backtest. Its errors come from {windows}."]
    else:
        sentences = ["A model failed in every backtest window."]
    if n_untested:
        series = counted(n_untested, "series")
        sentences.append(f"At {series}, the errors of the mean of recent periods stand in.")
    elif not setback.n_windows:
        sentences.append("The errors of its fitted values, one period ahead, stand in.")
    return " ".join([*sentences, f"The cause: {setback.cause.rstrip('.')}."])


def _describe(model: GrainModel) -> str:
    if isinstance(model, OtherModels) and model.n_backtested_steps is not None:
        steps = counted(model.n_backtested_steps, "period")
        return f"the forecaster that was given, which was backtested up to {steps} ahead"
    if not isinstance(model, Smoothed):
        return "the forecaster that was given"
    lengths = model.seasons.lengths
    seasons = "no season"
    if lengths:
        seasons = f"a season of {' and of '.join(map(str, lengths))} periods"
    return f"Smoother, with {seasons}, and errors up to {counted(model.horizon, 'period')} ahead"
