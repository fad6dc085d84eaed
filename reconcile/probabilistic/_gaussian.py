"""Gaussian forecast distributions."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.special import ndtri
from sklearn.base import BaseEstimator

from reconcile._typing import CovarianceLike, Seed, Splitter
from reconcile._validation import STD, Batch, History
from reconcile.covariance import CovarianceEstimator, CovarianceSlots, fit_side
from reconcile.linalg import Array, StructuredMatrix, equal_rows, reciprocal
from reconcile.probabilistic.base._added_errors import AddedErrors, AddedErrorsDriver
from reconcile.probabilistic.errors._error_table import ErrorTable
from reconcile.probabilistic.errors._held_out import HeldOut, held_out
from reconcile.reconcilers import ReconcilerParts, fit_inner

_UNSEEN = 0.05  # The share of the variance for directions that fewer rows than nodes cannot show.
_EXACT_SOLVES = 100_000  # An exact variance takes about one solve for each node.
_DIGITS = 12  # Factors that agree to so many digits differ only by rounding.


class GaussianReconciler(CovarianceSlots, AddedErrors):
    """Takes the reconciled errors for Gaussian, with the sizes that they have on held-out rows.

    Sizes are estimates, so quantiles are Student's, for the number of rows. `predict_interval`,
    `predict_quantiles` and `sample` take `std=`, the base forecasts' own standard deviations by row
    and node, so that intervals can widen with the horizon. A NaN keeps that of the residuals.

    Quantiles need draws only with limits. With `cv=None` they also do for a reconciler that is not
    linear, and for rows with a NaN.

    Parameters
    ----------
    reconciler : reconciler
    covariance : str, estimator or matrix
        The W of `cv=None`, in the units of the data. One that is given as numbers means `cv=None`.
    cv : int, splitter or None
        The blocks of rows to hold out in turn. None is the textbook N(M base, M W M'), which is far
        too narrow with more nodes than rows.
    n_samples : int
        The number of draws, where quantiles need them.
    random_state : int, Generator or None
        Seeds those draws.

    Attributes
    ----------
    reconciler_ : the fitted reconciler
    covariance_estimator_ : CovarianceEstimator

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
        centred = history
        if history.residuals is None:
            self.reconciler_ = fit_inner(self.reconciler, history, self._columns)
        else:
            centred = History(self._fit_reconciler(history))
        # Sharing MinT's estimate saves a fit, and lets its solver give the variances.
        estimator = None
        if isinstance(self.covariance, str):
            estimator = self.reconciler_.driver.fitted_estimator(self.covariance)
        if estimator is None:
            estimator = fit_side(self.covariance, centred, self._columns)
        self.covariance_estimator_: CovarianceEstimator = estimator
        if not estimator.has_units:
            raise ValueError(
                f"covariance={self.covariance!r} has no units, so it cannot size an interval. "
                "Use 'shr' or 'wlsv' here; the wrapped reconciler may keep its own."
            )
        self._variance_cache = VarianceCache()
        cv = self.cv if estimator.needs_residuals else None
        self._held_out = held_out(self.reconciler_, history, cv)

    @property
    def driver(self) -> "GaussianDriver":
        return GaussianDriver(self, self._driver_parts(), self._held_out, self._variance_cache)


@dataclass
class VarianceCache:
    """Keeps the diagonal of M W M', of shape (nodes,), from the first call that needs it."""

    variances: Array | None = None


class GaussianDriver(AddedErrorsDriver):
    """Takes held-out errors for Student's, and base errors for Gaussian with the covariance W."""

    step: GaussianReconciler
    _our_class = GaussianReconciler

    def __init__(
        self,
        step: GaussianReconciler,
        parts: ReconcilerParts,
        held_out: HeldOut | None,
        cache: VarianceCache | None,
    ) -> None:
        super().__init__(step, parts, held_out)
        self._cache = cache or VarianceCache()

    def base_covariance(self) -> StructuredMatrix:
        return self.step.covariance_estimator_.operator_

    def _errors(self, table: ErrorTable, picks: Array, rng: np.random.Generator) -> Array:
        """Random mixes of the past rows have their covariance, and add up as they do."""
        rows = table.whole
        errors = rng.standard_normal((picks.size, len(rows))) @ rows / np.sqrt(len(rows))
        if len(rows) < len(table.constraints.bottom):
            unseen = table.nearest.project(table.deviations * rng.standard_normal(errors.shape))
            errors = np.sqrt(1 - _UNSEEN) * errors + np.sqrt(_UNSEEN) * unseen
        freedom = max(np.median(table.counts), 1)
        errors *= np.sqrt(freedom / rng.chisquare(freedom, (picks.size, 1)))
        return errors.reshape(*picks.shape, -1)

    def _offsets(self, table: ErrorTable, probabilities: Array) -> Array:
        counts, count_of_node = np.unique(table.counts, return_inverse=True)
        freedom = np.where(counts > 0, counts, len(table.known))
        return special.stdtrit(freedom, probabilities[:, None])[:, count_of_node] * table.deviations

    def _scales(self, batch: Batch) -> tuple[Array, Array]:
        """Return each row's factors on W's deviations, and the variances where W has none.

        Both have shape (1 or rows, nodes).
        """
        learnt = np.sqrt(self.base_covariance().diagonal())
        std = batch.get(STD)
        if std is None:
            return np.ones((1, len(learnt))), np.zeros((1, len(learnt)))
        std = np.where(np.isnan(std), learnt, std)
        factors = np.where(learnt > 0, std * reciprocal(learnt), 1.0)
        extra = (std * (learnt == 0)) ** 2
        return factors, extra

    def _base_errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        errors = self.base_covariance().sample(rng, count * len(batch.values))
        factors, extra = self._scales(batch)
        errors = errors.T.reshape(count, *batch.values.shape) * factors
        if extra.any():
            errors += np.sqrt(extra) * rng.standard_normal(errors.shape)
        return errors

    def _base_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        factors, extra = self._scales(batch)
        std = batch.get(STD)
        if std is not None and STD in self.step.reconciler_.capabilities().options:
            deviations = self._deviations_by_row(std, factors, extra)
        else:
            deviations = self._deviations_by_shape(factors, extra)
        if deviations is None:
            return None
        return ndtri(probabilities)[:, None, None] * deviations

    def _deviations_by_row(self, std: Array, factors: Array, extra: Array) -> Array | None:
        """Return the reconciled deviations where each row of `std` has a map M of its own.

        They have the shape of `std`. None means that they must come from draws.
        """
        if std.size > _EXACT_SOLVES:
            return None
        inner = self.step.reconciler_.driver
        variances = np.empty(std.shape)
        for row in range(len(std)):
            errors = self.base_covariance().scaled(factors[row]).plus_diagonal(extra[row])
            variance = inner.variance_with_std(std[[row]], errors)
            if variance is None:
                return None
            variances[row] = variance
        return np.sqrt(variances)

    def _deviations_by_shape(self, factors: Array, extra: Array) -> Array | None:
        """Like `_deviations_by_row`, where all rows have one M.

        Rows whose factors are multiples of each other have one shape, and share a calculation.
        """
        varies = self.base_covariance().diagonal() > 0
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
        errors = self.base_covariance()
        if extra.any() or not np.allclose(shape, 1.0, rtol=10.0**-_DIGITS, atol=0):
            return self.variance_of(errors.scaled(shape).plus_diagonal(extra))
        if self._cache.variances is None:
            self._cache.variances = self.variance_of(errors)
        return self._cache.variances
