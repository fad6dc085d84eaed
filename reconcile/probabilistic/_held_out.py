"""The errors that a reconciler makes on rows that its weights never saw.

With more nodes than rows, `shr` nearly interpolates its own residuals, so what it leaves of those
is far too small to size an interval.
"""

from collections.abc import Iterator
from numbers import Real

import numpy as np
from scipy.special import ndtri
from sklearn.model_selection import check_cv

from reconcile._messages import add_context, require_count, silenced, warn, with_progress
from reconcile._steps import STD, Batch, History, without_empty_rows
from reconcile._typing import Splitter
from reconcile.exceptions import ConvergenceError, FallbackWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    Constraints,
    Mask,
    equal_rows,
    has_gaps,
    known_errors,
    reciprocal,
)
from reconcile.probabilistic._error_table import (
    ErrorTable,
    ResidualPool,
    root_mean_squares,
    usual_deviations,
)
from reconcile.reconcilers import Reconciler, bottom_up_solver, filled

_NO_LIMITS = {"nonnegative": False, "bounds": None}
_FEWEST_KNOWN = 19  # What a 90% interval needs to lie within the errors seen.
Folds = list[tuple[Array, Array]]

# A node's errors may be this many times as large as expected, which leaves room for chance.
_ALLOWANCE = 1.25
# A deviation that spikes cannot move: the size that 9 errors in 10 stay within, over that of a
# standard Gaussian.
_TYPICAL_SHARE = 0.9
_GAUSSIAN_TYPICAL_SIZE = ndtri(0.95)


class HeldOut:
    """A reconciler's errors on unseen rows, for any gaps and `std` that a forecast may have.

    An interval wrapper makes one in `fit`. It keeps the history, because a row with missing
    forecasts has errors of its own: those that are made without the same forecasts.

    Parameters
    ----------
    model : Reconciler
        The fitted reconciler.
    history : History
        The rows to measure it on. They must have residuals.
    folds : list of (train, test) positions, optional
        With these, each block of test rows is judged by a robust copy that was fitted on the
        others. Without, `model` has seen none of the history, or learns nothing from it.
    """

    def __init__(self, model: Reconciler, history: History, folds: Folds | None = None) -> None:
        self._model = model
        self._folds = folds
        self._history = history.rows(np.arange(len(history)))  # A copy: the caller's may change.
        # The deviations of the base errors, of shape (nodes,).
        self._usual = usual_deviations(_residuals_of(history), model.hierarchy_)
        no_gaps = np.zeros(len(self._usual), dtype=bool)
        # The errors of rows with no missing forecast, of shape (rows, nodes).
        (self._errors,) = self._errors_without([no_gaps])

    @property
    def n_rows(self) -> int:
        """How many rows of errors each table has."""
        return len(self._errors)

    def tables(self, batch: Batch) -> Iterator[tuple[Array, ErrorTable]]:
        """Yield the positions of the rows that have the same gaps and `std`, and their errors."""
        std = batch.get(STD)
        for rows, gaps, table in self._tables_by_gaps(batch):
            if std is None:
                yield rows, table
                continue
            std_of_rows = np.broadcast_to(std, batch.values.shape)[rows]
            std_of_rows = np.where(gaps, np.nan, std_of_rows)
            for alike in equal_rows(std_of_rows):
                yield rows[alike], self._with_std(table, std_of_rows[alike[0]], gaps)

    def _tables_by_gaps(self, batch: Batch) -> Iterator[tuple[Array, Mask, ErrorTable]]:
        """Yield the positions of the rows that have the same gaps, those gaps, and their errors."""
        if self._model.capabilities().adds_up:
            constraints = self._model.hierarchy_.constraints
        else:
            constraints = Constraints.none(len(self._usual))
        is_missing = np.isnan(batch.values)
        groups = equal_rows(is_missing)
        patterns = [is_missing[rows[0]] for rows in groups]
        # All patterns are measured at once, so that each fold is fitted only once.
        errors_with_gaps = iter(self._errors_without([gaps for gaps in patterns if gaps.any()]))
        for rows, gaps in zip(groups, patterns, strict=True):
            errors = self._errors
            if gaps.any():
                errors = next(errors_with_gaps)
            yield rows, gaps, ErrorTable(errors, constraints, self._usual)

    def _with_std(self, table: ErrorTable, std: Array, gaps: Mask) -> ErrorTable:
        """Return the errors had the base errors had the deviations `std`, of shape (nodes,)."""
        if np.isnan(std).all():
            return table
        never_erred = self._usual == 0
        factors = np.where(np.isnan(std) | never_erred, 1.0, std * reciprocal(self._usual))
        if gaps.any():
            factors[gaps] = np.median(factors[~gaps])
        # A node that never erred has nothing to scale, so it gets Gaussian errors.
        noise = _noise(len(table.known), np.nan_to_num(std) * never_erred)

        abilities = self._model.capabilities()
        if abilities.learns or abilities.bounded or not abilities.keeps_coherent:
            return table.scaled(factors, noise, weights_follow=STD in abilities.options)
        # Nothing needs a fit, so the reconciler itself can be run on the scaled residuals.
        past = History(_residuals_of(self._history) * factors + noise)
        (errors,) = self._errors_on(past, [gaps], std[None])
        return ErrorTable(errors, table.constraints, self._usual * factors)

    def _errors_without(self, patterns: list[Mask]) -> list[Array]:
        """Return the history's (rows, nodes) errors for each pattern of missing forecasts."""
        if not patterns:
            return []
        tables = self._errors_on(self._history, patterns)
        if self._folds is not None and self._model.capabilities().keeps_coherent:
            for errors, gaps in zip(tables, patterns, strict=True):
                if not gaps.any():  # With gaps, nodes are rightly worse than their base forecasts.
                    _shrink_spill(errors, self._usual, self._model.hierarchy_)
        return tables

    def _errors_on(
        self, past: History, patterns: list[Mask], std: Array | None = None
    ) -> list[Array]:
        """Return the (rows, nodes) errors on `past` for each pattern of missing forecasts.

        An error that rests on a missing residual is NaN. Where that leaves a node too few, it gets
        the errors that are made when other rows' residuals stand in for the missing ones.
        """
        residuals = _residuals_of(past)
        with silenced():  # These are trial fits, whose quirks are not the user's.
            if not has_gaps(residuals) or not self._model.capabilities().keeps_coherent:
                return list(self._measure([past], patterns, std)[0])
            pool = ResidualPool(residuals, self._model.hierarchy_)
            completed = History(pool.take(np.arange(len(past)), np.random.default_rng(0)))
            errors, stand_ins = self._measure([past, completed], patterns, std)

        is_unknown = np.isnan(errors)
        has_too_few = (~is_unknown).sum(axis=1, keepdims=True) < _FEWEST_KNOWN
        has_own_residual = ~np.isnan(residuals[self._tested_rows()])
        np.copyto(errors, stand_ins, where=has_too_few & is_unknown & has_own_residual)
        return list(errors)

    def _measure(self, histories: list[History], patterns: list[Mask], std: Array | None) -> Array:
        """Return the errors, of shape (histories, patterns, tested rows, nodes)."""
        n_tested = len(self._tested_rows())
        errors = np.empty((len(histories), len(patterns), n_tested, len(self._usual)))
        start = 0
        for model, test in self._judges():
            tested = [history.rows(test) for history in histories]
            block = slice(start, start + len(tested[0]))
            for pattern, gaps in enumerate(patterns):
                for version, rows in enumerate(tested):
                    errors[version, pattern, block] = _errors_of(model, rows, gaps, std)
            start = block.stop
        return errors

    def _tested_rows(self) -> Array:
        """Return the position in the history of each row of errors."""
        if self._folds is None:
            return np.arange(len(self._history))
        return np.concatenate([test for _, test in self._folds])

    def _judges(self) -> Iterator[tuple[Reconciler, Array | slice]]:
        """Yield fitted reconcilers, each with the positions of rows that it has not seen."""
        if self._folds is None:
            yield self._model, slice(None)
            return
        for train, test in with_progress(self._folds, len(self._folds), "Holding rows out"):
            seen = self._history.rows(train)
            yield self._model.driver.refitted(seen, robust=True, **_NO_LIMITS), test


def held_out(fitted: Reconciler, history: History, cv: Splitter | None) -> HeldOut | None:
    """Measure a reconciler's errors on the blocks of `cv`, in a history that has residuals.

    Return None if `cv` is None. Also do so, with a warning, if the errors cannot be had.
    """
    if cv is None:
        return None
    history = without_empty_rows(history)
    outcome = _measured(fitted, history, cv)
    if isinstance(outcome, HeldOut):
        return outcome
    fallback = (
        f"{type(fitted).__name__} cannot be tried on held-out rows, so the intervals rest on the "
        "rows that it was fitted to, and may be far too narrow. "
    )
    add_context(outcome, before=fallback)
    warn(FallbackWarning(*outcome.args, kind="held_out_failed", override="cv", n_rows=len(history)))
    return None


def held_out_table(
    fitted: Reconciler, history: History, cv: Splitter, std: Array | None = None
) -> ErrorTable | None:
    """Return the held-out errors of a row that has every forecast, if they can be had.

    The history must have no empty rows. `std` has shape (1, nodes).
    """
    outcome = _measured(fitted, history, cv)
    if not isinstance(outcome, HeldOut):
        return None
    ((_, table),) = outcome.tables(Batch.of(np.zeros((1, fitted.hierarchy_.n_nodes)), std=std))
    return table


def _measured(fitted: Reconciler, history: History, cv: Splitter) -> HeldOut | Exception:
    """Return the errors on the blocks of `cv`, or the reason why there are none."""
    if isinstance(cv, Real) and len(history) < require_count("cv", cv, 2):
        return ValueError(f"There are too few rows to hold out {cv} blocks. Pass more rows.")
    folds = list(check_cv(cv).split(history.residuals))
    try:
        if fitted.capabilities().learns:
            return HeldOut(fitted, history, folds)
        return HeldOut(without_limits(fitted, history), history)
    except (ValueError, ConvergenceError) as error:
        return error


def without_limits(fitted: Reconciler, history: History) -> Reconciler:
    """Return a copy that is fitted with no limits, or the reconciler itself if it has none."""
    if not fitted.capabilities().bounded:
        return fitted
    return fitted.driver.refitted(history, **_NO_LIMITS)


def _residuals_of(history: History) -> Array:
    """Return the residuals, which the wrapper has made sure of."""
    assert history.residuals is not None
    return history.residuals


def _noise(n_rows: int, deviations: Array) -> Array:
    """Return (n_rows, nodes) Gaussian errors whose root mean squares are exactly `deviations`."""
    varies = deviations > 0
    normal = np.random.default_rng(0).standard_normal((n_rows, np.count_nonzero(varies)))
    noise = np.zeros((n_rows, len(deviations)))
    noise[:, varies] = normal * (deviations[varies] / root_mean_squares(normal))
    return noise


def _errors_of(model: Reconciler, rows: History, gaps: Mask, std: Array | None) -> Array:
    """Return the (rows, nodes) errors that `model` makes without the forecasts in `gaps`."""
    abilities = model.capabilities()
    # Otherwise the errors depend on the forecasts themselves, and not on the residuals alone.
    residuals_suffice = abilities.keeps_coherent and not abilities.bounded
    batch = Batch.of(_residuals_of(rows), horizon=rows.horizon, std=std)
    if not residuals_suffice and rows.X is not None and rows.y is not None:
        base = np.where(gaps, np.nan, rows.X)
        return rows.y - model.driver.run(batch.holding(base))

    def errors_left(residuals: Array) -> Array:
        return model.driver.run_residuals(batch.holding(residuals))

    if not gaps.any():
        return known_errors(errors_left, batch.values)

    def errors_left_with_gaps(residuals: Array) -> Array:
        residuals = np.where(gaps, np.nan, residuals)
        if residuals_suffice:
            # These are the forecasts and their errors, had every actual been zero.
            return -model.driver.run(batch.holding(-residuals))
        solver = bottom_up_solver(model.hierarchy_.constraints)
        return errors_left(filled(solver, residuals))

    # A residual in a gap is never used, so it must not count as missing.
    return known_errors(errors_left_with_gaps, np.where(gaps, 0.0, batch.values))


def _shrink_spill(errors: Array, base_deviations: Array, hierarchy: Hierarchy) -> None:
    """Scale down, in place, the errors of the nodes that are large only through a few rows.

    Reconciling spreads a spike in one node over others. So a node may be far worse than its base
    forecast, and than the rest of its level, only if it often is.

    `errors` has shape (rows, nodes), and `base_deviations` has shape (nodes,).
    """
    deviations = root_mean_squares(errors)
    allowed = np.empty(len(deviations))
    for nodes in hierarchy.labels.levels.values():
        level_ratio = float(np.median(deviations[nodes] * reciprocal(base_deviations[nodes])))
        allowed[nodes] = _ALLOWANCE * max(level_ratio, 1.0) * base_deviations[nodes]
    suspects = np.flatnonzero(deviations > allowed)
    if not len(suspects):
        return

    typical_sizes = np.nanquantile(np.abs(errors[:, suspects]), _TYPICAL_SHARE, axis=0)
    typical_deviations = typical_sizes / _GAUSSIAN_TYPICAL_SIZE
    largest = np.maximum(allowed[suspects], _ALLOWANCE * typical_deviations)
    errors[:, suspects] *= np.minimum(largest / deviations[suspects], 1.0)
