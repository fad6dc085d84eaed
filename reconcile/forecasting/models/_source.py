"""The interface of a base model."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np

from reconcile.forecasting.models._panel import ModelForecast, Panel
from reconcile.linalg import Array


class Audit(NamedTuple):
    """What a fitted model can be trusted to say of its own errors.

    Attributes
    ----------
    errors : array of shape (past periods, series), or None
        Real errors one step ahead. Without them, the model is backtested.
    trusts_std : bool
        Whether the deviations in its result may be used. If not, they have to be measured.
    """

    errors: Array | None = None
    trusts_std: bool = True


class Source(ABC):
    """One thing that the user passed as a forecaster. It may stand for several models."""

    gives_quantiles = False
    may_return_features = False  # Whether a column of its result may be no forecast at all.

    @property
    def name(self) -> str:
        """What `summary` calls it, if its forecasts have no names of their own."""
        return type(self).__name__

    def uses_regressors(self, n_periods: int) -> bool:
        """Tell whether regressors would change its forecasts, from a history of this length."""
        return False

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        """Train. If that fails on every series, raise the model's own error."""
        return self

    def report(self, panel: Panel) -> None:
        """Warn of, or record, what `fit` has assumed about the model."""
        return

    def audit(self, panel: Panel) -> Audit:
        """Test what the model says of its errors on the history that `fit` saw."""
        return Audit()

    def fallbacks(self) -> dict[int, str]:
        """Return the model's error on each series for which the user's fallback model stands in."""
        return {}

    @abstractmethod
    def forecast(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        """Forecast from the history that `fit` saw. A series on which a model fails is NaN."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide a model's numerical warnings on single series. Its failures are counted."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield
