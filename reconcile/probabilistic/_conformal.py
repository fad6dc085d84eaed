"""Split-conformal intervals."""

from collections.abc import Iterator
from numbers import Integral, Real

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._messages import warn
from reconcile._steps import STD, Batch, History, without_empty_rows
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import ROUNDING, Array, Mask
from reconcile.probabilistic._held_out import HeldOut, without_limits
from reconcile.probabilistic._wrapper import IntervalWrapper
from reconcile.reconcilers import Reconciler, fit_inner

_GOLDEN = (5**0.5 - 1) / 2
_DIGITS = 12  # Coverages that agree to so many digits differ only by rounding.


class ConformalReconciler(IntervalWrapper):
    """Intervals that hold at each node, whatever the distribution, if errors are exchangeable.

    This is split conformal prediction. Some n rows, spread over the history so that every season
    is among them, are kept from the reconciler. Its absolute errors on them give each node a
    half-width: the ⌈(n + 1) coverage⌉-th smallest. Quantiles are the ends of these symmetric
    intervals, cut to the reconciler's bounds.

    Base forecasts have shape (rows, nodes), as has each end of their intervals. A row with missing
    forecasts gets the errors made without those, and `std=` scales the errors. There are no draws.

    Parameters
    ----------
    reconciler : reconciler
        The method that gives the point forecasts, such as a `MinTReconciler`.
    calibration_size : float or int
        The share, or the number, of the rows that are kept from the reconciler to size the
        intervals. A coverage of c needs at least c / (1 − c) such rows: 9 for a coverage of 0.9.

    Attributes
    ----------
    reconciler_ : reconciler
        A copy of `reconciler`, fitted on the other rows.

    Examples
    --------
    >>> from reconcile import BottomUpReconciler, CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> residuals = [[3, 1, 2], [-3, -1, -2]] * 10
    >>> conformal = ConformalReconciler(BottomUpReconciler(total)).fit(residuals)
    >>> conformal.predict_interval([31, 10, 20], coverage=0.9)
    (array([27.,  9., 18.]), array([33., 11., 22.]))
    """

    _unlimited: Reconciler | None = None  # The reconciler without limits, if the errors are its.
    _sizes: Array | None = None  # Format 1 has sorted absolute errors in place of `_held_out`.

    def __init__(self, reconciler: BaseEstimator, *, calibration_size: float = 0.5) -> None:
        self.reconciler = reconciler
        self.calibration_size = calibration_size

    def _calibrate(self, history: History) -> None:
        self._required_residuals(history)
        history = without_empty_rows(history)
        is_kept = _calibration_rows(len(history), self.calibration_size)
        seen = history.rows(~is_kept)
        self.reconciler_ = fit_inner(self.reconciler, seen, self._columns)

        measured = self.reconciler_
        self._unlimited = None
        has_only_residuals = history.X is None or history.y is None
        if has_only_residuals and measured.capabilities().bounded:
            # Residuals show nothing of what limits do, so the interval is that without them.
            measured = without_limits(measured, seen)
            self._unlimited = measured
        self._held_out = HeldOut(measured, history.rows(is_kept))

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        point = self.driver.run(batch)
        centre = point
        if self._unlimited is not None:
            centre = self._unlimited.driver.run(batch)
        # Rounded, so that the two ends of an interval share their half-widths.
        coverages = np.abs(2 * probabilities - 1).round(_DIGITS)
        signs = np.sign(probabilities - 0.5)

        values = np.empty((len(probabilities), *point.shape))
        for rows, sizes in self._sorted_sizes(batch):
            sizes[:, np.isnan(point[rows][0])] = 0.0  # With no forecast, no errors are lacking.
            widths = {coverage: self._half_widths(sizes, coverage) for coverage in set(coverages)}
            for index, (sign, coverage) in enumerate(zip(signs, coverages, strict=True)):
                # An end lies around the centre, but never on the wrong side of the forecast.
                reach = np.maximum(sign * (centre[rows] - point[rows]) + widths[coverage], 0.0)
                values[index, rows] = point[rows] + sign * reach
        box = self._range(batch)
        if box is None:
            return values
        return np.clip(values, box.lower, box.upper, out=values)

    def _sorted_sizes(self, batch: Batch) -> Iterator[tuple[Array | slice, Array]]:
        """Yield rows that share their errors, and those errors' sizes, sorted within each node."""
        if self._held_out is None:
            if STD.name in batch.options:
                raise ValueError("This was fitted by version 1.0. Fit it again to use std.")
            assert self._sizes is not None
            yield slice(None), self._sizes.copy()
            return
        for rows, table in self._held_out.tables(batch):
            yield rows, np.sort(np.abs(table.known), axis=0)  # NaN is last.

    def _half_widths(self, sizes: Array, coverage: float) -> Array:
        """Return each node's ⌈(n + 1) coverage⌉-th smallest of its n `sizes`, or infinity."""
        counts = (~np.isnan(sizes)).sum(axis=0)
        ranks = np.ceil((counts + 1) * coverage - ROUNDING).astype(int)
        is_short = ranks > counts
        if is_short.any():
            self._report_too_few_rows(is_short, counts.max(), coverage)
        widths = sizes[np.clip(ranks - 1, 0, len(sizes) - 1), np.arange(len(ranks))]
        widths[ranks <= 0] = 0.0
        widths[is_short] = np.inf
        return widths

    def _report_too_few_rows(self, is_short: Array, most_rows: int, coverage: float) -> None:
        """Warn of the nodes that have too few errors for a coverage, or raise if all have."""
        n_needed = int(np.ceil(coverage / (1 - coverage) - ROUNDING))
        need = f"A coverage of {coverage:.4g} needs {n_needed} calibration rows"
        if not is_short.all():
            nodes = np.flatnonzero(is_short)
            message = f"{need}, so the intervals of {self._columns.listed(nodes)} are infinite."
            subject = self._columns.subject(nodes)
            warn(UnreliableWarning(message, kind="infinite_intervals", subject=subject))
            return
        share = self.calibration_size
        if share < 1:
            need += f", which takes {int((n_needed - 1) / share + ROUNDING) + 1} rows in fit"
        raise ValueError(
            f"{need}; there are {most_rows}. Pass more rows, raise calibration_size or ask for "
            "less."
        )


def _calibration_rows(n_rows: int, calibration_size: float) -> Mask:
    """Mark the rows that are kept from the reconciler."""
    count = _calibration_count(n_rows, calibration_size)
    if count >= n_rows:
        raise ValueError(
            f"Calibration takes {count} of the {n_rows} rows, which leaves none to fit "
            "on. Pass more rows, or lower calibration_size."
        )
    # Every second row would miss half of the seasons. The golden ratio fits no period.
    order = np.argsort(np.arange(n_rows) * _GOLDEN % 1)
    is_kept = np.zeros(n_rows, dtype=bool)
    is_kept[order[:count]] = True
    return is_kept


def _calibration_count(n_rows: int, size: object) -> int:
    """Return the number of rows that a `calibration_size` stands for."""
    if isinstance(size, Integral) and int(size) > 0:
        return int(size)
    if isinstance(size, Real) and 0 < float(size) < 1:
        return int(np.ceil(float(size) * n_rows - ROUNDING))
    raise ValueError(f"calibration_size must be a share below 1, or a count; got {size!r}.")
