"""From the argument `forecaster` to the sources of each grain."""

from collections.abc import Mapping
from typing import Any

from reconcile._messages import listed
from reconcile._time import grain_label
from reconcile.forecasting.models._on_tables import Function, Global
from reconcile.forecasting.models._panel import Panel
from reconcile.forecasting.models._per_series import PerSeries
from reconcile.forecasting.models._source import Source

_LONGEST_SEASON = 24  # statsforecast's exponential smoothing cannot estimate more.


def forecaster_by_grain(forecaster: object, labels: list[str], freq: object) -> dict[str, object]:
    """Return what forecasts each grain, with None for the default. The finest label is first."""
    if not isinstance(forecaster, Mapping):
        return dict.fromkeys(labels, forecaster)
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
    return any(source.takes_regressors for source in _given_sources(forecaster))


def sources_of(forecaster: object, panel: Panel) -> list[Source]:
    """Return unfitted sources for one grain's panel."""
    if forecaster is None:
        return [_default_source(panel)]
    return _given_sources(forecaster)


def _given_sources(forecaster: Any) -> list[Source]:
    if isinstance(forecaster, list | tuple) and forecaster:
        return [source for model in forecaster for source in _given_sources(model)]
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
        "forecaster must be a statsforecast model or a list of them, an MLForecast, a function "
        f"(table, h, freq), or a dict of these by grain; got {forecaster!r}."
    )


def _default_source(panel: Panel) -> Source:
    try:
        from statsforecast.models import AutoETS
    except ImportError as error:
        raise ImportError(
            "The default forecaster needs statsforecast. Install the extra, with pip install "
            "'.[forecast]' in the checkout of reconcile-forecasts; or pass a function in "
            "forecaster=."
        ) from error
    has_season = panel.season <= _LONGEST_SEASON and len(panel.values) > 2 * panel.season
    return PerSeries(AutoETS(season_length=panel.season if has_season else 1), per_day=True)
