"""How to forecast a history. What its columns mean is in its `Schema`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

from sklearn.base import BaseEstimator

from reconcile._engine import ABSENT_CHOICES
from reconcile._messages import require_choice, require_count
from reconcile._reading import Interval, as_list
from reconcile._steps import has_intervals, read_probabilities
from reconcile._typing import Names

FORECAST = "forecast"  # The column of the result, and the name of the engine's one model.
BASE = "base"  # The column of the forecast before reconciling.
STATISTICAL = "statistical"  # The column of the forecast before a plan.
MEASURE = "measure"  # The column that names the target or the ratio, if there are several.
_USUAL_COVERAGE = 0.9


@dataclass(frozen=True)
class ForecastOptions:
    """The arguments of `ReconciledForecaster` that have these names. The command makes them too."""

    forecaster: object = None
    reconciler: BaseEstimator | None = None
    freq: str | int | None = None
    grains: Names | None = None
    target: str = "y"
    coverage: float | Sequence[float] | None = None
    n_jobs: int | None = None
    absent: str = "auto"
    closed: Names | bool = "auto"
    nonnegative: str | bool = "auto"
    regressors: Names = "auto"
    horizon: int | None = None

    def __post_init__(self) -> None:
        if self.horizon is not None:
            require_count("horizon", self.horizon)
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ValueError(
                f"n_jobs must be a number of cores, -1 for all, or None; got {self.n_jobs!r}."
            )
        if self.coverage is not None:
            read_probabilities(self.coverage, "coverage")
        require_choice("absent", self.absent, ABSENT_CHOICES)
        require_choice("nonnegative", self.nonnegative, ("auto", True, False))
        if self.closed is True or self.closed is None:
            raise ValueError(
                f"closed must be 'auto', False, or a list of series names; got {self.closed!r}."
            )
        if isinstance(self.reconciler, Mapping):
            raise TypeError(
                "reconciler must be one reconciler, not a dict. To compare several, call backtest "
                "on a forecaster with each."
            )

    def of(self, target: str) -> "ForecastOptions":
        """Return the options for one of several targets."""
        return replace(self, target=target)

    @property
    def grain_labels(self) -> list[str]:
        return as_list(self.grains)

    @property
    def finds_closed(self) -> bool:
        return isinstance(self.closed, str) and self.closed == "auto"

    @property
    def finds_regressors(self) -> bool:
        return isinstance(self.regressors, str) and self.regressors == "auto"

    @property
    def intervals(self) -> list[Interval]:
        """The result's intervals. A reconciler that gives some has those of 90% by default."""
        if self.coverage is None and not has_intervals(self.reconciler):
            return []
        shares = read_probabilities(
            _USUAL_COVERAGE if self.coverage is None else self.coverage, "coverage"
        )
        return [Interval.named_for(FORECAST, share) for share in shares]
