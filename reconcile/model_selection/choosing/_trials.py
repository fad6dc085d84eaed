"""The candidates of `AutoReconciler`, and their trial on held-out rows."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import KFold, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import counted, listed, silenced, warn, with_progress
from reconcile._steps import Batch, Columns, History, with_settings
from reconcile._typing import Candidates, Splitter
from reconcile.exceptions import FallbackWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Mask, chunks, known_errors, reciprocal
from reconcile.metrics import mean_of, relative_logs
from reconcile.reconcilers import (
    CautiousMinT,
    IterativeReconciler,
    MinTReconciler,
    Reconciler,
    as_reconciler,
    errors_left,
    fit_inner,
)

# Rules of thumb for the rows that each fold trains on.
_FEW_ROWS = 8  # Below this, variances are too noisy to beat a count of leaves for sure.
_ROWS_PER_SLOT = 2  # An unshrunk covariance doubles the error when rows fall to this multiple.
_ROWS_PER_SUM = 4  # "sam" has no structure to help it, so it must have twice as many.
# Above these numbers of nodes, a candidate is too slow to be fitted on every fold.
_LARGEST_WISHART = 100
_LARGEST_ITERATIVE = 200_000

# The (rows, nodes) errors that a candidate leaves on the held-out rows, or why there are none.
Outcome = Array | str
_Result = TypeVar("_Result")
_FOLDS = 5  # scikit-learn's default.
_FEWEST_ROWS = 3  # With one row held out, two are left to learn from.
# The held-out rows are cut into about so many blocks. Each is one observation for the test of
# whether other weights do better, and five folds alone would be few.
_BLOCKS = 10
Folds = list[tuple[Array, Array]]


def default_candidates(
    hierarchy: Hierarchy, n_rows: int, *, only_mint: bool
) -> dict[str, Reconciler]:
    """Return candidates by name, given how many rows each fold trains on."""
    has_time = hierarchy.grid.width > 1
    has_series = hierarchy.grid.n_series > 1
    n_sums = hierarchy.n_nodes - hierarchy.n_bottom
    if n_rows >= _ROWS_PER_SLOT * hierarchy.grid.period:
        along_time = "acov"
    else:
        along_time = "sar1"

    names = []
    if n_rows < _FEW_ROWS and hierarchy.constraints.equations is None:
        names.append("struc")
    names.append("wlsv")
    if has_time:
        names.append(along_time)
    names.append("shr")
    if has_time and has_series:
        names.append("bdshr")
    if has_time and not has_series and hierarchy.grid.width <= _LARGEST_WISHART:
        names.append("wishart")
    if n_rows >= max(_FEW_ROWS, _ROWS_PER_SUM * n_sums):
        names.append("sam")

    candidates: dict[str, Reconciler] = {name: CautiousMinT(covariance=name) for name in names}
    if has_time and has_series and not only_mint and hierarchy.n_nodes <= _LARGEST_ITERATIVE:
        candidates[f"iterative {along_time}+shr"] = IterativeReconciler(temporal=along_time)
    return candidates


def named_candidates(candidates: Candidates) -> dict[str, Reconciler]:
    """Return the user's candidates as reconcilers, each with a name of its own."""
    if not isinstance(candidates, Mapping | list | tuple) or not candidates:
        raise ValueError("candidates must be a list or a dict of reconcilers or covariance names.")
    named: dict[str, Reconciler] = {}
    for name, candidate in _with_names(candidates):
        if name in named:
            name = f"{name} {len(named) + 1}"
        if isinstance(candidate, str):
            named[name] = CautiousMinT(covariance=candidate)
        else:
            named[name] = as_reconciler(candidate)
    return named


def _with_names(candidates: Candidates) -> Iterator[tuple[str, str | BaseEstimator]]:
    """Yield each candidate after the name that it was given, or else that of its kind."""
    if isinstance(candidates, Mapping):
        yield from candidates.items()
        return
    for candidate in candidates:
        if isinstance(candidate, tuple):
            yield candidate
        elif isinstance(candidate, str):
            yield candidate, candidate
        else:
            yield type(candidate).__name__, candidate


def with_limits(candidate: Reconciler, **limits: object) -> Reconciler:
    """Return an unfitted copy with those `limits` that are set, or raise if it does not take one.

    In a pipeline, they go to the last step.
    """
    prefix = ""
    if isinstance(candidate, Pipeline):
        last_name, _ = candidate.steps[-1]
        prefix = f"{last_name}__"
    wanted = [name for name, value in limits.items() if value is not None and value is not False]
    missing = [name for name in wanted if prefix + name not in candidate.get_params()]
    if missing:
        raise ValueError(
            f"{type(candidate).__name__} does not take {listed(missing)}. Leave it out."
        )
    return clone(candidate).set_params(**{prefix + name: limits[name] for name in wanted})


class Pooling(NamedTuple):
    """Pools sums over the rows of a block, from nodes to levels.

    Attributes
    ----------
    levels : list of arrays
        The positions of each level's nodes.
    node_weights : array of shape (nodes,)
        What a node's squared errors are multiplied by.
    level_weights : array of shape (levels,)
        What each level's share of the loss is in proportion to.
    discounts_gaps : bool
        Whether a block of rows with gaps counts less.
    """

    levels: list[Array]
    node_weights: Array
    level_weights: Array
    discounts_gaps: bool

    @classmethod
    def plain(cls, hierarchy: Hierarchy, residuals: Array) -> "Pooling":
        """Count every known cell of the (rows, nodes) residuals alike, and every level."""
        levels = list(hierarchy.labels.levels.values())
        return cls(levels, np.ones(residuals.shape[1]), np.ones(len(levels)), discounts_gaps=False)

    @classmethod
    def fair(cls, hierarchy: Hierarchy, residuals: Array) -> "Pooling":
        """Weight the nodes by their (rows, nodes) residuals.

        A node's errors are averaged over the rows that it has, so a late starter counts as much as
        it will in the forecasts. They are divided by its own mean square plus that of its level. So
        no large series decides alone, and a dormant one, whose ratios are wild, counts for little.
        """
        counts = np.empty(hierarchy.n_nodes)
        squares = np.empty(hierarchy.n_nodes)
        for nodes in chunks(hierarchy.n_nodes, len(residuals)):
            counts[nodes] = np.sum(~np.isnan(residuals[:, nodes]), axis=0)
            squares[nodes] = np.nansum(residuals[:, nodes] ** 2, axis=0)
        mean_squares = squares * reciprocal(counts)

        levels = list(hierarchy.labels.levels.values())
        sizes = mean_squares.copy()
        for level in levels:
            sizes[level] += mean_squares[level].mean()
        # A level that never erred has no size of its own, but a candidate can still spoil it.
        sizes[sizes == 0] = sizes.max()
        # Equal levels would let the noise in one total outweigh a thousand series, and weights by
        # count would leave the total no say. A mean's standard error falls with the root.
        level_weights = np.sqrt([len(level) for level in levels])
        return cls(levels, reciprocal(counts * sizes), level_weights, discounts_gaps=True)

    def by_level(self, products: Array, known_shares: Array) -> Array:
        """Pool a block's (nodes, candidates, candidates) products, as (levels, ...).

        `known_shares` has each node's share of the block's rows in which its errors are known.
        Forecasts come for every series, so a block with gaps says less about them. It even flatters
        correlations, which were learnt with zeros in the same gaps. A correlation takes a pair of
        nodes, so a block counts by the square of the share that is known.
        """
        pooled = [
            np.tensordot(self.node_weights[level], products[level], 1) for level in self.levels
        ]
        if not self.discounts_gaps:
            return np.array(pooled)
        known_share = np.mean([known_shares[level].mean() for level in self.levels])
        return known_share**2 * np.array(pooled)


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


def results_table(names: list[str], trials: Trials, weights: Array) -> dict[str, Any]:
    """Return the columns of `AutoReconciler.cv_results_`."""
    scores = trials.scores()
    best_first = np.argsort(-scores, kind="stable")
    return {
        "candidate": names,
        "mean_test_score": scores,
        "rank_test_score": np.argsort(best_first) + 1,
        "weight": weights,
        "error": trials.failures,
    }


def summary_of(results: dict[str, Any], score: float, n_rows: int) -> str:
    """Put a `results_table` into a paragraph, with the `score` of its mean on `n_rows` rows."""
    names = results["candidate"]
    choice = _choice_in_words(names, results["weight"])
    rows = counted(n_rows, "row")
    if np.isnan(score):
        return f"{choice} With {rows} of errors, there is no test."

    scores = results["mean_test_score"]
    ranked = [index for index in np.argsort(-scores) if not np.isnan(scores[index])]
    alone = ", ".join(f"{names[index]} {1 - scores[index]:.3f}" for index in ranked)
    sentences = [
        choice,
        f"On {rows} of past errors, held out in blocks, the mean squared error relative to the "
        f"base forecasts was {1 - score:.3f} (below 1 is a gain).",
        f"Alone, they scored: {alone}.",
    ]
    for name, failure in zip(names, results["error"], strict=True):
        if failure:
            sentences.append(f"{name} failed: {failure}")
    return " ".join(sentences)


def _choice_in_words(names: list[str], weights: Array) -> str:
    chosen = [index for index in np.argsort(-weights) if weights[index]]
    if len(chosen) == 1:
        return f"The forecasts are those of {names[chosen[0]]}."
    shares = ", ".join(f"{names[index]} ({weights[index]:.0%})" for index in chosen)
    return f"The forecasts are the weighted mean of {shares}."


def warn_of_failures(names: list[str], failures: list[str]) -> None:
    """Warn of the candidates that failed, if any did."""
    failed = {name: failure for name, failure in zip(names, failures, strict=True) if failure}
    if not failed:
        return
    first_failure = next(iter(failed.values()))
    message = f"Left out {listed(failed)}, which failed. The first: {first_failure}"
    warn(FallbackWarning(message, kind="failed_candidates", override="candidates", failures=failed))
