"""From the argument `forecaster` to the sources of each grain."""

from collections.abc import Mapping
from typing import Any

from reconcile._messages import listed
from reconcile._reading.time import grain_label
from reconcile.forecasting.models._long_tables import Function
from reconcile.forecasting.models._mlforecast import Global
from reconcile.forecasting.models._per_series import PerSeries
from reconcile.forecasting.models._pretrained import Pretrained, PretrainedModel
from reconcile.forecasting.models._smoother import Smoother, SmootherAmongOthers, checked_season
from reconcile.forecasting.models._source import Source


def forecaster_by_grain(forecaster: object, labels: list[str], freq: object) -> dict[str, object]:
    """Return what forecasts each grain, with None for the default. The finest label is first."""
    if not isinstance(forecaster, Mapping):
        return {labels[0]: forecaster} | dict.fromkeys(labels[1:], _at_coarser_grains(forecaster))
    given = {}
    for name, model in forecaster.items():
        label = grain_label(str(name))
        given[labels[0] if label == freq else label] = model
    unknown = [label for label in given if label not in labels]
    if unknown:
        raise ValueError(
            f"forecaster has the grain {listed(unknown)}, but the grains are {listed(labels)}."
        )
    return {label: given.get(label) for label in labels}


def takes_regressors(forecaster: object, n_periods: int) -> bool:
    """Tell whether any model, at any grain, takes regressors."""
    if isinstance(forecaster, Mapping):
        return any(takes_regressors(model, n_periods) for model in forecaster.values())
    if forecaster is None:
        return False
    return any(source.uses_regressors(n_periods) for source in sources_of(forecaster))


def lone_smoother(forecaster: object) -> Smoother | None:
    """Return the `Smoother` that forecasts a grain on its own, if one does."""
    if forecaster is None:
        return Smoother()
    if isinstance(forecaster, list | tuple) and len(forecaster) == 1:
        forecaster = forecaster[0]
    if isinstance(forecaster, Smoother):
        return forecaster
    return None


def is_lone_pretrained(forecaster: object) -> bool:
    if forecaster is None:
        return False
    sources = sources_of(forecaster)
    return len(sources) == 1 and sources[0].gives_quantiles


def sources_of(forecaster: Any, horizon: int | None = None) -> list[Source]:
    """Return the unfitted sources of one grain's forecaster."""
    if isinstance(forecaster, Smoother):
        return [SmootherAmongOthers(forecaster, horizon)]
    if isinstance(forecaster, list | tuple) and forecaster:
        return [source for model in forecaster for source in sources_of(model, horizon)]
    forecaster = without_weights(forecaster)
    if isinstance(forecaster, PretrainedModel):
        return [Pretrained(forecaster, horizon)]
    if _is_a(forecaster, "mlforecast", "MLForecast"):
        return [Global(forecaster)]
    if _is_a(forecaster, "statsforecast", "StatsForecast"):
        return [PerSeries(model, forecaster.fallback_model) for model in forecaster.models]
    if _is_a(forecaster, "statsforecast") and hasattr(forecaster, "new"):
        return [PerSeries(forecaster)]
    if callable(forecaster) and not isinstance(forecaster, type):
        return [Function(forecaster)]
    advice = ""
    if _is_a(forecaster, "mlforecast", "AutoMLForecast"):
        advice = " Fit that first, and pass one of its models_."
    raise TypeError(
        "forecaster must be a statsforecast model, a Smoother, an MLForecast, a Chronos pipeline, "
        f"a function (table, h, freq), a list of these, or a dict by grain; got {forecaster!r}."
        + advice
    )


def without_weights(forecaster: Any) -> Any:
    """Return the argument `forecaster`, with each Chronos pipeline in a form that pickles small."""
    if isinstance(forecaster, dict):
        return {grain: without_weights(model) for grain, model in forecaster.items()}
    if type(forecaster) in (list, tuple):
        return type(forecaster)(map(without_weights, forecaster))
    if _is_a(forecaster, "chronos", "BaseChronosPipeline"):
        return PretrainedModel.around(forecaster)
    return forecaster


def _is_a(model: object, package: str, name: str | None = None) -> bool:
    """Tell whether an object descends from a package's class, without importing that package."""
    return any(
        kind.__module__.partition(".")[0] == package and name in (None, kind.__name__)
        for kind in type(model).__mro__
    )


def _at_coarser_grains(forecaster: object) -> object:
    """A `Smoother`'s season counts periods of `freq`, so coarser grains take their usual one."""
    if isinstance(forecaster, list | tuple):
        return [_at_coarser_grains(model) for model in forecaster]
    if isinstance(forecaster, Smoother) and checked_season(forecaster) != 1:
        return Smoother()
    return forecaster
