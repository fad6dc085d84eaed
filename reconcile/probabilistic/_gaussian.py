"""Gaussian forecast distributions."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator

from reconcile._messages import add_context
from reconcile._steps import STD, Batch, History
from reconcile._typing import CovarianceLike, Seed, Splitter
from reconcile.covariance import CovarianceEstimator, CovarianceSlots, fit_side, make_covariance
from reconcile.exceptions import InputError
from reconcile.linalg import Array, StructuredMatrix, equal_rows, reciprocal
from reconcile.probabilistic._added_errors import AddedErrors
from reconcile.probabilistic._error_table import ErrorTable
from reconcile.probabilistic._held_out import held_out
from reconcile.probabilistic._wrapper import IntervalDriver, random_mixtures
from reconcile.reconcilers import fit_inner

# Mixtures of fewer rows than bottom nodes lie in a subspace. Independent errors get this share of
# the variance: enough for the draws to vary in every direction, and little enough that they keep
# the rows' correlations.
_UNSEEN = 0.05
# An exact variance takes about one solve for each node. Where it would take more solves than this,
# quantiles come from draws.
_EXACT_SOLVES = 100_000
_DIGITS = 12  # Factors that agree to so many digits differ only by rounding.


class GaussianReconciler(CovarianceSlots, AddedErrors):
    """Adds Gaussian intervals and draws to a reconciler, sized by its errors on held-out rows.

    A node's quantile at p is its reconciled forecast plus s t(p). Here s is the root mean square
    of its n held-out errors. That is an estimate, so t is Student's quantile, with n degrees of
    freedom. Draws have the dependence of those errors.

    With `cv=None` it gives the textbook distribution of the source, N(M base, M W M'). M is the
    reconciler's `projection_matrix()`, and W the covariance of the base errors.

    Base forecasts have shape (rows, nodes), and draws (draws, rows, nodes). `predict_interval`,
    `predict_quantiles` and `sample` take `std=`, the base forecasts' own standard deviations by row
    and node, so that intervals can widen with the horizon. A NaN keeps that of the residuals.

    Quantiles come from the formula, unless there are limits: then they come from draws. With
    `cv=None`, they also come from draws for a reconciler that is not linear, and for rows with a
    NaN.

    Parameters
    ----------
    reconciler : reconciler
        The method that gives the point forecasts, such as a `MinTReconciler`.
    covariance : str, estimator or matrix
        The covariance W that `cv=None` uses. It must be in the units of the data. A covariance that
        is given as numbers implies `cv=None`, and needs no residuals.
    cv : int, splitter or None
        The blocks of rows to hold out in turn. None holds out nothing, and its intervals are far
        too narrow if there are more nodes than rows.
    n_samples : int
        The number of draws, where quantiles need them.
    random_state : int, Generator or None
        Seeds those draws.

    Attributes
    ----------
    reconciler_ : reconciler
        A copy of `reconciler`, fitted on all rows.
    covariance_estimator_ : CovarianceEstimator
        The fitted W, of shape (nodes, nodes).

    References
    ----------
    Gamakumara (2019), Probabilistic forecasts for hierarchical time series.

    Examples
    --------
    >>> from reconcile import BottomUpReconciler, CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> gaussian = GaussianReconciler(BottomUpReconciler(total), [1, 1, 1]).fit()
    >>> gaussian.predict_interval([0, 0, 0], 0.95)[1].round(2)
    array([2.77, 1.96, 1.96])
    """

    _variance_cache: "VarianceCache | None" = None

    def __init__(
        self,
        reconciler: BaseEstimator,
        covariance: CovarianceLike = "shr",
        *,
        cv: Splitter | None = 5,
        n_samples: int = 1000,
        random_state: Seed = 0,
    ) -> None:
        self.reconciler = reconciler
        self.covariance = covariance
        self.cv = cv
        self.n_samples = n_samples
        self.random_state = random_state

    def _calibrate(self, history: History) -> None:
        if history.residuals is None:
            self._require_given_covariance(history)
            self.reconciler_ = fit_inner(self.reconciler, history, self._columns)
            estimator = self._fit_covariance(history)
        else:
            residuals = self._fit_reconciler(history)
            estimator = self._fit_covariance(History(residuals))
        self.covariance_estimator_: CovarianceEstimator = estimator
        if not estimator.has_units:
            raise ValueError(
                f"covariance={self.covariance!r} has no units, so it cannot size an interval. "
                "Use 'shr' or 'wlsv' here and fit on past errors, or give the base errors' "
                "variances as numbers. The wrapped reconciler may keep its own covariance."
            )
        self._variance_cache = VarianceCache()
        self._held_out = None
        if estimator.needs_residuals:
            self._held_out = held_out(self.reconciler_, history, self.cv)

    def _require_given_covariance(self, history: History) -> None:
        """Raise if `covariance` is to be learnt, for a history that has no residuals."""
        if not make_covariance(self.covariance).needs_residuals:
            return
        try:
            self._required_residuals(history)
        except InputError as error:
            alternative = (
                " Around a reconciler that needs none, you may instead pass the base errors' "
                "variances as covariance=."
            )
            add_context(error, after=alternative)
            raise

    def _fit_covariance(self, history: History) -> CovarianceEstimator:
        """Return the fitted estimator of W."""
        if isinstance(self.covariance, str):
            # Sharing MinT's estimate saves a fit, and lets its solver give the variances.
            shared = self.reconciler_.driver.fitted_estimator(self.covariance)
            if shared is not None:
                return shared
        return fit_side(self.covariance, history, self._columns)

    @property
    def driver(self) -> "GaussianDriver":
        return GaussianDriver(self)

    def _errors(self, table: ErrorTable, picks: Array, rng: np.random.Generator) -> Array:
        """Random mixes of the past rows have their covariance, and add up as they do."""
        rows = table.whole
        errors = random_mixtures(rows, picks.size, rng)
        errors /= np.sqrt(len(rows))
        if len(rows) < len(table.constraints.bottom):
            unseen = table.nearest.project(table.deviations * rng.standard_normal(errors.shape))
            errors = np.sqrt(1 - _UNSEEN) * errors + np.sqrt(_UNSEEN) * unseen
        # One factor for all nodes turns Gaussian errors into Student's, and keeps their sums.
        freedom = max(np.median(table.counts), 1)
        errors *= np.sqrt(freedom / rng.chisquare(freedom, (picks.size, 1)))
        return errors.reshape(*picks.shape, -1)

    def _offsets(self, table: ErrorTable, probabilities: Array) -> Array:
        counts, count_of_node = np.unique(table.counts, return_inverse=True)
        freedom = np.where(counts > 0, counts, len(table.known))
        quantiles = special.stdtrit(freedom, probabilities[:, None])
        return quantiles[:, count_of_node] * table.deviations

    def _scales(self, batch: Batch) -> tuple[Array, Array]:
        """Return each row's factors on W's deviations, and the variances where W has none.

        Both have shape (1 or rows, nodes).
        """
        learnt = np.sqrt(self.covariance_estimator_.operator_.diagonal())
        std = batch.get(STD)
        if std is None:
            return np.ones((1, len(learnt))), np.zeros((1, len(learnt)))
        std = np.where(np.isnan(std), learnt, std)
        factors = np.where(learnt > 0, std * reciprocal(learnt), 1.0)
        extra = (std * (learnt == 0)) ** 2
        return factors, extra

    def _base_errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        errors = self.covariance_estimator_.operator_.sample(rng, count * len(batch.values))
        factors, extra = self._scales(batch)
        errors = errors.T.reshape(count, *batch.values.shape) * factors
        if extra.any():
            errors += np.sqrt(extra) * rng.standard_normal(errors.shape)
        return errors

    def _base_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        factors, extra = self._scales(batch)
        std = batch.get(STD)
        if std is not None and STD in self.reconciler_.capabilities().options:
            deviations = self._deviations_by_row(std, factors, extra)
        else:
            deviations = self._deviations_by_shape(factors, extra)
        if deviations is None:
            return None
        return special.ndtri(probabilities)[:, None, None] * deviations

    def _deviations_by_row(self, std: Array, factors: Array, extra: Array) -> Array | None:
        """Return the reconciled deviations where each row of `std` has a map M of its own.

        They have the shape of `std`. None means that they must come from draws.
        """
        if std.size > _EXACT_SOLVES:
            return None
        inner = self.reconciler_.driver
        covariance = self.covariance_estimator_.operator_
        variances = np.empty(std.shape)
        for row in range(len(std)):
            errors = covariance.scaled(factors[row]).plus_diagonal(extra[row])
            variance = inner.variance_with_std(std[[row]], errors)
            if variance is None:
                return None
            variances[row] = variance
        return np.sqrt(variances)

    def _deviations_by_shape(self, factors: Array, extra: Array) -> Array | None:
        """Like `_deviations_by_row`, where all rows have one M.

        Rows whose factors are multiples of each other have one shape, and share a calculation.
        """
        varies = self.covariance_estimator_.operator_.diagonal() > 0
        sizes = factors[:, varies].max(axis=1, keepdims=True, initial=0.0)
        sizes[sizes == 0] = 1.0
        shapes = np.where(varies, factors / sizes, 1.0)
        extra = extra / sizes**2
        groups = equal_rows(np.hstack([shapes.round(_DIGITS), extra]))
        if len(groups) > 1 and len(groups) * shapes.shape[1] > _EXACT_SOLVES:
            return None
        variances = np.empty(shapes.shape)
        for rows in groups:
            variances[rows] = self._variance_for(shapes[rows[0]], extra[rows[0]])
        return sizes * np.sqrt(variances)

    def _variance_for(self, shape: Array, extra: Array) -> Array:
        """Return the diagonal of M W M', for W's deviations times `shape`, plus `extra`."""
        errors = self.covariance_estimator_.operator_
        if extra.any() or not np.allclose(shape, 1.0, rtol=10.0**-_DIGITS, atol=0):
            return self.driver.variance_of(errors.scaled(shape).plus_diagonal(extra))
        cache = self._variance_cache or VarianceCache()
        if cache.variances is None:
            cache.variances = self.driver.variance_of(errors)
        return cache.variances


@dataclass
class VarianceCache:
    """Keeps the diagonal of M W M', of shape (nodes,), from the first call that needs it."""

    variances: Array | None = None


class GaussianDriver(IntervalDriver):
    """Gives the wrapper's own W as the covariance of the base errors."""

    step: GaussianReconciler

    def base_covariance(self) -> StructuredMatrix:
        return self.step.covariance_estimator_.operator_
