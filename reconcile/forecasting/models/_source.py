"""The interface of a base model."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import numpy as np

from reconcile.forecasting.models._panel import Forecast, Panel


class Source(ABC):
    """One thing that the user passed as a forecaster. It may stand for several models."""

    takes_regressors = False

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        """Do the work that does not depend on the horizon. By default there is none."""
        return self

    @abstractmethod
    def forecast(self, panel: Panel, n_steps: int) -> list[Forecast]:
        """Forecast from the history that `fit` saw. A series on which a model fails is NaN."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide a model's numerical warnings on single series. Its failures are counted."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield
