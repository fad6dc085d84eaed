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

_DIVERGED = 1e4  # Times the largest base forecast.
_ROWS_TO_CHOOSE = 50


class IterativeReconciler(SideBySide):
    """Reconciles along time and across series in turn, until both hold.

    Source: Di Fonzo and Girolimetto. On rare inputs this diverges, which raises
    `ConvergenceError`.

    Parameters
    ----------
    hierarchy : Hierarchy
    temporal, cross_sectional : str, estimator or matrix
        The covariance of each series over time, and of each order across series.
    first : {"temporal", "cross_sectional", "auto"}
        "auto" takes the order that leaves the smaller errors on the latest rows of residuals.
    tol : float
        Stop when no gap in a row exceeds `tol` times its largest base forecast.
    max_iter : int
        After this many rounds, warn and sum up from the bottom.
    nonnegative : {False, True, "clip", "kann"}
        True moves the result to the nearest non-negative one, given the temporal variances.

    Attributes
    ----------
    first_ : str
        The side that goes first.
    temporal_estimator_, cross_sectional_estimator_ : CovarianceEstimator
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
        base = rows[~np.isnan(rows).any(axis=1)].T.copy()
        steps = [(0, "base", base), *self._steps(base, self.first_)]
        return pd.DataFrame(
            {"iteration": iteration, "after": after}
            | {side: self._gaps(side, values).max(initial=0.0) for side in SIDES}
            for iteration, after, values in steps
        )

    def learn(self, history: History) -> None:
        require_choice("first", self.first, (*SIDES, "auto"))
        require_count("max_iter", self.max_iter)
        if not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be a non-negative number; got {self.tol!r}.")
        super().learn(history)
        self.first_: str = "temporal" if self.first == "auto" else self.first
        if self.first == "auto" and history.residuals is not None:
            latest = np.nan_to_num(history.residuals[-_ROWS_TO_CHOOSE:])
            if latest.any():
                self.first_ = min(SIDES, key=lambda first: self._error(latest, first))

    def _error(self, residuals: Array, first: str) -> float:
        try:
            left = self._limit(residuals.T.copy(), first).T
        except ConvergenceError:
            return np.inf
        return avg_rel_mse(np.zeros(left.shape), left, residuals)

    def apply_map(self, columns: Array) -> Array:
        return self._limit(columns, self.first_)

    def apply_transposed(self, columns: Array) -> Array:
        columns = self._grid.constraints.onto_bottom(columns)
        for _ in range(self.max_iter):
            previous = columns
            for side in SIDES[::-1] if self.first_ == SIDES[0] else SIDES:
                columns = self._along(side, columns, transposed=True)
            if (
                np.abs(columns - previous).max()
                <= max(1e-2 * self.tol, 1e-14) * np.abs(columns).max()
            ):
                break
        return columns

    def _limit(self, columns: Array, first: str) -> Array:
        for _, _, values in self._steps(columns, first):  # noqa: B007
            pass
        return self._grid.constraints.sum_up(values)

    def _steps(self, columns: Array, first: str) -> Iterator[tuple[int, str, Array]]:
        size = np.abs(columns).max(axis=0, initial=0.0)
        for iteration in range(1, self.max_iter + 1):
            for side in SIDES if first == SIDES[0] else SIDES[::-1]:
                columns = self._along(side, columns)
                yield iteration, side, columns
            gaps = self._gaps(first, columns)
            if np.all(gaps <= self.tol * size):
                return
            if not np.all(gaps <= _DIVERGED * size):
                raise ConvergenceError(
                    f"Alternating between the two sides diverges, after {iteration} rounds. Use "
                    "TwoStepReconciler or MinTReconciler, or diagonal covariances."
                )
        warn(
            StoppedEarlyWarning(
                f"The two sides still disagreed by {gaps.max():.3g} after max_iter={self.max_iter} "
                "rounds, so the result is summed up from the bottom. Raise max_iter or tol.",
                kind="stopped_early",
            )
        )

    def _gaps(self, side: str, columns: Array) -> Array:
        """Return each column's largest violation on one side."""
        count, shape = columns.shape[1], (self._grid.grid.n_series, self._grid.grid.width)
        if not count:
            return np.zeros(0)
        if side == "temporal":
            matrix = self._grid.temporal.constraints.dense_matrix
            gaps = along_time(matrix, columns.reshape(*shape, count))
        else:
            gaps = self._grid.cross_sectional.constraints.matrix @ columns.reshape(shape[0], -1)
        return np.abs(gaps).reshape(-1, count).max(axis=0, initial=0.0)
