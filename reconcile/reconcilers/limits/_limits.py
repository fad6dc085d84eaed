"""Enforces non-negativity, bounds and immutable nodes."""

import numpy as np

from reconcile._frames import selected_keys
from reconcile._messages import require_choice, warn
from reconcile._typing import Bounds, NodeSelector
from reconcile._validation import Batch, Columns
from reconcile.exceptions import ConvergenceError, InfeasibleError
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
from reconcile.reconcilers.guards._stopped_early import StoppedEarlyWarning
from reconcile.reconcilers.limits._bounds import BOUNDS, FIXED, is_dated, read_bounds

_KANN_STEPS = 2000
_ROUNDING = 1e-10


class Limits:
    """The limits given to a reconciler, in node order."""

    def __init__(
        self,
        columns: Columns,
        nonnegative: bool | str,
        bounds: Bounds | None = None,
        immutable: NodeSelector | None = None,
    ) -> None:
        self.columns = columns
        self.nonnegative = read_nonnegative(nonnegative)
        self.bounds = None if bounds is None else read_bounds(bounds, columns)
        if bounds is not None and (max(map(len, self.bounds or ())) > 1 or is_dated(bounds)):
            raise ValueError(
                "Bounds that differ by row, or have dates, go to transform(X, bounds=...)."
            )
        self.immutable = _read_immutable(immutable, columns)

    def reconcile(self, solver: Solver, batch: Batch, guarded: Array | None = None) -> Array:
        """Return the projection of the batch, or of `guarded` in its place, within these limits."""
        solved, is_bounded = (
            batch if guarded is None else batch.holding(guarded),
            self.has_box(batch),
        )
        if not self.nonnegative and not is_bounded:
            return solver.project(solved.values)
        if self.nonnegative in (False, True):
            return self._solve(solver, solved, self._box(batch, bool(self.nonnegative)))
        box = self._box(batch, False)
        rows = self._solve(solver, solved, box) if is_bounded else solver.project(solved.values)
        if self.nonnegative == "kann":
            rows = _redistribute(solver, rows)
        rows = clip_bottom(solver.constraints, rows)
        # The heuristics know nothing of the other limits, or of nodes left NaN.
        if solver.constraints.is_nonnegative or self.nonnegative == "kann":
            box = self._box(batch, True)
        elif len(negative := np.flatnonzero((rows < 0).any(axis=0))):
            warn(
                f"{self.columns.listed(negative)} stay negative, since nonnegative='clip' lifts "
                "only "
                "bottom nodes, and some weights are negative. Use nonnegative=True."
            )
        slack = _ROUNDING * np.fmax.reduce(np.abs(rows), axis=1, keepdims=True)
        broken = ((rows < box.lower - slack) | (rows > box.upper + slack)).any(axis=1)
        if broken.any():
            rows[broken] = self._solve(
                solver, solved.take(broken), self._box(batch.take(broken), True)
            )
        return np.clip(rows, *box)

    def approached(self, guard: Guard, batch: Batch, rows: Array) -> Array:
        """Move guarded rows near to any limits that are far from them."""
        if self.nonnegative in (False, "clip") and not self.has_box(batch):
            return rows
        box, moved = self._box(batch, self.nonnegative in (True, "kann")), batch.holding(rows)
        return guard.towards(
            rows, box, lambda at: self._solve(guard.diagonal, moved.take(at), box.at(at))
        )

    def lift_negatives(self, solver: Solver, batch: Batch) -> Array:
        """Make rows that already add up non-negative, if that was asked for."""
        rows = batch.values
        if self.nonnegative and (negative := (rows < 0).any(axis=1)).any():
            rows[negative] = self.reconcile(solver, batch.take(negative))
        return rows

    def range(self, batch: Batch, nonnegative: bool = True) -> Box:
        """Return the bounds on each value, immutable nodes aside."""
        lower, upper = self.bounds or Box(np.array([[-np.inf]]), np.array([[np.inf]]))
        if (more := batch.get(BOUNDS)) is not None:
            lower, upper = np.maximum(lower, more[:, 0]), np.minimum(upper, more[:, 1])
        if (fixed := batch.get(FIXED)) is not None:
            lower, upper = np.fmax(lower, fixed), np.fmin(upper, fixed)
        if nonnegative and self.nonnegative:
            lower = np.maximum(lower, 0.0)
        return Box(*(np.broadcast_to(side, batch.values.shape) for side in (lower, upper)))

    def has_box(self, batch: Batch) -> bool:
        by_row = BOUNDS.name in batch.options or FIXED.name in batch.options
        return self.bounds is not None or by_row or bool(len(self.immutable))

    def _box(self, batch: Batch, nonnegative: bool) -> Box:
        lower, upper = self.range(batch, nonnegative)
        if len(self.immutable):
            lower, upper, kept = lower.copy(), upper.copy(), batch.values[:, self.immutable]
            lower[:, self.immutable] = np.fmax(lower[:, self.immutable], kept)
            upper[:, self.immutable] = np.fmin(upper[:, self.immutable], kept)
        return Box(lower, upper)

    def _solve(self, solver: Solver, batch: Batch, box: Box) -> Array:
        return solve_within(solver, batch, box, self.columns)


def solve_within(solver: Solver, batch: Batch, box: Box, columns: Columns) -> Array:
    """Reconcile within a box, or raise an error that names the caller's row and nodes."""
    try:
        return within_bounds(solver, batch.values, box)
    except Unsolved as failure:
        row = batch.row[failure.row]
        kind = "fixed" if FIXED.name in batch.options else "immutable"
        if len(failure.nodes):
            problem = (
                f"cannot both add up and obey its limits: the bounds or {kind} values of "
                f"{columns.listed(failure.nodes)} conflict. Relax or drop one of them."
            )
            raise infeasible_row(row, problem) from None
        raise ConvergenceError(
            f"The solvers did not reach the bounded optimum of row {row}. Use a shrunk or "
            "diagonal covariance, such as 'shr' or 'wlsv', or widen the bounds."
        ) from None


def infeasible_row(row: int, problem: str) -> InfeasibleError:
    """Return the error "Row {row} {problem}". It carries both, so a table can name the date."""
    return InfeasibleError(
        f"Row {row} {problem}", kind="infeasible_row", row=int(row), problem=problem
    )


def read_nonnegative(nonnegative: bool | str) -> bool | str:
    choice = nonnegative.lower() if isinstance(nonnegative, str) else nonnegative
    require_choice("nonnegative", choice, (False, True, "clip", "kann"))
    return choice if isinstance(choice, str) else bool(choice)


def clip_bottom(constraints: Constraints, rows: Array) -> Array:
    """Zero the negative bottom values of rows that add up, and sum up again."""

    def clip(columns: Array) -> Array:
        bottom = columns[constraints.bottom]
        summed = constraints.complete(np.maximum(bottom, 0.0))
        if not np.isnan(bottom).any():
            return summed
        lifted = columns + constraints.complete(np.fmax(-bottom, 0.0))
        return np.where(np.isnan(summed), lifted, summed)

    return map_rows(clip, rows)


def _redistribute(solver: Solver, rows: Array) -> Array:
    """Add the projection of the shortfall below zero, until there is none."""
    size = np.fmax.reduce(np.abs(rows), axis=1)
    running = np.arange(len(rows))
    for _ in range(_KANN_STEPS):
        shortfall = np.fmax(-rows[running], 0.0)
        largest = shortfall.max(axis=1)
        if np.any(diverged := largest > 1e3 * size[running]):
            raise ConvergenceError(
                f"nonnegative='kann' diverges in row {running[diverged][0]}. Use nonnegative=True."
            )
        short = largest > _ROUNDING * size[running]
        if not short.any():
            return rows
        running = running[short]
        rows[running] += solver.project(shortfall[short])
    warn(
        StoppedEarlyWarning(
            f"nonnegative='kann' had not settled after {_KANN_STEPS} steps, so what was left is "
            "clipped. Use nonnegative=True.",
            kind="stopped_early",
        )
    )
    return rows


def _read_immutable(immutable: NodeSelector | None, columns: Columns) -> Array:
    if immutable is None:
        return np.zeros(0, dtype=np.intp)
    keys = selected_keys(immutable)
    if len(keys) == columns.hierarchy.n_nodes and all(isinstance(k, bool | np.bool) for k in keys):
        return np.flatnonzero(keys)
    found = [columns.locate(key, "immutable") for key in keys]
    return np.unique(np.concatenate([np.zeros(0, dtype=np.intp), *found]))
