"""The default forecaster, as users name it."""

from numbers import Integral

from sklearn.base import BaseEstimator


class Smoother(BaseEstimator):
    """Exponential smoothing of all series at once: the default of `ReconciledForecaster`.

    It runs many settings side by side, with and without a damped trend and a season, and weights
    them at each series by their recent errors. The same pass gives honest errors at every step up
    to the horizon, from which the forecaster learns its weights and intervals.

    It only holds parameters: pass it to `ReconciledForecaster`, alone or beside other models.

    Parameters
    ----------
    season : "auto", int or None
        The length of the season, in periods of `freq`. None is no season. "auto" follows the local
        calendar: the day and the week for periods within a day; the week, the month and the year
        for days; the week for business days; and the year for weeks, months and quarters. Coarser
        grains keep "auto", unless a dict gives them a `Smoother` of their own.

    Attributes
    ----------
    season : "auto", int or None
        The parameter, as it was given. What is learnt is kept by the `ReconciledForecaster`, whose
        `summary` describes it.

    Examples
    --------
    >>> import pandas as pd
    >>> from reconcile import ReconciledForecaster
    >>> from reconcile.forecasting import Smoother
    >>> sales = pd.DataFrame({"ds": range(12), "y": [10, 20, 60] * 4})
    >>> model = ReconciledForecaster(Smoother(season=3), structure=None, freq=1).fit(sales)
    >>> model.predict(3)["forecast"].round().tolist()
    [10.0, 20.0, 60.0]
    """

    def __init__(self, season: int | str | None = "auto") -> None:
        self.season = season


def checked_season(smoother: Smoother) -> int | str:
    """Return "auto", or the season's length, which is 1 for none."""
    season = smoother.season
    if season is None:
        return 1
    if isinstance(season, str) and season == "auto":
        return season
    if isinstance(season, Integral) and not isinstance(season, bool) and int(season) >= 1:
        return int(season)
    raise ValueError(
        f"season must be 'auto', None, or a whole number of periods such as 12; got {season!r}."
    )
