"""From the argument `forecaster` to the sources of each grain."""

from collections.abc import Mapping
from typing import Any

from reconcile._messages import listed
from reconcile._time import grain_label
from reconcile.forecasting.models._on_tables import Function, Global
from reconcile.forecasting.models._per_series import PerSeries
from reconcile.forecasting.models._smoothed import SmootherAmongOthers
from reconcile.forecasting.models._smoother import Smoother, checked_season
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


def takes_regressors(forecaster: object) -> bool:
    """Tell whether any model, at any grain, takes regressors."""
    if isinstance(forecaster, Mapping):
        return any(takes_regressors(model) for model in forecaster.values())
    if forecaster is None:
        return False
    return any(source.takes_regressors for source in sources_of(forecaster))


def lone_smoother(forecaster: object) -> Smoother | None:
    """Return the `Smoother` that forecasts a grain on its own, if one does."""
    if forecaster is None:
        return Smoother()
    if isinstance(forecaster, list | tuple) and len(forecaster) == 1:
        forecaster = forecaster[0]
    if isinstance(forecaster, Smoother):
        return forecaster
    return None


def sources_of(forecaster: Any, horizon: int | None = None) -> list[Source]:
    """Return the unfitted sources of one grain's forecaster."""
    if isinstance(forecaster, Smoother):
        return [SmootherAmongOthers(forecaster, horizon)]
    if isinstance(forecaster, list | tuple) and forecaster:
        return [source for model in forecaster for source in sources_of(model, horizon)]
    class_names = {
        (kind.__module__.partition(".")[0], kind.__name__) for kind in type(forecaster).__mro__
    }
    packages = {package for package, _ in class_names}
    if "mlforecast" in packages:
        return [Global(forecaster)]
    if ("statsforecast", "StatsForecast") in class_names:
        return [PerSeries(model) for model in forecaster.models]
    if "statsforecast" in packages:
        return [PerSeries(forecaster)]
    if callable(forecaster) and not isinstance(forecaster, type):
        return [Function(forecaster)]
    raise TypeError(
        "forecaster must be a statsforecast model, a Smoother, an MLForecast, a function "
        f"(table, h, freq), a list of these, or a dict by grain; got {forecaster!r}."
    )


def _at_coarser_grains(forecaster: object) -> object:
    """A `Smoother`'s season counts periods of `freq`, so coarser grains take their usual one."""
    if isinstance(forecaster, list | tuple):
        return [_at_coarser_grains(model) for model in forecaster]
    if isinstance(forecaster, Smoother) and checked_season(forecaster) != 1:
        return Smoother()
    return forecaster
