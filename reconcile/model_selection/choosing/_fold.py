"""Fits candidates on some rows, and finds the errors that they leave on others."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import silenced
from reconcile._steps import with_settings
from reconcile._validation import Batch, Columns, History
from reconcile.linalg import Array, known_errors
from reconcile.reconcilers import MinTReconciler, Reconciler, errors_left, fit_inner

# The (rows, nodes) errors that a candidate leaves on the held-out rows, or why there are none.
Outcome = Array | str
_Result = TypeVar("_Result")


class Fold(NamedTuple):
    """The rows to learn from, those that are held out, and what reads them."""

    past: History
    future: History
    columns: Columns

    def outcomes(self, candidates: list[Reconciler], parallel: Parallel) -> list[Outcome]:
        """Try each candidate."""
        return parallel(delayed(attempt)(self._errors, candidate) for candidate in candidates)

    def outcomes_behind_one_guard(
        self, candidates: list[Reconciler], parallel: Parallel
    ) -> list[Outcome]:
        """Return the same as `outcomes`, for robust MinT candidates that have the same variances.

        They would all learn the same guard, which is half of a fit, so only the first learns it.
        """
        first = attempt(fit_inner, candidates[0], self.past, self.columns)
        if isinstance(first, str):
            return self.outcomes(candidates, parallel)  # That tells which of them fail, and why.
        others = parallel(
            delayed(attempt)(self._errors_behind, first, other) for other in candidates[1:]
        )
        return [attempt(errors_left, first, self.future), *others]

    def _errors(self, candidate: Reconciler) -> Array:
        return errors_left(fit_inner(candidate, self.past, self.columns), self.future)

    def _errors_behind(self, guard: MinTReconciler, candidate: Reconciler) -> Array:
        """Return a candidate's errors, with the guard of a fitted MinT in place of its own."""
        plain = fit_inner(with_settings(candidate, robust=False), self.past, self.columns)

        def reconciled(residuals: Array) -> Array:
            return plain.driver.run_residuals(Batch.of(guard.driver.guarded(residuals)))

        return known_errors(reconciled, self.future.required_residuals("AutoReconciler"))


def attempt(trial: Callable[..., _Result], *arguments: object) -> _Result | str:
    """Return what a trial of a candidate gives, or why it failed. Its quirks are not the user's."""
    try:
        with silenced():
            return trial(*arguments)
    except Exception as error:
        return str(error) or repr(error)  # An empty text would mean no failure.
