"""The errors that candidates make on held-out rows."""

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import silenced, with_progress
from reconcile._validation import Batch, Columns, History
from reconcile.linalg import Array, chunks
from reconcile.reconcilers import Reconciler, fit_inner


def cross_validate(
    trials: list[Reconciler],
    history: History,
    folds: list[tuple[Array, Array]],
    columns: Columns,
    n_jobs: int | None,
) -> tuple[Array, Array, list[str]]:
    """Return each node's products of the candidates' errors, its base squares, and failures."""
    n_nodes, errors = columns.hierarchy.n_nodes, [""] * len(trials)
    products, base = np.zeros((n_nodes, len(trials), len(trials))), np.zeros(n_nodes)
    with Parallel(n_jobs) as run:
        for train, test in with_progress(folds, len(folds), "Cross-validating"):
            past, future = history.rows(train), history.rows(test)
            residuals = future.required_residuals("AutoReconciler")
            running = [index for index, error in enumerate(errors) if not error]
            outcomes = run(delayed(_held_out)(trials[i], past, future, columns) for i in running)
            tables = [residuals] * len(trials)
            for index, outcome in zip(running, outcomes, strict=True):
                if isinstance(outcome, str):
                    errors[index] = outcome
                else:
                    tables[index] = outcome
            for part in chunks(n_nodes, len(trials) * len(test)):
                stack = np.array([table[:, part] for table in (residuals, *tables)]).transpose(
                    2, 0, 1
                )
                stack = np.where(np.isnan(stack).any(axis=1, keepdims=True), 0.0, stack)
                products[part] += stack[:, 1:] @ stack[:, 1:].swapaxes(1, 2)
                base[part] += np.sum(stack[:, 0] ** 2, axis=1)
    return products, base, errors


def _held_out(
    candidate: Reconciler, past: History, future: History, columns: Columns
) -> Array | str:
    """Return the errors left on the held-out rows, or why there are none."""
    try:
        with silenced():
            fitted = fit_inner(candidate, past, columns)
            if fitted.capabilities().keeps_coherent or future.y is None or future.X is None:
                return fitted.run_residuals(
                    Batch.of(future.required_residuals("AutoReconciler"), horizon=future.horizon)
                )
            return future.y - fitted.run(Batch.of(future.X, horizon=future.horizon))
    except Exception as error:
        return str(error) or repr(error)
