"""The errors that candidates make on held-out rows."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.parallel import Parallel

from reconcile._messages import with_progress
from reconcile._typing import Splitter
from reconcile._validation import Columns, History
from reconcile.linalg import Array, Mask, chunks
from reconcile.metrics import mean_of, relative_logs
from reconcile.model_selection.choosing._fold import Fold
from reconcile.model_selection.choosing._pooling import Pooling
from reconcile.reconcilers import Reconciler

_FOLDS = 5  # scikit-learn's default.
_FEWEST_ROWS = 3  # With one row held out, two are left to learn from.
# The held-out rows are cut into about so many blocks. Each is one observation for the test of
# whether other weights do better, and five folds alone would be few.
_BLOCKS = 10

Folds = list[tuple[Array, Array]]


class Trials(NamedTuple):
    """Sums of products of the candidates' held-out errors. `cross_validate` makes it.

    They cover the cells that are known for every candidate. With a matrix P of such sums, the mean
    of the candidates with the weights w has the squared error w' P w.

    Attributes
    ----------
    by_node : array of shape (nodes, candidates, candidates)
        At [node, a, b], the sum over rows of candidate a's errors times b's.
    by_level : array of shape (blocks, levels, candidates, candidates)
        The same, for each block of consecutive rows, with each level's nodes joined by `Pooling`.
    level_weights : array of shape (levels,)
        Those of the `Pooling`.
    base_squares : array of shape (nodes,)
        The sums of the squared base errors.
    failures : list of str
        For each candidate, the error that ruled it out, or "".
    """

    by_node: Array
    by_level: Array
    level_weights: Array
    base_squares: Array
    failures: list[str]

    def scores(self) -> Array:
        """Return each candidate's 1 − AvgRelMSE, or NaN if it failed."""
        scores = np.full(len(self.failures), np.nan)
        for index, failure in enumerate(self.failures):
            if not failure:
                scores[index] = self._score(self.by_node[:, index, index])
        return scores

    def score_of_mean(self, weights: Array) -> float:
        """Return the 1 − AvgRelMSE of a weighted mean of the candidates."""
        return self._score(np.maximum(self.by_node @ weights @ weights, 0.0))

    def _score(self, squares: Array) -> float:
        return 1 - float(np.exp(mean_of(relative_logs(squares, self.base_squares))))


def make_folds(cv: Splitter | None, residuals: Array, period: Array) -> Folds:
    """Return the (train, test) positions of each fold. By default, too few periods give none.

    Rows with the same `period` have the same actuals, so they stay on one side. A splitter of the
    user's own gets the rows as they are.
    """
    if cv is not None and not isinstance(cv, int | np.integer):
        return list(check_cv(cv).split(residuals))
    rows = np.flatnonzero(~np.isnan(residuals).all(axis=1))
    codes, distinct = pd.factorize(period[rows])
    n_folds = _FOLDS if cv is None else cv
    if cv is None or len(distinct) < len(rows):
        if len(distinct) < _FEWEST_ROWS:
            return []
        n_folds = min(n_folds, len(distinct))
    in_order = np.argsort(codes, kind="stable")
    rows, codes = rows[in_order], codes[in_order]
    return [
        (np.sort(rows[np.isin(codes, train)]), rows[np.isin(codes, test)])
        for train, test in KFold(n_folds).split(distinct)
    ]


def only_rows_among(folds: Folds, has_errors: Mask) -> Folds:
    """Drop the empty rows from a splitter's folds, and any fold left with nothing on one side."""
    if has_errors.all():
        return folds
    rows = np.arange(len(has_errors))
    kept = [(rows[train][has_errors[train]], rows[test][has_errors[test]]) for train, test in folds]
    return [(train, test) for train, test in kept if len(train) and len(test)]


def cross_validate(
    candidates: list[Reconciler],
    history: History,
    folds: Folds,
    columns: Columns,
    pooling: Pooling,
    *,
    n_jobs: int | None,
    have_one_guard: bool,
) -> Trials:
    """Try each candidate on each fold. One that fails is not tried on the later folds.

    `have_one_guard` says that all are robust MinT with the same variances.
    """
    n_candidates = len(candidates)
    failures = [""] * n_candidates
    # The base errors come last, as if they were one more candidate's.
    by_node = np.zeros((columns.hierarchy.n_nodes, n_candidates + 1, n_candidates + 1))
    by_level = []
    with Parallel(n_jobs) as parallel:
        for train, test in with_progress(folds, len(folds), "Cross-validating"):
            fold = Fold(history.rows(train), history.rows(test), columns)
            tables = _errors_on_fold(candidates, failures, fold, parallel, have_one_guard)
            n_blocks = min(math.ceil(_BLOCKS / len(folds)), len(test))
            for block in np.array_split(np.arange(len(test)), n_blocks):
                products, known_shares = _products(tables, block)
                by_node += products
                by_level.append(pooling.by_level(products[:, :-1, :-1], known_shares))
            del fold, tables  # Or two folds' rows and errors would be in memory at once.
    return Trials(
        by_node=by_node[:, :-1, :-1],
        by_level=np.reshape(by_level, (-1, len(pooling.levels), n_candidates, n_candidates)),
        level_weights=pooling.level_weights,
        base_squares=by_node[:, -1, -1],
        failures=failures,
    )


def _errors_on_fold(
    candidates: list[Reconciler],
    failures: list[str],
    fold: Fold,
    parallel: Parallel,
    have_one_guard: bool,
) -> list[Array]:
    """Return each candidate's (rows, nodes) errors on a fold, and then the base errors.

    A candidate that fails is noted in `failures`, and the base errors take its place.
    """
    running = [index for index, failure in enumerate(failures) if not failure]
    tried = [candidates[index] for index in running]
    if have_one_guard:
        outcomes = fold.outcomes_behind_one_guard(tried, parallel)
    else:
        outcomes = fold.outcomes(tried, parallel)
    tables = [fold.future.required_residuals("AutoReconciler")] * (len(candidates) + 1)
    for index, outcome in zip(running, outcomes, strict=True):
        if isinstance(outcome, str):
            failures[index] = outcome
        else:
            tables[index] = outcome
    return tables


def _products(tables: list[Array], rows: Array) -> tuple[Array, Array]:
    """Sum the products of each pair of tables over some rows, as (nodes, tables, tables).

    A cell that is NaN in any table is left out of all. Each node's share of the rows that do count
    is returned too.
    """
    n_nodes = tables[0].shape[1]
    products = np.empty((n_nodes, len(tables), len(tables)))
    known_shares = np.empty(n_nodes)
    for nodes in chunks(n_nodes, len(tables) * len(rows)):
        stack = np.array([table[rows, nodes] for table in tables]).transpose(2, 0, 1)
        is_unknown = np.isnan(stack).any(axis=1, keepdims=True)
        stack = np.where(is_unknown, 0.0, stack)
        products[nodes] = stack @ stack.swapaxes(1, 2)
        known_shares[nodes] = 1 - is_unknown.mean(axis=(1, 2))
    return products, known_shares
