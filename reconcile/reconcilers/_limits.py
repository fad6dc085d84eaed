"""Enforces non-negativity, bounds, and fixed or immutable values."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from reconcile._frames import selected_keys
from reconcile._messages import require_choice, warn
from reconcile._steps import Batch, Columns
from reconcile._typing import Bounds, NodeSelector
from reconcile.exceptions import ConvergenceError, InfeasibleError, UnreliableWarning
from reconcile.linalg import (
    Array,
    Box,
    Constraints,
    Guard,
    Solver,
    Unsolved,
    map_rows,
    within_bounds,
)
from reconcile.reconcilers._bounds import BOUNDS, FIXED, is_dated, read_bounds

# A limit that is missed by less than this share of the row's largest value is met but for rounding.
LIMIT_SLACK = 1e-10
_KANN_STEPS = 2000  # It only bounds the time. Each step costs a projection.
_DIVERGED = 1e3  # A shortfall of this many times the row's largest value is growing, not settling.


class StoppedEarlyWarning(UnreliableWarning, ConvergenceWarning):
    """It is also scikit-learn's `ConvergenceWarning`, so that filters for that one catch it."""


class Limits:
    """The limits given to a reconciler's constructor, in node order. Its `learn` makes this.

    The methods add the `bounds` and `fixed` values of each batch. All their rows, and both sides of
    their boxes, have shape (rows, nodes).

    Attributes
    ----------
    columns : Columns
    nonnegative : {False, True, "clip", "kann"}
    bounds : Box or None
        Each side has shape (1, nodes).
    immutable : array of node positions
        The nodes that keep their base forecasts.
    """

    def __init__(
        self,
        columns: Columns,
        nonnegative: bool | str,
        bounds: Bounds | None = None,
        immutable: NodeSelector | None = None,
    ) -> None:
        self.columns = columns
        self.nonnegative = _read_nonnegative(nonnegative)
        self.bounds = _read_constant_bounds(bounds, columns)
        self.immutable = _read_immutable(immutable, columns)

    def reconcile(self, solver: Solver, batch: Batch, guarded: Array | None = None) -> Array:
        """Return the projection of the batch within these limits.

        If `guarded` rows are given they are projected in its place, but immutable nodes still keep
        the batch's values.
        """
        start = batch
        if guarded is not None:
            start = batch.holding(guarded)
        if self.nonnegative in ("clip", "kann"):
            return self._reconcile_by_heuristic(solver, batch, start)
        if not self.nonnegative and not self.has_box(batch):
            return solver.project(start.values)
        return self._solve(solver, start, self._box(batch, nonnegative=True))

    def approached(self, guard: Guard, batch: Batch, rows: Array) -> Array:
        """Move the batch's guarded `rows` near to any limits that are far from them.

        A limit is news about an error, which correlations would spread to unrelated series.
        """
        # "clip" lifts values after the projection, so nothing spreads from it.
        projects_to_zero = self.nonnegative in (True, "kann")
        if not projects_to_zero and not self.has_box(batch):
            return rows
        box = self._box(batch, nonnegative=projects_to_zero)
        guarded = batch.holding(rows)

        def solve_by_variances(positions: Array) -> Array:
            return self._solve(guard.diagonal, guarded.take(positions), box.at(positions))

        return guard.towards(rows, box, solve_by_variances)

    def lift_negatives(self, solver: Solver, batch: Batch) -> Array:
        """Make rows that add up already non-negative, if that was asked for.

        The batch's values are changed in place, so they must be the caller's own.
        """
        rows = batch.values
        if not self.nonnegative:
            return rows
        has_negative = (rows < 0).any(axis=1)
        if has_negative.any():
            rows[has_negative] = self.reconcile(solver, batch.take(has_negative))
        return rows

    def range(self, batch: Batch, nonnegative: bool = True) -> Box:
        """Return read-only bounds on each value of the batch, immutable nodes aside.

        With `nonnegative=False`, they leave out any non-negativity too.
        """
        lower = np.array([[-np.inf]])
        upper = np.array([[np.inf]])
        if self.bounds is not None:
            lower, upper = self.bounds
        row_bounds = batch.get(BOUNDS)
        if row_bounds is not None:
            lower = np.maximum(lower, row_bounds[:, 0])
            upper = np.minimum(upper, row_bounds[:, 1])
        fixed = batch.get(FIXED)
        if fixed is not None:
            lower = np.fmax(lower, fixed)
            upper = np.fmin(upper, fixed)
        if nonnegative and self.nonnegative:
            lower = np.maximum(lower, 0.0)
        shape = batch.values.shape
        return Box(np.broadcast_to(lower, shape), np.broadcast_to(upper, shape))

    def has_box(self, batch: Batch) -> bool:
        """Tell whether the batch has any limit other than non-negativity."""
        has_row_limits = BOUNDS.name in batch.options or FIXED.name in batch.options
        return has_row_limits or self.bounds is not None or len(self.immutable) > 0

    def _box(self, batch: Batch, *, nonnegative: bool) -> Box:
        """Like `range`, with each immutable node held at its base forecast if it has one."""
        box = self.range(batch, nonnegative)
        if not len(self.immutable):
            return box
        lower = box.lower.copy()
        upper = box.upper.copy()
        kept = batch.values[:, self.immutable]
        lower[:, self.immutable] = np.fmax(lower[:, self.immutable], kept)
        upper[:, self.immutable] = np.fmin(upper[:, self.immutable], kept)
        return Box(lower, upper)

    def _solve(self, solver: Solver, batch: Batch, box: Box) -> Array:
        return solve_within(solver, batch, box, self.columns)

    def _reconcile_by_heuristic(self, solver: Solver, batch: Batch, start: Batch) -> Array:
        """Project `start` within the batch's other limits, and then apply "clip" or "kann"."""
        box = self._box(batch, nonnegative=False)
        if self.has_box(batch):
            rows = self._solve(solver, start, box)
        else:
            rows = solver.project(start.values)
        if self.nonnegative == "kann":
            rows = _redistribute_shortfall(solver, rows)
        rows = _clip_bottom(solver.constraints, rows)

        if solver.constraints.is_nonnegative or self.nonnegative == "kann":
            box = self._box(batch, nonnegative=True)
        else:
            self._warn_of_negatives(rows)

        # The heuristics know nothing of the other limits, or of nodes left NaN. A row in which
        # they break a limit gets the exact optimum instead.
        slack = LIMIT_SLACK * np.fmax.reduce(np.abs(rows), axis=1, keepdims=True)
        is_broken = ((rows < box.lower - slack) | (rows > box.upper + slack)).any(axis=1)
        if is_broken.any():
            exact_box = self._box(batch.take(is_broken), nonnegative=True)
            rows[is_broken] = self._solve(solver, start.take(is_broken), exact_box)
        return np.clip(rows, box.lower, box.upper)

    def _warn_of_negatives(self, rows: Array) -> None:
        """Warn of the differences that "clip" has left below zero."""
        nodes = np.flatnonzero((rows < 0).any(axis=0))
        if not len(nodes):
            return
        message = (
            f"{self.columns.listed(nodes)} stay negative, since nonnegative='clip' lifts only "
            "bottom nodes, and some weights are negative. Use nonnegative=True."
        )
        subject = self.columns.subject(nodes)
        warn(
            UnreliableWarning(
                message, kind="still_negative", subject=subject, override="nonnegative"
            )
        )


def solve_within(solver: Solver, batch: Batch, box: Box, columns: Columns) -> Array:
    """Reconcile within a box, or raise an error that names the caller's row and nodes."""
    try:
        return within_bounds(solver, batch.values, box)
    except Unsolved as failure:
        raise unsolved_error(failure.nodes, batch.row[failure.row], batch, columns) from None


def unsolved_error(nodes: Array, row: int, batch: Batch, columns: Columns) -> Exception:
    """Return the error for a caller's row whose limits on `nodes` conflict.

    Without any such nodes, it was the solvers that gave up.
    """
    if not len(nodes):
        return ConvergenceError(
            f"The solvers did not reach the bounded optimum of row {row}. Use a shrunk or "
            "diagonal covariance, such as 'shr' or 'wlsv', or widen the bounds."
        )
    held = "fixed" if FIXED.name in batch.options else "immutable"
    problem = (
        f"cannot both add up and obey its limits: the bounds or {held} values of "
        f"{columns.listed(nodes)} conflict. Relax or drop one of them."
    )
    return infeasible_row(row, problem)


def infeasible_row(row: int, problem: str) -> InfeasibleError:
    """Return the error "Row {row} {problem}". It carries both, so a table can name the date."""
    return InfeasibleError(
        f"Row {row} {problem}", kind="infeasible_row", row=int(row), problem=problem
    )


def _read_constant_bounds(bounds: Bounds | None, columns: Columns) -> Box | None:
    """Read the bounds of a constructor, which must be the same for every row."""
    if bounds is None:
        return None
    box = read_bounds(bounds, columns)
    if len(box.lower) > 1 or len(box.upper) > 1 or is_dated(bounds):
        raise ValueError(
            "Bounds that differ by row, or have dates, go to transform(X, bounds=...)."
        )
    return box


def _read_immutable(immutable: NodeSelector | None, columns: Columns) -> Array:
    """Return the sorted positions of nodes that are given by name, level, position or mask."""
    no_nodes = np.zeros(0, dtype=np.intp)
    if immutable is None:
        return no_nodes
    keys = selected_keys(immutable)
    has_only_flags = all(isinstance(key, bool | np.bool) for key in keys)
    if has_only_flags and len(keys) == columns.hierarchy.n_nodes:
        return np.flatnonzero(keys)
    positions = [columns.locate(key, "immutable") for key in keys]
    return np.unique(np.concatenate([no_nodes, *positions]))


def _read_nonnegative(nonnegative: bool | str) -> bool | str:
    """Return False, True, "clip" or "kann", or raise. The case of a name does not matter."""
    if isinstance(nonnegative, str):
        nonnegative = nonnegative.lower()
    require_choice("nonnegative", nonnegative, (False, True, "clip", "kann"))
    if isinstance(nonnegative, str):
        return nonnegative
    return bool(nonnegative)


def _clip_bottom(constraints: Constraints, rows: Array) -> Array:
    """Zero the negative bottom values of (rows, nodes) that add up, and sum up again."""

    def clip(columns: Array) -> Array:
        bottom = columns[constraints.bottom]
        summed = constraints.complete(np.maximum(bottom, 0.0))
        if not np.isnan(bottom).any():
            return summed
        # A sum may be known though some of its parts are not. It rises by what the others do.
        lifted = columns + constraints.complete(np.fmax(-bottom, 0.0))
        return np.where(np.isnan(summed), lifted, summed)

    return map_rows(clip, rows)


def _redistribute_shortfall(solver: Solver, rows: Array) -> Array:
    """Repeat y ← y + M max(−y, 0), for the solver's projection M, until nothing is negative.

    This is "kann", the heuristic of Kourentzes and Athanasopoulos. The (rows, nodes) add up
    already. They are changed in place, and returned.
    """
    sizes = np.fmax.reduce(np.abs(rows), axis=1)
    running = np.arange(len(rows))
    for _ in range(_KANN_STEPS):
        shortfall = np.fmax(-rows[running], 0.0)
        largest = shortfall.max(axis=1)
        diverged = running[largest > _DIVERGED * sizes[running]]
        if len(diverged):
            raise ConvergenceError(
                f"nonnegative='kann' diverges in row {diverged[0]}. Use nonnegative=True."
            )
        is_short = largest > LIMIT_SLACK * sizes[running]
        if not is_short.any():
            return rows
        running = running[is_short]
        rows[running] += solver.project(shortfall[is_short])
    message = (
        f"nonnegative='kann' had not settled after {_KANN_STEPS} steps, so what was left is "
        "clipped. Use nonnegative=True."
    )
    warn(StoppedEarlyWarning(message, kind="stopped_early", override="nonnegative"))
    return rows
