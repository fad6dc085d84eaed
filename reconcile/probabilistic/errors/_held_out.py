"""The errors that a reconciler makes on rows that its weights never saw.

With more nodes than rows, `shr` nearly interpolates its own residuals, so what it leaves of those
is far too small to size an interval.
"""

from collections.abc import Iterator
from numbers import Real

import numpy as np
from scipy.special import ndtri
from sklearn.model_selection import check_cv

from reconcile._messages import counted, require_count, silenced, warn, with_progress
from reconcile._typing import Splitter
from reconcile._validation import STD, Batch, History, without_empty_rows
from reconcile.covariance import borrowed, node_moments
from reconcile.exceptions import ConvergenceError
from reconcile.linalg import (
    Array,
    Constraints,
    equal_rows,
    has_gaps,
    known_errors,
    reciprocal,
)
from reconcile.probabilistic.errors._error_table import ErrorTable, root_mean_squares
from reconcile.probabilistic.errors._pool import ResidualPool
from reconcile.reconcilers import Reconciler, bottom_up_solver, filled

NO_LIMITS = {"nonnegative": False, "bounds": None}
_FEWEST_KNOWN = 19  # What a 90% interval needs to lie within the errors seen.
_FEW_ROWS = 10
_SPILL = 1.25

Folds = list[tuple[Array, Array]]


class HeldOut:
    """Keeps the history, because a row with missing forecasts has errors of its own.

    With `folds`, each block of rows is judged by a robust copy that was fitted on the others.
    Without, `model` has seen none of the history, or learns nothing from it.
    """

    def __init__(self, model: Reconciler, history: History, folds: Folds | None = None) -> None:
        self._model, self._folds = model, folds
        self._history = history.rows(np.arange(len(history)))  # A copy: the caller's may change.
        residuals = history.required_residuals(type(model).__name__)
        with silenced():
            self._usual = np.sqrt(
                borrowed(node_moments(residuals, False).variances, model.hierarchy_)
            )
        (self._errors,) = self._errors_without([np.zeros(len(self._usual), dtype=bool)])

    def tables(self, batch: Batch) -> Iterator[tuple[Array, ErrorTable]]:
        """Yield the positions of rows with the same gaps and `std`, and their errors."""
        missing, std, can = np.isnan(batch.values), batch.get(STD), self._model.capabilities()
        groups = equal_rows(missing)
        gappy = iter(
            self._errors_without([missing[at[0]] for at in groups if missing[at[0]].any()])
        )
        n_nodes = len(self._usual)
        sums = self._model.hierarchy_.constraints if can.adds_up else Constraints.none(n_nodes)
        for rows in groups:
            gaps = missing[rows[0]]
            table = ErrorTable(next(gappy) if gaps.any() else self._errors, sums, self._usual)
            if std is None:
                yield rows, table
                continue
            own = np.where(gaps, np.nan, np.broadcast_to(std, missing.shape)[rows])
            for alike in equal_rows(own):
                yield rows[alike], self._with_std(table, own[alike[0]], gaps)

    def _with_std(self, table: ErrorTable, std: Array, gaps: Array) -> ErrorTable:
        if np.isnan(std).all():
            return table
        factors = np.where(np.isnan(std) | (self._usual == 0), 1.0, std * reciprocal(self._usual))
        if gaps.any():
            factors[gaps] = np.median(factors[~gaps])
        can, extra = self._model.capabilities(), np.nan_to_num(std) * (self._usual == 0)
        signs = np.random.default_rng(0).standard_normal(
            (len(table.known), np.count_nonzero(extra))
        )
        noise = np.zeros(table.known.shape)
        noise[:, extra > 0] = signs * (extra[extra > 0] / root_mean_squares(signs))
        if can.learns or can.bounded or not can.keeps_coherent:
            return table.scaled(factors, noise, weights_follow=STD in can.options)
        past = History(self._history.required_residuals("") * factors + noise)
        (errors,) = self._errors_on(past, [gaps], std[None])
        return ErrorTable(errors, table.constraints, self._usual * factors)

    def _errors_without(self, patterns: list[Array]) -> list[Array]:
        """Return the errors for each pattern of missing forecasts."""
        if not patterns:
            return []
        errors = self._errors_on(self._history, patterns)
        if self._folds is None or not self._model.capabilities().keeps_coherent:
            return errors
        return [self._without_spill(one, gaps) for one, gaps in zip(errors, patterns, strict=True)]

    def _errors_on(
        self, past: History, patterns: list[Array], std: Array | None = None
    ) -> list[Array]:
        """Where gaps leave a node few known errors, other rows' residuals stand in for them."""
        residuals = past.required_residuals("")
        versions = [past]
        with silenced():
            if has_gaps(residuals) and self._model.capabilities().keeps_coherent:
                pool = ResidualPool(residuals, self._model.hierarchy_)
                versions.append(History(pool.take(np.arange(len(past)), np.random.default_rng(0))))
            blocks = [
                [
                    [_errors_of(model, one.rows(test), gaps, std) for one in versions]
                    for gaps in patterns
                ]
                for model, test in self._judges()
            ]
        errors, *stand_ins = np.concatenate(blocks, axis=2).swapaxes(0, 1)
        if stand_ins:
            missing = np.isnan(errors)
            if self._folds is not None:
                residuals = residuals[np.concatenate([test for _, test in self._folds])]
            is_thin = (~missing).sum(axis=1, keepdims=True) < _FEWEST_KNOWN
            np.copyto(errors, stand_ins[0], where=is_thin & missing & ~np.isnan(residuals))
        return list(errors)

    def _judges(self) -> Iterator[tuple[Reconciler, Array | slice]]:
        if self._folds is None:
            yield self._model, slice(None)
            return
        for train, test in with_progress(self._folds, len(self._folds), "Holding rows out"):
            seen = self._history.rows(train)
            yield self._model.driver.refitted(seen, robust=True, **NO_LIMITS), test

    def _without_spill(self, errors: Array, gaps: Array) -> Array:
        """One spike spills onto quiet nodes, and must not size their intervals.

        A node may be far worse than its base forecast and its level only if it often is.
        """
        sizes, most = root_mean_squares(errors), np.empty(len(gaps))
        for nodes in self._model.hierarchy_.labels.levels.values():
            ratio = np.median(sizes[nodes] * reciprocal(self._usual[nodes]))
            most[nodes] = _SPILL * max(float(ratio), 1.0) * self._usual[nodes]
        if gaps.any() or not len(worse := np.flatnonzero(sizes > most)):
            return errors
        often = np.nanquantile(np.abs(errors[:, worse]), 0.9, axis=0) / ndtri(0.95)
        errors[:, worse] *= np.minimum(np.maximum(most[worse], _SPILL * often) / sizes[worse], 1.0)
        return errors


def _errors_of(model: Reconciler, rows: History, gaps: Array, std: Array | None) -> Array:
    can = model.capabilities()
    batch = Batch.of(rows.required_residuals(""), horizon=rows.horizon, std=std)
    if rows.X is not None and rows.y is not None and (can.bounded or not can.keeps_coherent):
        return rows.y - model.driver.run(batch.holding(np.where(gaps, np.nan, rows.X)))

    def through(residuals: Array) -> Array:
        if not gaps.any():
            return model.driver.run_residuals(batch.holding(residuals))
        residuals = np.where(gaps, np.nan, residuals)
        if can.bounded or not can.keeps_coherent:
            residuals = filled(bottom_up_solver(model.hierarchy_.constraints), residuals)
            return model.driver.run_residuals(batch.holding(residuals))
        return -model.driver.run(batch.holding(-residuals))

    return known_errors(through, np.where(gaps, 0.0, batch.values) if gaps.any() else batch.values)


def observed(history: History, owner: str) -> History:
    """Drop the rows that have no residual at all."""
    history.required_residuals(owner)
    return without_empty_rows(history)


def held_out(fitted: Reconciler, history: History, cv: Splitter | None) -> HeldOut | None:
    """Return the errors on unseen rows, or None if they cannot be had, with a warning."""
    if cv is None:
        return None
    if isinstance(cv, Real):
        require_count("cv", cv, 2)
    history, can = observed(history, type(fitted).__name__), fitted.capabilities()
    fallback = "so the intervals rest on the rows that it was fitted to, and may be far too narrow"
    if isinstance(cv, int | np.integer) and len(history) < cv:
        warn(f"There are too few rows to hold out {cv} blocks, {fallback}. Pass more rows.")
        return None
    if len(history) < _FEW_ROWS:
        warn(f"Intervals from {counted(len(history), 'row')} of errors are rough. Pass more rows.")
    folds = list(check_cv(cv).split(history.residuals))
    try:
        if can.learns:
            return HeldOut(fitted, history, folds)
        return HeldOut(without_limits(fitted, history), history)
    except (ValueError, ConvergenceError) as error:
        warn(f"{type(fitted).__name__} cannot be tried on held-out rows, {fallback}. {error}")
        return None


def without_limits(fitted: Reconciler, history: History) -> Reconciler:
    """Return a copy that is fitted with no limits, or the reconciler itself if it has none."""
    if not fitted.capabilities().bounded:
        return fitted
    with silenced():
        return fitted.driver.refitted(history, **NO_LIMITS)
