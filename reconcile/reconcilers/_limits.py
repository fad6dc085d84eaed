"""Non-negativity, bounds and immutable nodes: reading them, and enforcing them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from reconcile._frames import eager_frame, label_texts, match_labels, read_numbers
from reconcile._messages import require_choice, warn
from reconcile._validation import Batch, Columns
from reconcile.exceptions import ConvergenceError, InfeasibleError
from reconcile.linalg._active_set import Box
from reconcile.linalg._arrays import Array, map_rows
from reconcile.linalg._bounded import Unsolved, within_bounds
from reconcile.linalg._constraints import Constraints
from reconcile.linalg._solver import Solver

_KANN_STEPS = 2000
_ROUNDING = 1e-10


class Limits:
    """The limits given to a reconciler, in node order."""

    def __init__(
        self, columns: Columns, nonnegative: Any, bounds: Any = None, immutable: Any = None
    ) -> None:
        self.columns = columns
        self.nonnegative = read_nonnegative(nonnegative)
        self.bounds = None if bounds is None else _read_bounds(bounds, columns)
        if self.bounds is not None and max(map(len, self.bounds)) > 1:
            raise ValueError("Bounds that differ by row go to transform(X, bounds=...).")
        self.immutable = _read_immutable(immutable, columns)

    def reconcile(self, solver: Solver, batch: Batch) -> Array:
        """Return the solver's projection of the batch, within these limits."""
        is_bounded = self.bounds is not None or "bounds" in batch.options or len(self.immutable)
        if not self.nonnegative and not is_bounded:
            return solver.project(batch.values)
        if self.nonnegative in (False, True):
            return self._solve(solver, batch, self._box(batch, bool(self.nonnegative)))
        box = self._box(batch, False)
        rows = self._solve(solver, batch, box) if is_bounded else solver.project(batch.values)
        if self.nonnegative == "kann":
            rows = _redistribute(solver, rows)
        rows = clip_bottom(solver.constraints, rows)
        # The heuristics know nothing of the other limits, or of nodes left NaN.
        if solver.constraints.is_nonnegative or self.nonnegative == "kann":
            box = self._box(batch, True)
        slack = _ROUNDING * np.fmax.reduce(np.abs(rows), axis=1, keepdims=True)
        broken = ((rows < box.lower - slack) | (rows > box.upper + slack)).any(axis=1)
        if broken.any():
            rows[broken] = self._solve(
                solver, batch.take(broken), self._box(batch.take(broken), True)
            )
        return np.clip(rows, *box)

    def lift_negatives(self, solver: Solver, batch: Batch) -> Array:
        """Make rows that already add up non-negative, if that was asked for."""
        rows = batch.values
        if self.nonnegative and (negative := (rows < 0).any(axis=1)).any():
            rows[negative] = self.reconcile(solver, batch.take(negative))
        return rows

    def range(self, batch: Batch, nonnegative: bool = True) -> Box:
        """Return the bounds on each value, immutable nodes aside."""
        lower, upper = self.bounds or Box(np.array([[-np.inf]]), np.array([[np.inf]]))
        if "bounds" in batch.options:
            more = _read_bounds(batch.options["bounds"], self.columns)
            lower = np.maximum(lower, batch.per_row(more.lower, "The lower bound"))
            upper = np.minimum(upper, batch.per_row(more.upper, "The upper bound"))
        if nonnegative and self.nonnegative:
            lower = np.maximum(lower, 0.0)
        return Box(*(np.broadcast_to(side, batch.values.shape) for side in (lower, upper)))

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
        if len(failure.nodes):
            raise InfeasibleError(
                f"Row {row} cannot both add up and obey its limits: the bounds or immutable "
                f"values of {columns.listed(failure.nodes)} conflict. Relax or drop one of them."
            ) from None
        raise ConvergenceError(
            f"The solvers did not reach the bounded optimum of row {row}. Use a shrunk or "
            "diagonal covariance, such as 'shr' or 'wlsv', or widen the bounds."
        ) from None


def read_nonnegative(nonnegative: Any) -> bool | str:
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
        f"nonnegative='kann' had not settled after {_KANN_STEPS} steps, so what was left is "
        "clipped. Use nonnegative=True.",
        ConvergenceWarning,
    )
    return rows


def _read_immutable(immutable: Any, columns: Columns) -> Array:
    if immutable is None:
        return np.zeros(0, dtype=np.intp)
    is_single = isinstance(immutable, str) or not isinstance(immutable, Iterable)
    keys = [immutable] if is_single else list(immutable)
    if len(keys) == columns.hierarchy.n_nodes and all(isinstance(k, bool | np.bool) for k in keys):
        return np.flatnonzero(keys)
    found = [columns.locate(key, "immutable") for key in keys]
    return np.unique(np.concatenate([np.zeros(0, dtype=np.intp), *found]))


def _read_bounds(bounds: Any, columns: Columns) -> Box:
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), such as (0, None) or (0, {'total': 100})."
        )
    box = Box(_read_side(bounds[0], columns, "lower"), _read_side(bounds[1], columns, "upper"))
    if len(box.lower) == len(box.upper) == 1 and (box.lower > box.upper).any():
        nodes = columns.listed(np.flatnonzero(box.lower > box.upper))
        raise InfeasibleError(f"The lower bound is above the upper one for {nodes}. Swap them.")
    return box


def _read_side(side: Any, columns: Columns, which: str) -> Array:
    """Return one row of bounds, or one for each row of forecasts."""
    what, n_nodes = f"The {which} bound", columns.hierarchy.n_nodes
    absent, tighter = (-np.inf, np.fmax) if which == "lower" else (np.inf, np.fmin)
    if isinstance(side, pd.Series) and not isinstance(side.index, pd.RangeIndex):
        side = dict(zip(label_texts(side.index), side, strict=True))
    if isinstance(side, Mapping):
        values = np.full((1, n_nodes), absent)
        for key, value in side.items():
            at = columns.locate(key, what)
            given = read_numbers([value], what).reshape(-1, 1)
            if len(values) == 1:
                values = np.repeat(values, len(given), axis=0)
            if len(given) not in (1, len(values)):
                raise ValueError(f"{what} for {key!r} needs one value, or one for each row.")
            values[:, at] = tighter(values[:, at], given)
    else:
        values = np.atleast_2d(
            read_numbers(absent if side is None else _by_label(side, columns, what), what)
        )
        if values.ndim > 2 or values.shape[1] not in (1, n_nodes):
            raise ValueError(
                f"{what} has shape {np.shape(side)}. Pass a number, a value for each of the "
                f"{n_nodes} nodes, a table of them, or a mapping by node or level name."
            )
        values = np.broadcast_to(tighter(values, absent), (len(values), n_nodes))
    if (values == -absent).any():
        raise ValueError(f"{what} is {-absent}, which nothing can meet. Use None for no bound.")
    return values


def _by_label(side: Any, columns: Columns, what: str) -> Any:
    """Put a frame in node order. Unlike forecasts, it may hold infinities."""
    frame = side if isinstance(side, pd.DataFrame) else eager_frame(side, what)
    if frame is None:
        return side
    if not columns.has_names:
        return frame.to_numpy()
    return frame.to_numpy()[:, match_labels(label_texts(frame.columns), columns.names, what)]
