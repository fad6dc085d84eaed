"""The errors that candidates make on held-out rows."""

from typing import NamedTuple

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import silenced, with_progress
from reconcile._validation import Columns, History
from reconcile.linalg import Array, chunks
from reconcile.reconcilers import Reconciler, errors_left, fit_inner

_BLOCKS = 10


class Trials(NamedTuple):
    """Sums over the held-out cells that are known for every candidate.

    `by_node[node, a, b]` sums candidate a's errors times b's. `by_level[block, level, a, b]` pools
    those over each level, for each block of consecutive rows. `base` sums the base errors' squares.
    """

    by_node: Array
    by_level: Array
    base: Array
    errors: list[str]


def cross_validate(
    candidates: list[Reconciler],
    history: History,
    folds: list[tuple[Array, Array]],
    columns: Columns,
    n_jobs: int | None,
) -> Trials:
    labels, count = columns.hierarchy.labels, len(candidates)
    n_nodes, errors, by_level = columns.hierarchy.n_nodes, [""] * count, []
    by_node = np.zeros((n_nodes, count + 1, count + 1))
    with Parallel(n_jobs) as run:
        for train, test in with_progress(folds, len(folds), "Cross-validating"):
            past, future = history.rows(train), history.rows(test)
            running = [index for index, error in enumerate(errors) if not error]
            outcomes = run(delayed(_trial)(candidates[i], past, future, columns) for i in running)
            tables = [future.required_residuals("AutoReconciler")] * (count + 1)
            for index, outcome in zip(running, outcomes, strict=True):
                if isinstance(outcome, str):
                    errors[index] = outcome
                else:
                    tables[index] = outcome
            for block in np.array_split(
                np.arange(len(test)), min(-(-_BLOCKS // len(folds)), len(test))
            ):
                products = _products(tables, block)
                by_node += products
                by_level.append(
                    [products[at, :-1, :-1].sum(axis=0) for at in labels.levels.values()]
                )
    pooled = np.reshape(by_level, (-1, len(labels.levels), count, count))
    return Trials(by_node[:, :-1, :-1], pooled, by_node[:, -1, -1], errors)


def _products(tables: list[Array], rows: Array) -> Array:
    products = np.empty((tables[0].shape[1], len(tables), len(tables)))
    for part in chunks(len(products), len(tables) * len(rows)):
        stack = np.array([table[rows, part] for table in tables]).transpose(2, 0, 1)
        stack = np.where(np.isnan(stack).any(axis=1, keepdims=True), 0.0, stack)
        products[part] = stack @ stack.swapaxes(1, 2)
    return products


def _trial(candidate: Reconciler, past: History, future: History, columns: Columns) -> Array | str:
    """Return the errors left on the held-out rows, or why there are none."""
    try:
        with silenced():
            return errors_left(fit_inner(candidate, past, columns), future)
    except Exception as error:
        return str(error) or repr(error)
