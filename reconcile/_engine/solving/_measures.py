"""Problems of a ratio's measures: one that is known ahead, and two that are solved together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from reconcile._engine.solving._problem import GridProblem, Inputs, unlike_their_parts, with_cause
from reconcile._messages import setting
from reconcile._reading import Ratio
from reconcile._steps import Batch
from reconcile.exceptions import InputError
from reconcile.linalg import SOLVER_ROUNDING, Array, map_rows
from reconcile.reconcilers import BOUNDS, FIXED, Reconciler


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


@dataclass(frozen=True)
class _JointSolve:
    """A fitted `RatioReconciler`, and the problems of its numerator, denominator and ratio."""

    fitted: Reconciler
    problems: list[GridProblem]

    @cached_property
    def results(self) -> list[Array]:
        """An array of shape (windows, nodes) for each of the three."""
        batches = [problem.batch for problem in self.problems]
        shape = batches[0].values.shape
        no_bounds = np.broadcast_to(np.array([[-np.inf], [np.inf]]), (shape[0], 2, shape[1]))
        options = {}
        for option, default in ((FIXED, np.full(shape, np.nan)), (BOUNDS, no_bounds)):
            if any(option.name in batch.options for batch in batches):
                tables = [batch.options.get(option.name, default) for batch in batches]
                options[option.name] = np.concatenate(tables, axis=-1)
        values = np.hstack([batch.values for batch in batches])
        return np.hsplit(self.fitted.driver.run_and_warn(Batch.of(values, **options)), 3)


@dataclass(frozen=True)
class JointProblem(GridProblem):
    """One measure of a joint solve. Its own `fitted` reconciler serves only to explain it.

    Attributes
    ----------
    joint : the solve that it shares with the other measure
    part : int
        0 for the numerator, and 1 for the denominator.
    """

    joint: _JointSolve
    part: int

    def explanation(self, row: int) -> pd.DataFrame:
        """Add the cause "ratio" to those that would have moved the measure alone."""
        alone = self.joint.problems[self.part]
        change = self.unchecked_forecasts()[row] - alone.unchecked_forecasts()[row]
        return with_cause(alone.explanation(row), "ratio", change)

    def _solve(self) -> Array:
        return self.joint.results[self.part]


def tied(
    problems: list[GridProblem],
    parts: Ratio,
    ratio: Inputs,
    fitted: Reconciler,
    *,
    with_limits: bool,
) -> list[GridProblem]:
    """Return the problems, with those of the outputs `parts` tied together by their ratio.

    Each output has one problem, since there is no calendar.
    """
    by_output = {problem.output: problem for problem in problems}
    numerator, denominator = (by_output[part] for part in parts)
    members = [numerator, denominator, replace(denominator, inputs=ratio, held_at_zero=None)]
    if not with_limits:
        members = [problem.unlimited() for problem in members]
    joint = _JointSolve(fitted, members)
    for part, output in enumerate(parts):
        by_output[output] = JointProblem(**by_output[output].fields(), joint=joint, part=part)
    return list(by_output.values())
