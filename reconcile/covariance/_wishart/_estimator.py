"""The estimator."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from reconcile._messages import require_choice, require_count, warn, with_progress
from reconcile._migration import Stored
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._moments import borrowed, node_errors
from reconcile.covariance._shrinkage import shrunk_blocks
from reconcile.covariance._wishart._inference import is_nested, joint_gain, parameter_records
from reconcile.covariance._wishart._layout import Layout, make_layout
from reconcile.covariance._wishart._reduction import reduced
from reconcile.covariance._wishart._series import SeriesFit, fit_orders
from reconcile.exceptions import ConvergenceError
from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy
from reconcile.linalg import (
    Array,
    BlockDiagonalMatrix,
    SingularError,
    StructuredMatrix,
    is_definite,
)


class LikelihoodRatio(NamedTuple):
    """The outcome of a likelihood-ratio test."""

    statistic: float
    df: int
    p_value: float


class WishartCovariance(Stored, CovarianceEstimator):
    """`wishart`: a parametric temporal covariance, by maximum likelihood. Series are independent.

    Each order's errors are B times the innovations of the finer orders, plus an innovation whose
    precision is U U', with U upper triangular. Source: Møller, Nystrup and Madsen.

    Parameters
    ----------
    within_band : int, optional
        How many off-diagonals of U are free; by default all.
    cross_reach : int, None or "tied"
        An integer frees B for the finer slots that overlap in time, and so many more on each
        side. None frees all of B. "tied" has one value for each pair of orders.
    reduce : bool
        Set parameters to zero, or equal to each other, where tests allow.
    cross_order : bool
        If False, B is zero: orders are independent.
    block_weight, diagonal_weight : float
        Shrink the second moments towards their blocks by order, and towards their diagonal.
    significance : float
        The level of the tests in the reduction.
    bonferroni : bool
        Divide that level by the number of parameters, which reduces further.
    assume_centered : bool
        If False, subtract each column's mean and divide by N − 1.
    n_jobs : int, optional
        How many series to fit at once.

    Attributes
    ----------
    log_likelihood_ : float
        −N/2 (tr Σ⁻¹V + log det Σ), for the shrunk second moments V, summed over series.
    n_parameters_ : int
    aic_, bic_ : float

    Examples
    --------
    >>> from reconcile import TemporalHierarchy
    >>> residuals = np.random.default_rng(0).normal(size=(30, 7))
    >>> WishartCovariance().fit(residuals, hierarchy=TemporalHierarchy(4)).n_parameters_
    26
    """

    needs_cycles = True

    def __init__(
        self,
        within_band: int | None = None,
        cross_reach: int | str | None = 1,
        reduce: bool = False,
        *,
        cross_order: bool = True,
        block_weight: float = 0.1,
        diagonal_weight: float = 0.01,
        significance: float = 0.05,
        bonferroni: bool = False,
        assume_centered: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        self.within_band = within_band
        self.cross_reach = cross_reach
        self.reduce = reduce
        self.cross_order = cross_order
        self.block_weight = block_weight
        self.diagonal_weight = diagonal_weight
        self.significance = significance
        self.bonferroni = bonferroni
        self.assume_centered = assume_centered
        self.n_jobs = n_jobs

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        self._check(hierarchy)
        centre, count, width = (
            not self.assume_centered,
            hierarchy.grid.n_series,
            hierarchy.grid.width,
        )
        errors, moments = node_errors(residuals, centre)
        self._hierarchy, self._n_rows = hierarchy, max(len(residuals) - centre, 1)
        variances = borrowed(moments.variances, hierarchy)
        blocks = shrunk_blocks(
            errors.reshape(count, width, -1), variances, np.zeros(count), self._n_rows
        )
        order = np.array(list(hierarchy.grid.order_slots))[hierarchy.grid.order_of_slot()]
        start = order * (np.arange(width) - np.searchsorted(-order, -order))
        # Workers get the settings alone, not the hierarchy or an earlier fit.
        task = delayed(type(self)(**self.get_params())._fit_series)  # noqa: SLF001
        run = Parallel(self.n_jobs if count > 1 else 1, return_as="generator")
        fits = run(task(block, order, start, self._n_rows) for block in blocks)
        self._fits: dict[int, SeriesFit] = {}
        self._unshrunk: dict[int, Array] | None = (
            {} if self.block_weight or self.diagonal_weight else None
        )
        for series, fit in enumerate(with_progress(fits, count, "Fitting series")):
            if isinstance(fit, SingularError):
                raise self._singular(series, len(residuals))
            if fit is not None:
                self._fits[series] = fit
                if self._unshrunk is not None:
                    self._unshrunk[series] = (
                        blocks[series][np.ix_(fit.nodes, fit.nodes)] / fit.unit**2
                    )
                blocks[series][np.ix_(fit.nodes, fit.nodes)] = fit.covariance()
        self.log_likelihood_ = -self._n_rows * sum(fit.loss() for fit in self._fits.values())
        self.n_parameters_ = sum(len(part) for fit in self._fits.values() for part in fit.values)
        self.aic_ = 2 * self.n_parameters_ - 2 * self.log_likelihood_
        self.bic_ = np.log(self._n_rows) * self.n_parameters_ - 2 * self.log_likelihood_
        return BlockDiagonalMatrix(blocks)

    def summary(self) -> pd.DataFrame:
        """Return each parameter's `estimate`, `std_error`, `z` and `p_value` against zero.

        The diagonal of U cannot be zero, so it has no test. Shrinkage biases estimates, so these
        are of the same model on the unshrunk moments. Reduction makes the p-values approximate.
        """
        check_is_fitted(self, "operator_")
        grid = self._hierarchy
        slots, series = grid.names, None
        if isinstance(grid, CrossTemporalHierarchy):
            slots, series = grid.temporal.names, grid.cross_sectional.names
        records = [
            ({"series": series[index]} if series else {}) | record
            for index, fit in self._tested_fits().items()
            for record in parameter_records(fit, slots, self._n_rows)
        ]
        own = ["parameter", "kind", "estimate", "std_error"]
        table = pd.DataFrame(records, columns=["series", *own] if series else own)
        z = (
            (table["estimate"] / table["std_error"])
            .where(table["kind"] != "diagonal")
            .astype(float)
        )
        return table.assign(z=z, p_value=2 * ndtr(-z.abs()))

    def likelihood_ratio_test(self, other: "WishartCovariance") -> LikelihoodRatio:
        """Test the smaller of two nested fits to the same residuals against the larger.

        A small `p_value` rejects the smaller one. It uses the unshrunk moments.
        """
        for model in (self, other):
            check_is_fitted(model, "operator_")
        df = other.n_parameters_ - self.n_parameters_
        if df < 0:
            return other.likelihood_ratio_test(self)
        n_rows, fits = other._n_rows, other._tested_fits()  # noqa: SLF001  It is of this class too.
        pairs = list(zip(self._tested_fits().values(), fits.values(), strict=False))
        same = (self._n_rows, list(self._fits)) == (n_rows, list(fits))
        if not same or not all(
            a.unit == b.unit and np.array_equal(a.moments, b.moments) for a, b in pairs
        ):
            raise ValueError("Both models must be fitted on the same residuals.")
        if not df or not all(is_nested(*pair) for pair in pairs):
            raise ValueError("Neither model is a special case of the other. Compare aic_ instead.")
        gain = sum(a.loss() - joint_gain(a) - b.loss() + joint_gain(b) for a, b in pairs)
        statistic = max(2 * self._n_rows * gain, 0.0)
        return LikelihoodRatio(statistic, df, float(chdtrc(df, statistic)))

    def _tested_fits(self) -> dict[int, SeriesFit]:
        """Return the fits that the likelihood's own standard errors and tests hold for."""
        if self._unshrunk is None:
            return self._fits
        try:
            refits = {
                at: fit_orders(self._fits[at].layouts, own)[1] for at, own in self._unshrunk.items()
            }
        except (SingularError, ConvergenceError):
            warn(
                "The likelihood has no maximum without shrinkage, so these estimates are biased "
                "and their tests are not calibrated. Pass more cycles, or free fewer parameters."
            )
            return self._fits
        return {
            at: fit._replace(moments=self._unshrunk[at], values=refits[at])
            for at, fit in self._fits.items()
        }

    def _check(self, hierarchy: Hierarchy) -> None:
        if len(hierarchy.grid.order_slots) < 2:
            raise ValueError(
                "'wishart' needs two or more temporal orders: pass a temporal or cross-temporal "
                "hierarchy. Across series, use 'shr'."
            )
        if self.within_band is not None:
            require_count("within_band", self.within_band, 0)
        if isinstance(self.cross_reach, str):
            require_choice("A cross_reach that is not a number", self.cross_reach, ("tied",))
        elif self.cross_reach is not None:
            require_count("cross_reach", self.cross_reach, 0)
        weights: Any = (self.block_weight, self.diagonal_weight)
        if not (
            all(isinstance(w, Real) for w in weights) and min(weights) >= 0 and sum(weights) <= 1
        ):
            raise ValueError(
                "block_weight and diagonal_weight must be non-negative, with a sum of at most 1; "
                f"got {weights}."
            )
        if not (isinstance(self.significance, Real) and 0 < float(self.significance) < 1):
            raise ValueError(f"significance must be between 0 and 1; got {self.significance!r}.")

    def _singular(self, series: int, n_rows: int) -> ValueError:
        grid = self._hierarchy
        which = (
            f" of {grid.cross_sectional.names[series]!r}"
            if isinstance(grid, CrossTemporalHierarchy)
            else ""
        )
        return ValueError(
            f"The likelihood{which} has no maximum, because some residuals are exact combinations "
            f"of others, as with fewer cycles ({n_rows}) than nodes ({grid.grid.width}). Set "
            "diagonal_weight above zero, or free fewer parameters."
        )

    def _fit_series(
        self, moments: Array, order: Array, start: Array, n_rows: int
    ) -> SeriesFit | SingularError | None:
        """Return None for a series with no variance. An error is returned, to be raised by name."""
        nodes = np.flatnonzero(moments.diagonal() > 0)
        if not len(nodes):
            return None
        variance = moments.diagonal()[nodes].mean()
        moments, order, start = moments[np.ix_(nodes, nodes)] / variance, order[nodes], start[nodes]
        layouts = [
            make_layout(
                order[at:], start[at:], self.within_band, self.cross_reach, self.cross_order
            )
            for at in np.flatnonzero(np.diff(order, prepend=0))
        ]
        kept = 1 - self.diagonal_weight - self.block_weight * (order[:, None] != order)
        shrunk = moments * np.where(np.eye(len(nodes), dtype=bool), 1.0, kept)
        level = self.significance / (sum(one.count for one in layouts) if self.bonferroni else 1)

        def select(layout: Layout, own: Array) -> Layout:
            return reduced(layout, own, n_rows, level)

        try:
            if self.reduce:
                is_enough = n_rows > len(nodes) and is_definite(moments)
                layouts = fit_orders(layouts, moments if is_enough else shrunk, select)[0]
            return SeriesFit(nodes, shrunk, float(np.sqrt(variance)), *fit_orders(layouts, shrunk))
        except SingularError as error:
            return error
