"""Gaussian forecast distributions."""

from typing import Any

import numpy as np
from scipy import special
from scipy.special import ndtri
from sklearn.base import BaseEstimator

from reconcile._typing import CovarianceLike, Seed, Splitter
from reconcile._validation import STD, Batch, History
from reconcile.covariance import CovarianceEstimator, CovarianceSlots, fit_side
from reconcile.linalg import Array, StructuredMatrix, equal_rows, reciprocal
from reconcile.probabilistic._added_errors import AddedErrors
from reconcile.probabilistic._error_table import ErrorTable
from reconcile.probabilistic._held_out import held_out
from reconcile.reconcilers import MinTReconciler, fit_inner

_UNSEEN = 0.05  # The share of the variance for directions that fewer rows than nodes cannot show.
_EXACT_SOLVES = 100_000  # An exact variance takes about one solve for each node.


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
        inner: Any = self.reconciler_
        is_plain_mint = isinstance(inner, MinTReconciler) and inner.along is None
        name = self.covariance.lower() if isinstance(self.covariance, str) else None
        # Sharing MinT's estimate saves a fit, and lets its solver give the variances.
        self.covariance_estimator_: CovarianceEstimator = (
            inner.covariance_estimator_
            if is_plain_mint
            and isinstance(inner.covariance, str)
            and inner.covariance.lower() == name
            else fit_side(self.covariance, centred, self._columns)
        )
        if not self.covariance_estimator_.has_units:
            raise ValueError(
                f"covariance={self.covariance!r} has no units, so it cannot size an interval. "
                "Use 'shr' or 'wlsv' here; the wrapped reconciler may keep its own."
            )
        self._known_variance: Array | None = None
        cv = self.cv if self.covariance_estimator_.needs_residuals else None
        self._held_out = held_out(inner, history, cv)

    def own_covariance(self) -> StructuredMatrix:
        return self.covariance_estimator_.operator_

    def _errors(self, table: ErrorTable, picks: Array, rng: np.random.Generator) -> Array:
        rows, freedom = table.whole, max(np.median(table.counts), 1)
        errors = rng.standard_normal((picks.size, len(rows))) @ rows / np.sqrt(len(rows))
        if len(rows) < len(table.constraints.bottom):
            unseen = table.nearest.project(table.deviations * rng.standard_normal(errors.shape))
            errors = np.sqrt(1 - _UNSEEN) * errors + np.sqrt(_UNSEEN) * unseen
        errors *= np.sqrt(freedom / rng.chisquare(freedom, (picks.size, 1)))
        return errors.reshape(*picks.shape, -1)

    def _offsets(self, table: ErrorTable, probabilities: Array) -> Array:
        counts, which = np.unique(table.counts, return_inverse=True)
        freedom = np.where(counts > 0, counts, len(table.known))
        return special.stdtrit(freedom, probabilities[:, None])[:, which] * table.deviations

    def _scales(self, batch: Batch) -> tuple[Array, Array]:
        """Return each row's factors on W's deviations, and the variances where W has none."""
        own = np.sqrt(self.own_covariance().diagonal())
        if (given := batch.get(STD)) is None:
            return np.ones((1, len(own))), np.zeros((1, len(own)))
        given = np.where(np.isnan(given), own, given)
        return np.where(own > 0, given * reciprocal(own), 1.0), (given * (own == 0)) ** 2

    def _base_errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        errors = self.own_covariance().sample(rng, count * len(batch.values))
        factors, extra = self._scales(batch)
        errors = errors.T.reshape(count, *batch.values.shape) * factors
        return (
            errors + np.sqrt(extra) * rng.standard_normal(errors.shape) if extra.any() else errors
        )

    def _base_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        (factors, extra), inner, std = self._scales(batch), self.reconciler_, batch.get(STD)
        if std is not None and STD in inner.capabilities().options:
            if not isinstance(inner, MinTReconciler) or std.size > _EXACT_SOLVES:
                return None
            each = [
                inner.variance_with(
                    own[None], self.own_covariance().scaled(scale).plus_diagonal(more)
                )
                for own, scale, more in zip(std, factors, extra, strict=True)
            ]
            return ndtri(probabilities)[:, None, None] * np.sqrt(each)
        # Rows whose deviations are multiples of each other share one calculation.
        varies = self.own_covariance().diagonal() > 0
        sizes = factors[:, varies].max(axis=1, keepdims=True, initial=0.0)
        sizes[sizes == 0] = 1.0
        shapes, extra = np.where(varies, factors / sizes, 1.0), extra / sizes**2
        groups = equal_rows(np.hstack([shapes.round(12), extra]))
        if len(groups) > 1 and len(groups) * shapes.shape[1] > _EXACT_SOLVES:
            return None
        variances = np.empty(shapes.shape)
        for rows in groups:
            variances[rows] = self._variance_for(shapes[rows[0]], extra[rows[0]])
        return ndtri(probabilities)[:, None, None] * (sizes * np.sqrt(variances))

    def _variance_for(self, shape: Array, extra: Array) -> Array:
        errors = self.own_covariance()
        if extra.any() or not np.allclose(shape, 1.0, rtol=1e-12, atol=0):
            return self.variance_of(errors.scaled(shape).plus_diagonal(extra))
        if self._known_variance is None:
            self._known_variance = self.variance_of(errors)
        return self._known_variance
