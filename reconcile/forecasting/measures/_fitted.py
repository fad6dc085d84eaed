"""The fitted state of a forecaster: the models of each target, of which there may be just one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from reconcile._reading import warn_of_complete_shares
from reconcile._typing import Frame
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting._outlook import Ahead, LimitColumns, named_limits
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.measures._outlooks import Outlooks, look_ahead_at_measures
from reconcile.forecasting.measures._ranges import record_ranges
from reconcile.forecasting.measures._reading import MeasureNames, for_each

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class FittedMeasures:
    """What a `ReconciledForecaster` stores, and the command uses directly.

    The `options` of its methods may name any target.

    Attributes
    ----------
    names : MeasureNames
    of_target : dict of FittedModels
        All have the same series and dates.
    is_listed : bool
        Whether the targets were given as a list. Only then do results have a column `measure`, and
        errors begin with the measure's name.
    """

    names: MeasureNames
    of_target: dict[str, FittedModels]
    is_listed: bool = True

    @staticmethod
    def fit(
        by_target: Mapping[str, Sales],
        names: MeasureNames,
        options: ForecastOptions,
        earlier: FittedMeasures | None = None,
        *,
        is_listed: bool,
    ) -> FittedMeasures:
        """Fit each target's models. An `earlier` fit only saves time."""

        def fit_target(target: str) -> FittedModels:
            earlier_models = None if earlier is None else earlier.of_target[target]
            return FittedModels.fit(by_target[target], options.of(target), earlier_models)

        of_target = for_each(names.targets, fit_target, is_listed=is_listed)
        fitted = FittedMeasures(names, of_target, is_listed)
        histories = fitted.histories
        record_ranges(names.ratios, histories, options)
        warn_of_complete_shares(names.ratios, lambda target: histories[target].bottom())
        return fitted

    @property
    def histories(self) -> dict[str, SettledSales]:
        return {target: fitted.history for target, fitted in self.of_target.items()}

    @property
    def sales(self) -> dict[str, Sales]:
        return {target: history.sales for target, history in self.histories.items()}

    @property
    def first(self) -> FittedModels:
        """The first target's models, for what all targets have in common."""
        return self.of_target[self.names.targets[0]]

    def for_each(self, work: Callable[[str], _Result]) -> dict[str, _Result]:
        """Do some work for each target, so that its warnings and errors say which that is."""
        return for_each(self.of_target, work, is_listed=self.is_listed)

    def look_ahead(
        self,
        h: int,
        options: ForecastOptions,
        future: Frame | None = None,
        columns: Mapping[str, LimitColumns] | None = None,
        spread: str = "errors",
    ) -> Outlooks:
        """Forecast every measure. The arguments are as in `ReconciledForecaster.predict`."""
        named = named_limits(future, columns, spread)
        limit_names = []
        for names in named.values():
            limit_names += list(names.values()) if isinstance(names, Mapping) else [names]

        def prepare(target: str) -> Ahead:
            return Ahead.of(self.of_target[target], h, options.of(target), future, limit_names)

        ahead = self.for_each(prepare)
        return look_ahead_at_measures(
            ahead, self.names.ratios, named, spread, is_listed=self.is_listed
        )
