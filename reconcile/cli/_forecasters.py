"""The base models that `--forecaster` names."""

from pathlib import Path

from reconcile._messages import listed, suggestion
from reconcile.forecasting import (
    ForecastOptions,
    PretrainedModel,
    Sales,
    Smoother,
    future_timelines,
)

# Each of statsforecast's models is given the season of its grain, if it has one.
_STATSFORECAST_CLASSES = {
    "ets": "AutoETS",
    "arima": "AutoARIMA",
    "theta": "AutoTheta",
    "naive": "Naive",
    "seasonal-naive": "SeasonalNaive",
}
_NAMES = ["smoother", *_STATSFORECAST_CLASSES]
_LONGEST_FITTED_SEASON = 24  # Beyond it, ETS has too many parameters, and ARIMA takes hours.


def forecaster_named(names: list[str], sales: Sales, options: ForecastOptions) -> object:
    """Return the argument `forecaster`, for the grains of `options`. Several names are combined."""
    pretrained = {name: _pretrained(name) for name in names if _plain(name) not in _NAMES}

    def models_for(season: int) -> list[object]:
        return [pretrained.get(name) or _model(_plain(name), season) for name in names]

    lines = future_timelines(sales, 1, options)
    if len(lines) == 1:
        return models_for(lines[0].season)
    return {line.label: models_for(line.season) for line in lines}


def _plain(name: str) -> str:
    """Spell "AutoETS" and "seasonal_naive" as our own names are."""
    spelt = name.lower().removeprefix("auto").replace("_", "-")
    return spelt.replace("seasonalnaive", "seasonal-naive")


def _pretrained(name: str) -> PretrainedModel:
    if "/" not in name and not Path(name).is_dir():
        raise ValueError(
            f"--forecaster has no model {name!r}.{suggestion(name, _NAMES)} Use "
            f"{listed(_NAMES, len(_NAMES))}; or a pretrained model's name or folder, such as "
            "amazon/chronos-2."
        )
    return PretrainedModel(name)


def _model(name: str, season: int) -> object:
    if name == "smoother":
        return Smoother()
    try:
        from statsforecast import models
    except ImportError:
        raise ValueError(
            f"--forecaster {name} needs statsforecast. Install reconcile with its extra `forecast`."
        ) from None
    kind = vars(models)[_STATSFORECAST_CLASSES[name]]
    if name == "naive":
        return kind()
    if name in ("ets", "arima") and season > _LONGEST_FITTED_SEASON:
        season = 1
    return kind(season_length=season)
