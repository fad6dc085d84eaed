"""A measure that is known ahead, such as a population. It is checked, and not moved."""

from dataclasses import dataclass

import numpy as np

from reconcile._engine.solving._last_checks import unlike_their_parts
from reconcile._engine.solving._problem import GridProblem
from reconcile._messages import setting
from reconcile.exceptions import InputError
from reconcile.linalg import SOLVER_ROUNDING, Array, map_rows


@dataclass(frozen=True)
class KnownProblem(GridProblem):
    """A problem whose figures must add up already. Its reconciler only fills in null ones."""

    @property
    def has_quantiles(self) -> bool:
        return True

    def wide_quantiles(self, probabilities: Array) -> Array:
        return np.broadcast_to(self.result, (len(probabilities), *self.result.shape))

    def _solve(self) -> Array:
        given = self.grid.still_to_come(self.inputs.base)
        sum_up = self.fitted.hierarchy_.constraints.sum_up
        free = self.unlimited().batch
        as_given = self.fitted.driver.run(free)
        allowed = SOLVER_ROUNDING * np.fmax.reduce(np.abs(as_given), axis=1, keepdims=True)
        filled = np.where(np.isnan(given), as_given, given)
        would_move = (np.abs(as_given - given) > allowed).any()
        if would_move or unlike_their_parts(filled, self.fitted).any():
            raise self._error(given, map_rows(sum_up, filled))
        if self.inputs.fixed is None and self.inputs.lower is None and self.inputs.upper is None:
            return filled
        # The sums are no forecasts, and must not pull the other series after a corrected one.
        return self._moved_into_limits(filled)

    def _error(self, given: Array, summed: Array) -> InputError:
        row = int(np.nan_to_num(self.grid.long(np.abs(given - summed))).argmax())
        return InputError(
            f"{self.model!r} is its own actuals in "
            + setting("target")
            + ", so it is known and must add up. But "
            f"{self.grid.rows.text(row)} is {self.grid.whole(given)[row]:,.10g}, and its parts sum "
            f"to {self.grid.whole(summed)[row]:,.10g}. Correct the sums, or leave them null.",
            kind="known_measure",
            subject=self.model,
            override="target",
        )
