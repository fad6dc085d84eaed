"""`WishartCovariance`, which fits the likelihood model to every series and reports on it."""

from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from reconcile._messages import require_choice, require_count, warn, with_progress
from reconcile._migration import Stored
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._moments import borrowed, degrees_of_freedom, node_errors
from reconcile.covariance._shrinkage import sample_blocks
from reconcile.covariance._wishart._inference import (
    are_nested,
    have_same_moments,
    likelihood_ratio,
    summary_table,
)
from reconcile.covariance._wishart._series import SeriesFit, Settings, fit_orders, fit_series
from reconcile.exceptions import ConvergenceError, UnreliableWarning
from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy, NodeGrid
from reconcile.linalg import Array, BlockDiagonalMatrix, SingularError, StructuredMatrix


class LikelihoodRatio(NamedTuple):
    """The outcome of `WishartCovariance.likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the difference in log-likelihood.
    df : int
        The difference in the number of parameters.
    p_value : float
        The chance of a statistic this large, if the smaller model is true.
    """

    statistic: float
    df: int
    p_value: float


class WishartCovariance(Stored, CovarianceEstimator):
    """A covariance along time with few parameters, fitted by maximum likelihood.

    Its short name is "wishart". Residuals have shape (cycles, nodes), and series are taken to be
    independent. An order is a length of period, such as a quarter among months.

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
    operator_ : StructuredMatrix of shape (nodes, nodes)
        The fitted covariance, in node order.
    covariance_ : array of shape (nodes, nodes)
        The same covariance as a dense array.
    log_likelihood_ : float
        −N/2 (tr Σ⁻¹V + log det Σ), for the shrunk second moments V, summed over series.
    n_parameters_ : int
        The number of free parameters, summed over series.
    aic_, bic_ : float
        Akaike's and the Bayesian information criterion. Lower is better.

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
        _require_temporal_orders(hierarchy)
        settings = self._checked_settings()
        grid = hierarchy.grid
        centre = not self.assume_centered
        self._hierarchy = hierarchy
        self._n_rows = max(degrees_of_freedom(len(residuals), centre), 1)
        errors, moments = node_errors(residuals, centre)
        variances = borrowed(moments.variances, hierarchy)
        blocks = sample_blocks(errors, variances, grid.n_series, self._n_rows)

        # Both are by series, and leave out those that never vary. Tests need the unshrunk moments.
        self._fits: dict[int, SeriesFit] = {}
        self._unshrunk: dict[int, Array] | None = None
        if self.block_weight or self.diagonal_weight:
            self._unshrunk = {}
        for series, fit in enumerate(self._fit_each_series(blocks, grid, settings)):
            if isinstance(fit, SingularError):
                raise _no_maximum(hierarchy, series, len(residuals))
            if fit is None:
                continue
            self._fits[series] = fit
            varying = np.ix_(fit.slots, fit.slots)
            if self._unshrunk is not None:
                self._unshrunk[series] = blocks[series][varying] / fit.unit**2
            blocks[series][varying] = fit.covariance()

        self.log_likelihood_ = -self._n_rows * sum(fit.loss() for fit in self._fits.values())
        self.n_parameters_ = sum(fit.n_parameters for fit in self._fits.values())
        self.aic_ = 2 * self.n_parameters_ - 2 * self.log_likelihood_
        self.bic_ = np.log(self._n_rows) * self.n_parameters_ - 2 * self.log_likelihood_
        return BlockDiagonalMatrix(blocks)

    def summary(self) -> pd.DataFrame:
        """Return each parameter's `estimate`, `std_error`, `z` and `p_value` against zero.

        The diagonal of U cannot be zero, so it has no test. Shrinkage biases estimates, so these
        are of the same model on the unshrunk moments. Reduction makes the p-values approximate.
        """
        check_is_fitted(self, "operator_")
        return summary_table(self._tested_fits(), self._hierarchy, self._n_rows)

    def likelihood_ratio_test(self, other: "WishartCovariance") -> LikelihoodRatio:
        """Test the smaller of two nested fits to the same residuals against the larger.

        A small `p_value` rejects the smaller one. It uses the unshrunk moments.
        """
        check_is_fitted(self, "operator_")
        check_is_fitted(other, "operator_")
        df = other.n_parameters_ - self.n_parameters_
        if df < 0:
            return other.likelihood_ratio_test(self)

        large_fits = other._tested_fits()
        small_fits = self._tested_fits()
        has_same_rows = self._n_rows == other._n_rows
        if not (has_same_rows and have_same_moments(small_fits, large_fits)):
            raise ValueError("Both models must be fitted on the same residuals.")
        if df == 0 or not are_nested(small_fits, large_fits):
            raise ValueError("Neither model is a special case of the other. Compare aic_ instead.")
        statistic = likelihood_ratio(small_fits, large_fits, self._n_rows)
        return LikelihoodRatio(statistic, df, p_value=float(chdtrc(df, statistic)))

    def _checked_settings(self) -> Settings:
        """Check the parameters, and return those that the fit of a series needs."""
        if self.within_band is not None:
            require_count("within_band", self.within_band, 0)
        if isinstance(self.cross_reach, str):
            require_choice("A cross_reach that is not a number", self.cross_reach, ("tied",))
        elif self.cross_reach is not None:
            require_count("cross_reach", self.cross_reach, 0)
        weights = (self.block_weight, self.diagonal_weight)
        are_numbers = all(isinstance(weight, Real) for weight in weights)
        if not (are_numbers and min(weights) >= 0 and sum(weights) <= 1):
            raise ValueError(
                "block_weight and diagonal_weight must be non-negative, with a sum of at most 1; "
                f"got {weights}."
            )
        if not (isinstance(self.significance, Real) and 0 < float(self.significance) < 1):
            raise ValueError(f"significance must be between 0 and 1; got {self.significance!r}.")
        return Settings(
            within_band=self.within_band,
            cross_reach=self.cross_reach,
            cross_order=self.cross_order,
            block_weight=self.block_weight,
            diagonal_weight=self.diagonal_weight,
            reduce=self.reduce,
            significance=self.significance,
            bonferroni=self.bonferroni,
        )

    def _fit_each_series(
        self, blocks: Array, grid: NodeGrid, settings: Settings
    ) -> Iterable[SeriesFit | SingularError | None]:
        """Yield the outcome for each series in turn, from (series, slots, slots) moments."""
        orders, starts = _slot_spans(grid)
        n_jobs = self.n_jobs if grid.n_series > 1 else 1
        task = delayed(_fit_or_error)
        tasks = (task(block, orders, starts, self._n_rows, settings) for block in blocks)
        outcomes = Parallel(n_jobs, return_as="generator")(tasks)
        return with_progress(outcomes, grid.n_series, "Fitting series")

    def _tested_fits(self) -> dict[int, SeriesFit]:
        """Return each series' model refitted without shrinkage, as errors and tests assume."""
        if self._unshrunk is None:
            return self._fits
        refits = {}
        try:
            for series, fit in self._fits.items():
                moments = self._unshrunk[series]
                _, values = fit_orders(fit.layouts, moments)
                refits[series] = fit._replace(moments=moments, values=values)
        except (SingularError, ConvergenceError):
            warn(
                UnreliableWarning(
                    "The likelihood has no maximum without shrinkage, so these estimates are "
                    "biased and their tests are not calibrated. Pass more cycles, or free fewer "
                    "parameters.",
                    kind="uncalibrated_tests",
                )
            )
            return self._fits
        return refits


def _require_temporal_orders(hierarchy: Hierarchy) -> None:
    if len(hierarchy.grid.order_slots) < 2:
        raise ValueError(
            "'wishart' needs two or more temporal orders: pass a temporal or cross-temporal "
            "hierarchy. Across series, use 'shr'."
        )


def _slot_spans(grid: NodeGrid) -> tuple[Array, Array]:
    """Return how many of the finest periods each slot covers, and the first of them."""
    orders = np.empty(grid.width, dtype=int)
    starts = np.empty(grid.width, dtype=int)
    for order, slots in grid.order_slots.items():
        orders[slots] = order
        starts[slots] = order * np.arange(slots.stop - slots.start)
    return orders, starts


def _fit_or_error(
    moments: Array, orders: Array, starts: Array, n_rows: int, settings: Settings
) -> SeriesFit | SingularError | None:
    """Run `fit_series` in a worker. An error is returned, so the caller can name its series."""
    try:
        return fit_series(moments, orders, starts, n_rows, settings)
    except SingularError as error:
        return error


def _no_maximum(hierarchy: Hierarchy, series: int, n_rows: int) -> ValueError:
    """Return the error for a series whose likelihood grows without bound."""
    likelihood = "The likelihood"
    if isinstance(hierarchy, CrossTemporalHierarchy):
        likelihood += f" of {hierarchy.cross_sectional.names[series]!r}"
    return ValueError(
        f"{likelihood} has no maximum, because some residuals are exact combinations of others, "
        f"as with fewer cycles ({n_rows}) than nodes ({hierarchy.grid.width}). Set "
        "diagonal_weight above zero, or free fewer parameters."
    )
