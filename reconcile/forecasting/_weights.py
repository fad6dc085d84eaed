"""The engine's `Group` for a history, and the weights that it learns during a fit."""

from dataclasses import replace
from typing import NamedTuple

from reconcile._engine import Group, Learnt, Output, Past
from reconcile._time import Clock
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._past import GrainErrors, past_on_calendar, plain_past, without_closed
from reconcile.forecasting._rows import node_keys
from reconcile.forecasting._signs import reconciler_for
from reconcile.forecasting.history._settled import SettledSales
from reconcile.linalg import Array


class Weights(NamedTuple):
    """What a fitted `Group` holds beside its past. The fields are those of the `Group`."""

    outputs: dict[str, Output]
    learnt: dict[str, Learnt]
    learnt_for: Array | None

    def given_to(self, group: Group) -> Group:
        """Return a group that need not learn."""
        return replace(group, outputs=self.outputs, learnt=self.learnt, learnt_for=self.learnt_for)


def unfitted_group(
    history: SettledSales, past: Past, clock: Clock, options: ForecastOptions, *, is_smoothed: bool
) -> Group:
    """Return the group that reconciles the forecasts of a history."""
    outputs = {
        FORECAST: Output(FORECAST, reconciler_for(history, options, is_smoothed=is_smoothed))
    }
    # A `Smoother`'s zeros are shut periods. Closed series were found in the history.
    finds_closed = options.finds_closed and not is_smoothed
    return Group(history.sales.schema, clock, past, outputs, finds_closed=finds_closed)


def learn_weights(
    history: SettledSales, grains: list[GrainErrors], values: Array, options: ForecastOptions
) -> Weights:
    """Learn from a `Smoother`'s errors at each grain. `values` are the history's `open_values`."""
    if len(grains) > 1:
        past, clock = past_on_calendar(history, grains, values, closed_sales=values[:0])
    else:
        past = without_closed(plain_past(history, grains[0], values), history)
        clock = Clock()
    group = unfitted_group(history, past, clock, options, is_smoothed=True)
    group.fit_for(node_keys(history.sales).take(~history.is_closed), "zero")
    return Weights(group.outputs, group.learnt, group.learnt_for)
