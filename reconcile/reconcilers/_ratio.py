"""Reconciliation of two measures together with their ratio."""

from typing import Self

import numpy as np

from reconcile._frames import read_table
from reconcile._messages import listed, require_choice, warn
from reconcile._steps import Batch, Capabilities, History, read_history, require_hierarchy
from reconcile._typing import CovarianceLike, TableLike
from reconcile.covariance import CovarianceSlots, fit_side, make_covariance
from reconcile.exceptions import FallbackWarning
from reconcile.hierarchy import Hierarchy, unconstrained
from reconcile.linalg import Array, Mask, has_gaps
from reconcile.reconcilers._bounds import BOUNDS, FIXED
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._ratio_problem import (
    MeasureColumns,
    RatioProblem,
)
from reconcile.reconcilers._reconciler import Reconciler, ReconcilerDriver


class RatioReconciler(CovarianceSlots, Reconciler):
    """Makes numerators and denominators add up, and each ratio equal their quotient.

    It finds the y = (a, d, r) nearest to the base forecasts ŷ, by (y − ŷ)' W⁻¹ (y − ŷ), in which a
    and d add up and r d = a at every node. So the forecast of a rate or a price has a say in both
    of its measures. The problem is not convex: the answer is the minimum that is reached from a and
    d reconciled apart.

    For a hierarchy of n nodes, residuals and forecasts have shape (rows, 3 n): the numerators, the
    denominators and then the ratios, each in node order. A frame may have its nodes in any order if
    its labels hold their names, as "cost_A" or ("cost", "A") do. Later frames are matched by the
    labels of the one given to `fit`.

    A NaN forecast is filled from the others. The forecast of a ratio is ignored if its denominator
    is forecast as zero. A ratio is NaN where its reconciled denominator is zero. `transform` takes
    `fixed` and `bounds`, as `MinTReconciler.transform` does. A ratio is the plain quotient, so
    divide one in per cent by 100.

    Source: Girolimetto, Panagiotelis, Di Fonzo and Li, *Forecast reconciliation with non-linear
    constraints*.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up within one measure. Without a hierarchy, the table is a single series with
        three columns: its numerator, its denominator and its ratio.
    covariance : str, estimator or matrix, default "shr"
        As in `MinTReconciler`, for all 3 n columns. One without units, such as "ols" or "struc",
        cannot weigh one measure against another, and is refused. One that pools periods, such as
        "wlsv", does not suit periods whose sizes differ by many powers of ten.
    nonnegative : bool, default False
        Keep the numerators and the denominators at zero or above.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy of all 3 n columns, whose names and levels are like "ratio: total".
    covariance_estimator_ : CovarianceEstimator
        The fitted estimator of W.

    Examples
    --------
    The unemployed, the labour force and the rate, with the variance of each one's errors:

    >>> fitted = RatioReconciler(covariance=[25, 400, 4e-6]).fit()
    >>> fitted.transform([60, 1000, 0.05]).round(4).tolist()
    [51.6893, 1006.8266, 0.0513]
    """

    _limits: Limits

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        covariance: CovarianceLike = "shr",
        *,
        nonnegative: bool = False,
    ) -> None:
        self.hierarchy = hierarchy
        self.covariance = covariance
        self.nonnegative = nonnegative

    def fit(self, X: TableLike | None = None, y: TableLike | None = None) -> Self:
        """Learn from residuals X, or from past base forecasts X and actuals y.

        Both have shape (rows, 3 n). A covariance that you supply needs neither.
        """
        columns = MeasureColumns(self._hierarchy_for(X))
        return self._fit(read_history(columns, X, y), columns)

    def capabilities(self) -> Capabilities:
        exempt = {}
        if make_covariance(self.covariance).pools_slots:
            exempt["handles_unequal_sizes"] = (
                "Periods of very unequal size cannot share a variance in a quotient."
            )
        return Capabilities(
            bounded=bool(self.nonnegative), fills_gaps=True, options=[BOUNDS, FIXED], exempt=exempt
        )

    def learn(self, history: History) -> None:
        columns = self._columns
        if not isinstance(columns, MeasureColumns):
            raise TypeError(
                "A RatioReconciler needs three measures of each node, so it cannot stand inside a "
                "reconciler of one. Use it alone, in a pipeline, or in a TableReconciler with "
                "ratios=. A ReconciledForecaster has no forecasts of the ratio for it to use."
            )
        require_choice("nonnegative", self.nonnegative, (False, True))
        self._limits = Limits(columns, self.nonnegative)
        estimator = make_covariance(self.covariance)
        if not estimator.has_units:
            raise ValueError(
                f"covariance={self.covariance!r} has no units, so the result would depend on those "
                "of the measures. Use 'shr' or 'wls', or give the variances as numbers."
            )
        self._unweighted = np.zeros(0, dtype=np.intp)
        if estimator.needs_residuals:
            residuals = history.required_residuals(type(self).__name__)
            self._unweighted = _ratios_without_errors(residuals, columns)
            if len(self._unweighted):
                residuals = residuals.copy()
                residuals[:, self._unweighted] = 0.0  # So that they borrow no variance.
            self.covariance_estimator_ = fit_side(
                estimator, History(residuals), columns.with_slots()
            )
        else:
            self.covariance_estimator_ = fit_side(estimator, history, columns)
        self._problem = RatioProblem(columns, self.covariance_estimator_.operator_)

    def reconcile(self, batch: Batch) -> Array:
        return self._problem.reconcile(self._with_a_say(batch), self._limits)

    def _with_a_say(self, batch: Batch) -> Batch:
        """Blank the forecasts of the ratios that had no residuals."""
        if not len(self._unweighted):
            return batch
        values = batch.values.copy()
        values[:, self._unweighted] = np.nan
        return batch.holding(values)

    def reconcile_residuals(self, batch: Batch) -> Array:
        raise ValueError(
            "A ratio is no sum, so its reconciled residuals do not follow from the base residuals. "
            "Use forecasts and actuals instead."
        )

    @property
    def driver(self) -> "RatioDriver":
        return RatioDriver(self)

    def _hierarchy_for(self, X: TableLike | None) -> Hierarchy:
        if self.hierarchy is None:
            n_columns = 3
            if X is not None:
                n_columns = read_table(X, "residuals").values.shape[1]
            elif np.shape(self.covariance):
                n_columns = np.shape(self.covariance)[-1]
            if n_columns == 3:
                return unconstrained(1)
        return require_hierarchy(self.hierarchy, type(self).__name__)

    def _warn_of_gaps(self, values: Array) -> None:
        """A ratio is NaN because of its measures, so only those are named."""
        super()._warn_of_gaps(values[..., : 2 * values.shape[-1] // 3])


class RatioDriver(ReconcilerDriver):
    """Leaves wild moves to `RatioProblem`: the usual check compares columns of unlike units."""

    step: RatioReconciler

    def warn_of_wild_rows(self, batch: Batch, result: Array) -> None:
        if not self.step._limits.has_box(batch):  # A limit may ask for any move.
            self.step._problem.warn_of_wild_moves(self.step._with_a_say(batch), result)


def _ratios_without_errors(residuals: Array, columns: MeasureColumns) -> Array:
    """Return the columns of the ratios that get no say, and warn of a whole level of them.

    A node without residuals borrows a variance from its level. A whole level could borrow only from
    another measure, in the wrong units. Ratios can do without a say, but the others cannot.
    """
    if not has_gaps(residuals):
        return np.zeros(0, dtype=np.intp)
    is_missing: Mask = np.isnan(residuals).all(axis=0)
    can_lend = np.nansum(np.abs(residuals), axis=0) > 0

    # A denominator that has always been zero has never had a ratio, which is no news.
    n_nodes = columns.series.n_nodes
    is_dormant = (~can_lend & ~is_missing)[n_nodes : 2 * n_nodes]
    never_defined = 2 * n_nodes + np.flatnonzero(is_dormant & is_missing[2 * n_nodes :])
    is_missing[never_defined] = False
    unweighted = [never_defined]
    empty_levels = []
    for level, nodes in columns.hierarchy.labels.levels.items():
        if can_lend[nodes].any() or not is_missing[nodes].any():
            continue
        if nodes[0] < 2 * n_nodes:
            raise ValueError(
                f"There are no residuals for the level {level!r}, so nothing says how far to trust "
                "its forecasts. Pass some, or give the variances as covariance=."
            )
        empty_levels.append(level)
        unweighted.append(nodes[is_missing[nodes]])
    if empty_levels:
        message = (
            f"There are no residuals for {listed(empty_levels)}, so those forecasts have no say: "
            "each is the quotient of its reconciled measures."
        )
        warn(FallbackWarning(message, kind="ratios_without_errors", subject=empty_levels))
    return np.concatenate(unweighted)
