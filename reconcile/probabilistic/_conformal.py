"""Split-conformal intervals."""

from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._messages import silenced, warn
from reconcile._validation import STD, Batch, History
from reconcile.linalg import Array
from reconcile.probabilistic._held_out import HeldOut, observed, without_limits
from reconcile.probabilistic._wrapper import IntervalWrapper
from reconcile.reconcilers import Reconciler, fit_inner

_GOLDEN = (5**0.5 - 1) / 2


class ConformalReconciler(IntervalWrapper):
    """Intervals that hold at each node, whatever the distribution, if errors are exchangeable.

    Some n rows, spread over the history so that every season is among them, are kept from
    the reconciler. Its absolute errors on them give each node a half-width: the
    ⌈(n + 1) coverage⌉-th smallest. Quantiles are the ends of these symmetric intervals, cut to the
    reconciler's bounds. A row with missing forecasts gets the errors made without those, and `std=`
    scales the errors.

    Parameters
    ----------
    reconciler : reconciler
    calibration_size : float or int
        The share, or the number, of the rows that are kept for calibration.

    Attributes
    ----------
    reconciler_ : the reconciler, fitted on the other rows
    """

    _unlimited: Reconciler | None = None
    _sizes: Array  # Format 1 has these in place of `_held_out`.

    def __init__(self, reconciler: BaseEstimator, *, calibration_size: float = 0.5) -> None:
        self.reconciler = reconciler
        self.calibration_size = calibration_size

    def _n_calibration(self, n_rows: int) -> int:
        size: Any = self.calibration_size
        if not (isinstance(size, Integral) or (isinstance(size, Real) and size < 1)) or size <= 0:
            raise ValueError(f"calibration_size must be a share below 1, or a count; got {size!r}.")
        return int(size if isinstance(size, Integral) else np.ceil(float(size) * n_rows - 1e-9))

    def _calibrate(self, history: History) -> None:
        history = observed(history, "ConformalReconciler")
        n_rows = len(history)
        count = self._n_calibration(n_rows)
        if count >= n_rows:
            raise ValueError(
                f"Calibration takes {count} of the {n_rows} rows, which leaves none to fit "
                "on. Pass more rows, or lower calibration_size."
            )
        # Every second row would miss half of the seasons. The golden ratio fits no period.
        is_kept = np.argsort(np.argsort(np.arange(n_rows) * _GOLDEN % 1)) < count
        seen, unseen = history.rows(~is_kept), history.rows(is_kept)
        model = self.reconciler_ = fit_inner(self.reconciler, seen, self._columns)
        self._unlimited = None
        if (history.X is None or history.y is None) and model.capabilities().bounded:
            # Residuals show nothing of what limits do, so the interval is that without them.
            model = self._unlimited = without_limits(model, seen)
            if model.capabilities().bounded:
                warn(
                    f"Residuals cannot show what the limits of {type(model).__name__} do, so the "
                    "intervals may not cover. Call fit(past_base, past_actuals)."
                )
        self._held_out = HeldOut(model, unseen)

    def _half_widths(self, sizes: Array, coverage: float) -> Array:
        counts = (~np.isnan(sizes)).sum(axis=0)
        ranks = np.ceil((counts + 1) * coverage - 1e-9).astype(int)
        if (short := ranks > counts).any():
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
                    f"{need}{total}; there are {counts.max()}. Pass more rows, raise "
                    "calibration_size or ask for less."
                )
            nodes = self._columns.listed(np.flatnonzero(short))
            warn(f"{need}, so the intervals of {nodes} are infinite.")
        widths = sizes[np.clip(ranks - 1, 0, len(sizes) - 1), np.arange(len(ranks))]
        return np.where(short, np.inf, np.where(ranks > 0, widths, 0.0))

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        point, coverages = self.run(batch), np.abs(2 * probabilities - 1).round(12)
        with silenced():
            centre = point if self._unlimited is None else self._unlimited.run(batch)
        signs, values = np.sign(probabilities - 0.5), np.empty((len(coverages), *point.shape))
        for rows, sizes in self._sorted_sizes(batch):
            sizes[:, np.isnan(point[rows][0])] = 0.0
            widths = {coverage: self._half_widths(sizes, coverage) for coverage in set(coverages)}
            for index, (sign, coverage) in enumerate(zip(signs, coverages, strict=True)):
                reach = np.maximum(sign * (centre[rows] - point[rows]) + widths[coverage], 0.0)
                values[index, rows] = point[rows] + sign * reach
        return values if (box := self._range(batch)) is None else np.clip(values, *box)

    def _sorted_sizes(self, batch: Batch) -> Iterator[tuple[Array | slice, Array]]:
        if self._held_out is None:
            if STD.name in batch.options:
                raise ValueError("This was fitted by version 1.0. Fit it again to use std.")
            yield slice(None), self._sizes.copy()
            return
        for rows, table in self._held_out.tables(batch):
            yield rows, np.sort(np.abs(table.known), axis=0)  # NaN is last.
