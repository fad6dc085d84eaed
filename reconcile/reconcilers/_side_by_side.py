"""The two cross-temporal heuristics, which have a projection for each side."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd

from reconcile._messages import require_choice, require_count, warn
from reconcile._steps import Batch, Capabilities, Columns, History, projection
from reconcile._typing import CovarianceLike, TableLike
from reconcile.covariance import CovarianceEstimator, CovarianceSlots, fit_side, side_constraints
from reconcile.exceptions import ConvergenceError
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
    unconstrained,
)
from reconcile.linalg import (
    LAST_DIGITS,
    Array,
    DiagonalMatrix,
    Operator,
    SlotMatrix,
    Solver,
    along_time,
    by_slots,
    chunks,
)
from reconcile.metrics import avg_rel_mse
from reconcile.reconcilers._limits import Limits, StoppedEarlyWarning
from reconcile.reconcilers._projector import checked_solver, filled, reconcile_linearly
from reconcile.reconcilers._reconciler import Reconciler

SIDES = ("temporal", "cross_sectional")

_DIVERGED = 1e4  # A gap of this many times the largest base forecast is growing, not settling.
_ROWS_TO_CHOOSE = 50  # For first="auto". Each row is iterated to its end, in both orders.
# The transposed map has no gaps to measure, so it stops when a round changes little. Such a change
# understates the distance from the limit, so it must be this share of `tol`.
_SHARE_OF_TOL = 1e-2


class SideBySide(CovarianceSlots, Reconciler):
    """Learns a projection for each side. Subclasses combine them in `apply_map`.

    T_i is the MinT projection of series i along time, from its own residuals. M_k is the one across
    series at the temporal order k, from that order's residuals.

    Attributes
    ----------
    temporal_estimator_, cross_sectional_estimator_ : CovarianceEstimator
        The covariances behind the T_i and the M_k.
    """

    _covariance_slots = SIDES
    temporal: CovarianceLike
    cross_sectional: CovarianceLike
    nonnegative: bool | str

    _limits: Limits
    _grid: CrossTemporalHierarchy  # The hierarchy, with both sides even if it was given with one.
    _in_time: Solver  # Applies all the T_i.
    _by_order: list[Solver]  # Each M_k, coarsest order first.
    _nearest: Solver  # For all the constraints. It fills gaps, and lifts negative results.

    def capabilities(self) -> Capabilities:
        return projection(bounded=bool(self.nonnegative))

    def learn(self, history: History) -> None:
        self._limits = Limits(self._columns, self.nonnegative)
        columns = self._cross_temporal_columns()
        hierarchy = columns.hierarchy
        assert isinstance(hierarchy, CrossTemporalHierarchy)
        self._grid = hierarchy

        in_time = self._fit_side("temporal", history, columns)
        across = self._fit_side("cross_sectional", history, columns)
        if not isinstance(across.operator_, SlotMatrix):
            raise ValueError(
                f"A fixed cross_sectional covariance must cover the {hierarchy.grid.n_series} "
                "series, not every node."
            )
        self.temporal_estimator_ = in_time
        self.cross_sectional_estimator_ = across

        time_sums = side_constraints(hierarchy, "temporal")
        self._in_time = checked_solver(Solver(time_sums, in_time.operator_))
        series_sums = hierarchy.cross_sectional.constraints
        self._by_order = [
            checked_solver(Solver(series_sums, covariance)) for covariance in across.operator_.parts
        ]
        if hierarchy.grid.width > 1:
            variances = in_time.operator_.diagonal()
        else:
            variances = across.operator_.diagonal()
        self._nearest = Solver(self.hierarchy_.constraints, DiagonalMatrix(variances))

    def reconcile(self, batch: Batch) -> Array:
        return reconcile_linearly(self.apply_map, self._nearest, self._limits, batch)

    def _cross_temporal_columns(self) -> Columns:
        """Treat a hierarchy of one side as a cross-temporal one, with no sums on the other."""
        hierarchy = self.hierarchy_
        if isinstance(hierarchy, CrossSectionalHierarchy):
            return Columns(CrossTemporalHierarchy(hierarchy, TemporalHierarchy(1)))
        if isinstance(hierarchy, TemporalHierarchy):
            return Columns(CrossTemporalHierarchy(unconstrained(1), hierarchy))
        return self._columns

    def _fit_side(self, side: str, history: History, columns: Columns) -> CovarianceEstimator:
        """Fit one side's covariance. With one slot or one series, there is nothing to learn."""
        grid = columns.hierarchy.grid
        covariance: CovarianceLike = "ols"
        if side == "temporal" and grid.width > 1:
            covariance = self.temporal
        elif side == "cross_sectional" and grid.n_series > 1:
            covariance = self.cross_sectional
        return fit_side(covariance, history, columns, side)

    def _along(self, side: str, columns: Array, *, transposed: bool = False) -> Array:
        """Apply all the T_i, or all the M_k, or their transposes, to (nodes, any) columns."""

        def projection_of(solver: Solver) -> Operator:
            if transposed:
                return solver.projection.transposed
            return solver.projection.apply

        if side == "temporal":
            return projection_of(self._in_time)(columns)
        grid = self._grid.grid
        projections = [projection_of(solver) for solver in self._by_order]
        maps = zip(grid.order_slots.values(), projections, strict=True)
        return by_slots(maps, columns, grid.width)


class TwoStepReconciler(SideBySide):
    """Reconciles one side, then applies the mean projection of the other, so that both hold.

    T_i is the MinT projection of series i along time, and M_k the one across series at the temporal
    order k. With "temporal" first, each series gets its T_i, and then every period gets the mean of
    the M_k. With "cross_sectional" first, each order gets its M_k, and then every series gets the
    mean of the T_i. The second step is the same everywhere, so it keeps what the first achieved.
    Residuals and forecasts have shape (cycles, nodes), and one cycle of forecasts may be (nodes,).

    Source: Kourentzes and Athanasopoulos, as extended by Di Fonzo and Girolimetto in
    *Cross-temporal forecast reconciliation*.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    temporal : str, estimator or matrix, default "wlsv"
        The covariance of each series over time.
    cross_sectional : str, estimator or matrix, default "shr"
        The covariance of each order across series.
    first : {"temporal", "cross_sectional"}, default "temporal"
        The side that goes first.
    average : {"plain", "weighted"}, default "plain"
        With "temporal" first: the plain mean of the M_k, or one in which each has the weight k.
    nonnegative : {False, True, "clip", "kann"}, default False
        True moves the result to the nearest non-negative one, given the temporal variances.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    temporal_estimator_, cross_sectional_estimator_ : CovarianceEstimator
        The fitted covariances of the two sides.

    Examples
    --------
    The nodes are a total and its two parts, each with a year and its two halves.

    >>> from reconcile import CrossSectionalHierarchy, CrossTemporalHierarchy, TemporalHierarchy
    >>> both = CrossTemporalHierarchy(CrossSectionalHierarchy([[1, 1]]), TemporalHierarchy(2))
    >>> TwoStepReconciler(both, "ols", "ols").fit().transform([21, 6, 6, 6, 3, 3, 6, 3, 3])
    array([16.,  8.,  8.,  8.,  4.,  4.,  8.,  4.,  4.])
    """

    _order_weights: Array  # The weight of each M_k in their mean.
    _mean_in_time: Array | None  # The mean of the T_i, if that side goes second.

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        temporal: CovarianceLike = "wlsv",
        cross_sectional: CovarianceLike = "shr",
        *,
        first: str = "temporal",
        average: str = "plain",
        nonnegative: bool | str = False,
    ) -> None:
        self.hierarchy = hierarchy
        self.temporal = temporal
        self.cross_sectional = cross_sectional
        self.first = first
        self.average = average
        self.nonnegative = nonnegative

    def learn(self, history: History) -> None:
        require_choice("first", self.first, SIDES)
        require_choice("average", self.average, ("plain", "weighted"))
        super().learn(history)
        weights = np.ones(len(self._grid.orders))
        if self.average == "weighted":
            weights = np.array(self._grid.orders, dtype=float)
        self._order_weights = weights / weights.sum()
        self._mean_in_time = None
        if self.first == "cross_sectional":
            self._mean_in_time = self._mean_temporal_map()

    def apply_map(self, columns: Array) -> Array:
        # The result adds up, so only the finest slots of the bottom series are worked out.
        if self._mean_in_time is None:
            bottom = self._temporal_first(columns)
        else:
            across = self._by_series(self._along("cross_sectional", columns))
            bottom = along_time(self._mean_in_time, across[self._grid.cross_sectional.bottom])
        return self._grid.constraints.complete(bottom.reshape(-1, columns.shape[1]))

    def apply_transposed(self, columns: Array) -> Array:
        on_bottom = self._by_series(self._grid.constraints.onto_bottom(columns))
        finest_slots = self._grid.temporal.bottom
        if self._mean_in_time is not None:
            on_slots = along_time(self._mean_in_time.T, on_bottom[:, finest_slots])
            return self._along("cross_sectional", on_slots.reshape(columns.shape), transposed=True)

        finest = on_bottom[:, finest_slots].reshape(len(on_bottom), -1)
        mean = np.zeros(finest.shape)
        for weight, solver in zip(self._order_weights, self._by_order, strict=True):
            mean += weight * solver.projection.transposed(finest)
        on_bottom[:, finest_slots] = mean.reshape(len(finest), len(finest_slots), -1)
        return self._along("temporal", on_bottom.reshape(columns.shape), transposed=True)

    def _temporal_first(self, columns: Array) -> Array:
        """Apply each T_i, then the mean M_k. Return (bottom series, finest slots × columns)."""
        finest = self._by_series(self._along("temporal", columns))[:, self._grid.temporal.bottom]
        finest = finest.reshape(len(finest), -1)
        bottom_series = self._grid.cross_sectional.bottom
        mean = np.zeros((len(bottom_series), finest.shape[1]))
        for weight, solver in zip(self._order_weights, self._by_order, strict=True):
            mean += weight * solver.projection.apply(finest)[bottom_series]
        return mean

    def _mean_temporal_map(self) -> Array:
        """Return the mean of the T_i, as a matrix of shape (finest slots, slots)."""
        grid = self._grid.grid
        mean = np.empty((grid.width, grid.width))
        for slots in chunks(grid.width, grid.n_series * grid.width):
            unit_columns = np.tile(np.eye(grid.width)[:, slots], (grid.n_series, 1))
            mean[:, slots] = self._by_series(self._along("temporal", unit_columns)).mean(axis=0)
        return mean[self._grid.temporal.bottom]

    def _by_series(self, columns: Array) -> Array:
        """Reshape (nodes, any) columns to (series, slots, any)."""
        grid = self._grid.grid
        return columns.reshape(grid.n_series, grid.width, columns.shape[1])


class IterativeReconciler(SideBySide):
    """Reconciles along time and across series in turn, until both hold.

    A round applies T_i, the MinT projection of each series i along time, and M_k, the one across
    series at each temporal order k. Both are learnt once, from the base residuals. On rare inputs
    the rounds diverge, which raises `ConvergenceError`. Residuals and forecasts have shape
    (cycles, nodes), and one cycle of forecasts may be (nodes,).

    Source: Di Fonzo and Girolimetto, *Cross-temporal forecast reconciliation*.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    temporal : str, estimator or matrix, default "wlsv"
        The covariance of each series over time.
    cross_sectional : str, estimator or matrix, default "shr"
        The covariance of each order across series.
    first : {"temporal", "cross_sectional", "auto"}, default "temporal"
        The side that goes first. "auto" takes the one that leaves the smaller errors on the latest
        rows of residuals.
    tol : float, default 1e-10
        Stop when no gap in a row exceeds `tol` times its largest base forecast.
    max_iter : int, default 1000
        After this many rounds, warn and sum up from the bottom.
    nonnegative : {False, True, "clip", "kann"}, default False
        True moves the result to the nearest non-negative one, given the temporal variances.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    first_ : str
        The side that goes first.
    temporal_estimator_, cross_sectional_estimator_ : CovarianceEstimator
        The fitted covariances of the two sides.

    Examples
    --------
    The nodes are a total and its two parts, each with a year and its two halves.

    >>> from reconcile import CrossSectionalHierarchy, CrossTemporalHierarchy, TemporalHierarchy
    >>> both = CrossTemporalHierarchy(CrossSectionalHierarchy([[1, 1]]), TemporalHierarchy(2))
    >>> iterative = IterativeReconciler(both, "ols", "ols").fit()
    >>> iterative.transform([21, 6, 6, 6, 3, 3, 6, 3, 3]).round(6)
    array([16.,  8.,  8.,  8.,  4.,  4.,  8.,  4.,  4.])
    """

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        temporal: CovarianceLike = "wlsv",
        cross_sectional: CovarianceLike = "shr",
        *,
        first: str = "temporal",
        tol: float = 1e-10,
        max_iter: int = 1000,
        nonnegative: bool | str = False,
    ) -> None:
        self.hierarchy = hierarchy
        self.temporal = temporal
        self.cross_sectional = cross_sectional
        self.first = first
        self.tol = tol
        self.max_iter = max_iter
        self.nonnegative = nonnegative

    def incoherence_path(self, X: TableLike) -> pd.DataFrame:
        """Return the largest `temporal` and `cross_sectional` gaps after each half of each round.

        The first row, with `iteration` 0, describes the base forecasts X.
        """
        rows = filled(self._nearest, self._columns.read(X, "base").values)
        is_complete = ~np.isnan(rows).any(axis=1)
        base = rows[is_complete].T.copy()
        path = [self._path_record(0, "base", base)]
        for iteration, side, columns in self._half_rounds(base, self.first_):
            path.append(self._path_record(iteration, side, columns))
        return pd.DataFrame(path)

    def _path_record(self, iteration: int, after: str, columns: Array) -> dict[str, object]:
        """Return one row of `incoherence_path`."""
        record: dict[str, object] = {"iteration": iteration, "after": after}
        for side in SIDES:
            record[side] = self._largest_gaps(side, columns).max(initial=0.0)
        return record

    def learn(self, history: History) -> None:
        require_choice("first", self.first, (*SIDES, "auto"))
        require_count("max_iter", self.max_iter)
        if not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be a non-negative number; got {self.tol!r}.")
        super().learn(history)
        self.first_: str = self.first
        if self.first == "auto":
            self.first_ = self._better_first(history.residuals)

    def apply_map(self, columns: Array) -> Array:
        return self._iterate(columns, self.first_)

    def apply_transposed(self, columns: Array) -> Array:
        tolerance = max(_SHARE_OF_TOL * self.tol, LAST_DIGITS)
        columns = self._grid.constraints.onto_bottom(columns)
        for _ in range(self.max_iter):
            previous = columns
            for side in reversed(_sides_from(self.first_)):
                columns = self._along(side, columns, transposed=True)
            if np.abs(columns - previous).max() <= tolerance * np.abs(columns).max():
                break
        return columns

    def _better_first(self, residuals: Array | None) -> str:
        """Return the side that, going first, leaves the smaller errors on the latest rows."""
        if residuals is None:
            return "temporal"
        latest = np.nan_to_num(residuals[-_ROWS_TO_CHOOSE:])
        if not latest.any():
            return "temporal"
        return min(SIDES, key=lambda first: self._relative_error(latest, first))

    def _relative_error(self, residuals: Array, first: str) -> float:
        """Return the AvgRelMSE that is left of (rows, nodes) residuals; infinity if it diverges."""
        try:
            errors = self._iterate(residuals.T.copy(), first).T
        except ConvergenceError:
            return np.inf
        return avg_rel_mse(np.zeros(errors.shape), errors, residuals)

    def _iterate(self, columns: Array, first: str) -> Array:
        """Run the rounds on (nodes, any) columns, and sum up so that the result adds up exactly."""
        latest = columns
        for _, _, result in self._half_rounds(columns, first):
            latest = result
        return self._grid.constraints.sum_up(latest)

    def _half_rounds(self, columns: Array, first: str) -> Iterator[tuple[int, str, Array]]:
        """Yield the round, the side and the (nodes, any) columns, after each projection."""
        sizes = np.abs(columns).max(axis=0, initial=0.0)
        for iteration in range(1, self.max_iter + 1):
            for side in _sides_from(first):
                columns = self._along(side, columns)
                yield iteration, side, columns
            # The second side has just been enforced, so only the first can have gaps.
            gaps = self._largest_gaps(first, columns)
            if np.all(gaps <= self.tol * sizes):
                return
            if not np.all(gaps <= _DIVERGED * sizes):
                raise ConvergenceError(
                    f"Alternating between the two sides diverges, after {iteration} rounds. Use "
                    "TwoStepReconciler or MinTReconciler, or diagonal covariances."
                )
        message = (
            f"The two sides still disagreed by {gaps.max():.3g} after max_iter={self.max_iter} "
            "rounds, so the result is summed up from the bottom. Raise max_iter or tol."
        )
        warn(StoppedEarlyWarning(message, kind="stopped_early", override="max_iter"))

    def _largest_gaps(self, side: str, columns: Array) -> Array:
        """Return by how much each of (nodes, any) columns breaks one side's sums, at most."""
        n_columns = columns.shape[1]
        if not n_columns:
            return np.zeros(0)
        grid = self._grid.grid
        if side == "temporal":
            matrix = self._grid.temporal.constraints.dense_matrix
            gaps = along_time(matrix, columns.reshape(grid.n_series, grid.width, n_columns))
        else:
            matrix = self._grid.cross_sectional.constraints.matrix
            gaps = matrix @ columns.reshape(grid.n_series, -1)
        return np.abs(gaps).reshape(-1, n_columns).max(axis=0, initial=0.0)


def _sides_from(first: str) -> tuple[str, ...]:
    """Return the two sides in the order of one round."""
    if first == SIDES[0]:
        return SIDES
    return SIDES[::-1]
