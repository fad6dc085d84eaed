"""Split-conformal intervals."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._messages import silenced, warn
from reconcile._validation import Batch, History
from reconcile.linalg import Array
from reconcile.probabilistic._wrapper import IntervalWrapper
from reconcile.reconcilers import fit_inner


class ConformalReconciler(IntervalWrapper):
    """Intervals that hold at each node, whatever the distribution, if errors are exchangeable.

    Some n rows, spread evenly over the history so that every season is among them, are kept from
    the reconciler. Its absolute errors on them give each node a half-width: the
    ⌈(n + 1) coverage⌉-th smallest. Quantiles are the ends of these symmetric intervals, cut to the
    reconciler's bounds.

    Parameters
    ----------
    reconciler : reconciler
    calibration_size : float or int
        The share, or the number, of the rows that are kept for calibration.

    Attributes
    ----------
    reconciler_ : the reconciler, fitted on the other rows
    """

    def __init__(self, reconciler: BaseEstimator, *, calibration_size: float = 0.5) -> None:
        self.reconciler = reconciler
        self.calibration_size = calibration_size

    def _n_calibration(self, n_rows: int) -> int:
        size: Any = self.calibration_size
        if not (isinstance(size, Integral) or (isinstance(size, Real) and size < 1)) or size <= 0:
            raise ValueError(f"calibration_size must be a share below 1, or a count; got {size!r}.")
        return int(size if isinstance(size, Integral) else np.ceil(float(size) * n_rows - 1e-9))

    def _calibrate(self, history: History) -> None:
        n_rows = len(history.required_residuals("ConformalReconciler"))
        count = self._n_calibration(n_rows)
        if count >= n_rows:
            raise ValueError(
                f"Calibration takes {count} of the {n_rows} rows, which leaves none to fit "
                "on. Pass more rows, or lower calibration_size."
            )
        is_kept = np.diff(np.arange(n_rows + 1) * count // n_rows) > 0
        self.reconciler_ = fit_inner(self.reconciler, history.rows(~is_kept), self._columns)
        unseen = history.rows(is_kept)
        if unseen.X is not None and unseen.y is not None:
            with silenced():
                errors = unseen.y - self.reconciler_.run(Batch.of(unseen.X))
        else:
            errors = self.reconciler_.run_residuals(Batch.of(unseen.required_residuals("")))
        self._sizes = np.sort(np.abs(errors), axis=0)  # NaN is last.
        self._counts = (~np.isnan(errors)).sum(axis=0)

    def _half_widths(self, coverage: float) -> Array:
        ranks = np.ceil((self._counts + 1) * coverage - 1e-9).astype(int)
        if (short := ranks > self._counts).any():
            needed = int(np.ceil(coverage / (1 - coverage) - 1e-9))
            need = f"A coverage of {coverage:.4g} needs {needed} calibration rows"
            if short.all():
                size = self.calibration_size
                total = (
                    f", which takes {int((needed - 1) / size + 1e-9) + 1} rows in fit"
                    if size < 1
                    else ""
                )
                raise ValueError(
                    f"{need}{total}; there are {self._counts.max()}. Pass more rows, raise "
                    "calibration_size or ask for less."
                )
            nodes = self._columns.listed(np.flatnonzero(short))
            warn(f"{need}, so the intervals of {nodes} are infinite.")
        widths = self._sizes[np.clip(ranks - 1, 0, len(self._sizes) - 1), np.arange(len(ranks))]
        return np.where(short, np.inf, np.where(ranks > 0, widths, 0.0))

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        coverages = np.abs(2 * probabilities - 1).round(12)
        widths = {coverage: self._half_widths(coverage) for coverage in set(coverages)}
        offsets = np.sign(probabilities - 0.5)[:, None] * [
            widths[coverage] for coverage in coverages
        ]
        values, limits = self.run(batch) + offsets[:, None], self.final_limits()
        if None in limits:
            return values
        lower, upper = zip(*(one.range(batch) for one in limits if one), strict=True)
        return np.clip(values, np.min(lower, axis=0), np.max(upper, axis=0))
