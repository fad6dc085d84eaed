"""The iterative cross-temporal heuristic."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd

from reconcile._messages import require_choice, require_count, warn
from reconcile._typing import CovarianceLike, TableLike
from reconcile._validation import History
from reconcile.exceptions import ConvergenceError
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, along_time
from reconcile.metrics import avg_rel_mse
from reconcile.reconcilers.base._side_by_side import SIDES, SideBySide
from reconcile.reconcilers.guards._stopped_early import StoppedEarlyWarning
from reconcile.reconcilers.solving._gaps import filled

_DIVERGED = 1e4  # A gap of this many times the largest base forecast is growing, not settling.
_ROWS_TO_CHOOSE = 50  # For first="auto". Each row is iterated to its end, in both orders.
# The transposed map has no gaps to measure, so it stops when a round changes little. Such a change
# understates the distance from the limit, so it must be this share of `tol`.
_SHARE_OF_TOL = 1e-2
_LAST_DIGITS = 1e-14  # A smaller relative change is rounding error, whatever `tol` is.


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
        tolerance = max(_SHARE_OF_TOL * self.tol, _LAST_DIGITS)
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
