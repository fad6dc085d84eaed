"""Warns where `shr` does well worse than its own diagonal, on rows that it has not seen.

Its correlations are a regression on the gaps, with a coefficient for each sum. That is at its worst
when the rows are about as many as the sums.

The check needs no second fit. W is a diagonal plus F F', where F has a column f for each row e of
residuals. Without that column, the row's reconciled error would be M e / (1 − f' Q f), as for the
leave-one-out residuals of any regression. The variances and λ stay those of all rows.
"""

import math

import numpy as np

from reconcile._messages import counted, is_silenced, warn
from reconcile.covariance import CovarianceEstimator, ShrinkageCovariance, without_empty_rows
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import (
    Array,
    DiagonalMatrix,
    LowRankMatrix,
    Solver,
    has_gaps,
    reciprocal,
    row_squares,
)

_NEAR = 10  # Only a fit whose rows and sums are within this factor pays for the check.
_ROWS_SEARCHED = 128  # Evenly spread. Those without gaps are held out.
_FEWEST_ROWS = 8
_MOST_ROWS = 64
_ENOUGH_VALUES = 25_000  # Many nodes make up for few rows.
_MOST_MISSING = 0.01  # The share of a held-out row that may be gaps, which count as zero.
_LEAST_LEVERAGE = 0.1  # With less, a row has too little say in its own result to be fitted.
_SAME = 1.05  # Variances within this factor give about the same errors.
_ROUNDING = 1e-16  # Of a sum of squares.

_WELL_BEHIND = 1.2  # The ratio of squared errors, by its geometric mean over nodes.
_STANDARD_ERRORS = 3.0  # Between rows. It must also be so many above 1.


def warn_if_overfitted(estimator: CovarianceEstimator, solver: Solver, residuals: Array) -> None:
    """Check a fit to (rows, nodes) residuals, if its estimator is plain `shr`."""
    if (
        is_silenced()
        or not _is_plain_shr(estimator)
        or isinstance(solver.covariance, DiagonalMatrix)
    ):
        return
    assert isinstance(estimator, ShrinkageCovariance)
    residuals = without_empty_rows(residuals)
    n_sums = len(solver.constraints.upper)
    if not n_sums / _NEAR < len(residuals) < n_sums * _NEAR:
        return
    errors = _errors_to_hold_out(residuals)
    if errors.shape[1] < _FEWEST_ROWS:
        return
    distances = solver.projection.gap_distances(errors)
    if distances is None:
        return
    shrinkage = float(estimator.shrinkage_)
    leverages = (1 - shrinkage) / len(residuals) * distances
    if leverages.mean() < _LEAST_LEVERAGE or leverages.max() >= 1:
        return

    with_correlations = solver.projection.apply(errors) / (1 - leverages)
    without = _by_diagonal(solver, shrinkage, errors)
    ratio, standard_error = _error_ratio(with_correlations, without, errors)
    if ratio < _WELL_BEHIND or math.log(ratio) < _STANDARD_ERRORS * standard_error:
        return
    message = (
        f"On held-out rows, 'shr' leaves {ratio - 1:.0%} more squared error than its own diagonal. "
        f"It learns how {counted(n_sums, 'sum')} go together from only {len(residuals):,} rows, "
        "and fits their noise. Use 'wls', ShrinkageCovariance('cv') or AutoReconciler."
    )
    facts = {"ratio": ratio, "n_rows": len(residuals), "n_sums": n_sums}
    warn(UnreliableWarning(message, kind="overfitted_shr", override="covariance", **facts))


def _is_plain_shr(estimator: CovarianceEstimator) -> bool:
    if type(estimator) is not ShrinkageCovariance:
        return False
    is_whole = estimator.blocks is None and estimator.half_life is None
    return is_whole and estimator.shrinkage == "auto" and estimator.assume_centered


def _by_diagonal(solver: Solver, shrinkage: float, errors: Array) -> Array:
    """Reconcile (nodes, rows) errors with the diagonal of W alone."""
    covariance = solver.covariance
    variances = covariance.diagonal()
    # Without gaps, the part of W beside its factor is λ times the diagonal, which projects alike.
    if isinstance(covariance, LowRankMatrix):
        is_multiple = np.all(covariance.variances <= _SAME * shrinkage * variances)
        if (
            is_multiple
            and (reconciled := solver.projection.apply_without_factor(errors)) is not None
        ):
            return reconciled
    return Solver(solver.constraints, DiagonalMatrix(variances)).projection.apply(errors)


def _errors_to_hold_out(residuals: Array) -> Array:
    """Return a few rows that have next to no gaps, as (nodes, rows)."""
    n_rows, n_nodes = residuals.shape
    n_wanted = int(np.clip(_ENOUGH_VALUES // n_nodes, _FEWEST_ROWS, _MOST_ROWS))
    sample = residuals[_spread(np.arange(n_rows), n_wanted)]
    if has_gaps(sample):
        searched = _spread(np.arange(n_rows), _ROWS_SEARCHED)
        usable = [row for row in searched if np.isnan(residuals[row]).mean() <= _MOST_MISSING]
        sample = np.nan_to_num(residuals[_spread(np.array(usable, dtype=np.intp), n_wanted)])
    return np.ascontiguousarray(sample.T)


def _spread(rows: Array, count: int) -> Array:
    """Return up to `count` of the rows, evenly spread."""
    if len(rows) <= count:
        return rows
    return rows[np.linspace(0, len(rows) - 1, count).round().astype(np.intp)]


def _error_ratio(errors: Array, reference: Array, base: Array) -> tuple[float, float]:
    """Compare two (nodes, rows) tables of errors. Return the ratio, and its log's standard error.

    The ratio is the geometric mean over nodes of that of the squared errors. It leaves out nodes
    that only keep rounding error of their `base` errors, since series with no variance decide them.
    """
    squares = row_squares(errors)
    reference_squares = row_squares(reference)
    rounding = _ROUNDING * row_squares(base)
    counts = (rounding > 0) & (squares > rounding) & (reference_squares > rounding)
    if not counts.any():
        return 1.0, np.inf
    log_ratio = np.mean(np.log(squares[counts] / reference_squares[counts]))
    # How far each row pulls that mean.
    pulls = (counts * reciprocal(squares)) @ errors**2
    pulls -= (counts * reciprocal(reference_squares)) @ reference**2
    return math.exp(log_ratio), float(np.linalg.norm(pulls) / counts.sum())
