"""Quantiles in and out: their means are reconciled, and coherent draws are put around those."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from reconcile._engine.learning._for_quantiles import ForQuantiles
from reconcile._engine.solving._placing import constructor_box, immutable_nodes
from reconcile._engine.solving._problem import GridProblem, with_cause
from reconcile._steps import STD, Batch
from reconcile.linalg import ROUNDING, Array, Box
from reconcile.probabilistic import QuantileForecast


@dataclass(frozen=True)
class QuantileProblem(GridProblem):
    """A problem whose `inputs` have quantiles. Its result is the mean of its draws.

    Attributes
    ----------
    learnt : ForQuantiles
    """

    learnt: ForQuantiles

    @property
    def has_quantiles(self) -> bool:
        return True

    def wide_quantiles(self, probabilities: Array) -> Array:
        with self._naming_periods():
            _, quantiles = self._forecast.reconciled(
                self._point,
                probabilities,
                kept=immutable_nodes(self.fitted),
                n_samples=self.learnt.n_samples,
                random_state=self.learnt.random_state,
            )
        return quantiles

    def explanation(self, row: int) -> pd.DataFrame:
        """Add the cause "distribution", for what cutting or lifting its tails did to a mean."""
        causes = self._causes(row, self._point)
        base = self.inputs.base[self.grid.rows.position[row]]
        result = self.unchecked_forecasts()[row]
        unexplained = result - base - causes["change"].sum()
        if abs(unexplained) > ROUNDING * max(abs(base), abs(result)):
            return with_cause(causes, "distribution", unexplained)
        return causes

    def _solve(self) -> Array:
        return self._forecast.mean(
            self._point,
            kept=immutable_nodes(self.fitted),
            n_samples=self.learnt.n_samples,
            random_state=self.learnt.random_state,
        )

    def _read_batch(self) -> Batch:
        """Take the means and the deviations of the laws, which know the limits and the past."""
        batch = super()._read_batch()
        means = np.where(np.isnan(batch.values), np.nan, self._forecast.means)
        if self.held_at_zero is not None:
            means = np.where(self.held_at_zero, batch.values, means)
        options = batch.options | {STD.name: self._forecast.deviations}
        return replace(batch, values=means, options=options)

    @cached_property
    def _point(self) -> Array:
        """The reconciled means."""
        return super()._solve()

    @cached_property
    def _forecast(self) -> QuantileForecast:
        given = self.inputs.quantiles
        assert given is not None
        values = np.array([self.grid.still_to_come(column) for column in given.values])
        of_table = self.within_own_limits().allowed_range()
        of_reconciler = constructor_box(self.fitted, self.grid.shape)
        box = Box(
            np.maximum(of_table.lower, of_reconciler.lower),
            np.minimum(of_table.upper, of_reconciler.upper),
        )
        of_means = None if self.inputs.own_limits is None else self.allowed_range()
        hierarchy = self.fitted.hierarchy_
        past = self.learnt.past
        return QuantileForecast(values, given.probabilities, hierarchy, past, box, of_means)
