"""The engine's `Group` for a history, and the weights that it learns during a fit."""

from dataclasses import replace
from typing import NamedTuple

from sklearn.base import BaseEstimator

from reconcile._engine import Group, Learnt, Output, Past, have_same_settings
from reconcile._messages import held_back, warn
from reconcile._reading.time import Clock
from reconcile._steps import History
from reconcile.exceptions import ReconcileWarning
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._past import GrainErrors, past_on_calendar, plain_past, without_closed
from reconcile.forecasting._rows import node_keys
from reconcile.forecasting._signs import Basis, reconciler_for
from reconcile.forecasting.history._settled import SettledSales
from reconcile.linalg import Array


class Weights(NamedTuple):
    """What a fitted `Group` holds beside its past: three of its fields, and its `warnings`."""

    outputs: dict[str, Output]
    learnt: dict[str, Learnt]
    learnt_for: Array | None
    warnings: tuple[ReconcileWarning, ...] = ()

    def are_for(self, reconciler: BaseEstimator) -> bool:
        """Tell whether they were learnt with these settings of an unfitted reconciler."""
        return have_same_settings(reconciler, self.outputs[FORECAST].reconciler)

    def given_to(self, group: Group, grains: list[str]) -> Group:
        """Return a group that need not learn, unless it is for another reconciler.

        Release 1.1 learnt from other libraries' models in `predict`. So programs may set `coverage`
        or `reconciler` after `fit`, and expect the warnings now, for the `grains` forecast.
        """
        if not self.are_for(group.outputs[FORECAST].reconciler):
            return group
        for warning in self.warnings:
            if vars(warning).get("grain", grains[0]) in grains:
                warn(warning)
        return replace(group, outputs=self.outputs, learnt=self.learnt, learnt_for=self.learnt_for)


def unfitted_group(
    history: SettledSales, past: Past, clock: Clock, options: ForecastOptions, basis: Basis
) -> Group:
    """Return the group that reconciles the forecasts of a history."""
    if not basis.has_errors:
        past = replace(past, histories={FORECAST: History()})
    outputs = {FORECAST: Output(FORECAST, reconciler_for(history, options, basis))}
    # A `Smoother`'s zeros are shut periods. Closed series were found in the history.
    finds_closed = options.finds_closed and not basis.is_smoothed
    return Group(history.sales.schema, clock, past, outputs, finds_closed=finds_closed)


def learn_weights(
    history: SettledSales,
    grains: list[GrainErrors],
    values: Array,
    options: ForecastOptions,
    basis: Basis,
) -> Weights:
    """Learn from the models' errors at each grain. `values` are the history's `open_values`."""
    if len(grains) > 1:
        past, clock = past_on_calendar(history, grains, values, closed_sales=values[:0])
    else:
        past = without_closed(plain_past(history, grains[0], values), history)
        clock = Clock()
    group = unfitted_group(history, past, clock, options, basis)
    with held_back() as warnings:
        group.fit_for(node_keys(history.sales).take(~history.is_closed), "zero")
    if not basis.is_smoothed:
        return Weights(group.outputs, group.learnt, group.learnt_for, tuple(warnings))
    for warning in warnings:
        warn(warning)
    return Weights(group.outputs, group.learnt, group.learnt_for)
