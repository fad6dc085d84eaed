"""A fitted forecaster, described in a few plain sentences."""

from reconcile._messages import counted
from reconcile._schema import Assumption
from reconcile._time import shown
from reconcile.forecasting._fitted_models import FittedModels, GrainModel
from reconcile.forecasting._options import FORECAST
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.models._other_models import OtherModels
from reconcile.forecasting.models._smoothed import Smoothed


def summary_of(fitted: FittedModels, assumptions: list[Assumption]) -> str:
    """Return a line on the history, each grain's model, the weights, and each assumption."""
    lines = [history_line(fitted.history.sales), *model_lines(fitted)]
    return "\n".join(lines + assumption_lines(assumptions))


def history_line(sales: Sales) -> str:
    return (
        f"The history has {counted(len(sales.dates), 'period')}, from {shown(sales.dates[0])} to "
        f"{shown(sales.dates[-1])}, of {counted(sales.series.n_nodes, 'series')}, with "
        f"{sales.series.n_bottom:,} at the bottom."
    )


def assumption_lines(assumptions: list[Assumption]) -> list[str]:
    return [f"Assumed: {assumption.text}" for assumption in assumptions]


def model_lines(fitted: FittedModels) -> list[str]:
    """Return a line on each grain's model, and one on the weights."""
    lines = []
    for label, model in fitted.models.items():
        grain = f" by {label}" if label else ""
        lines.append(f"The base forecasts{grain} come from {_describe(model)}.")
    if fitted.weights is None:
        lines.append("They are reconciled with weights that predict learns from their past errors.")
    else:
        method = type(fitted.weights.outputs[FORECAST].reconciler).__name__
        chosen = fitted.weights.learnt[FORECAST].summary() or ""
        lines.append(f"They are reconciled by {method}. {chosen}".strip())
    return lines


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
