"""Gaussian forecast distributions."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.base import BaseEstimator

from reconcile._steps import Capabilities
from reconcile._typing import CovarianceLike, Seed
from reconcile._validation import STD, Batch, History
from reconcile.covariance import CovarianceEstimator, CovarianceSlots, fit_side
from reconcile.linalg import Array, StructuredMatrix, equal_rows, reciprocal
from reconcile.probabilistic._sampling import SamplingWrapper
from reconcile.reconcilers import MinTReconciler, fit_inner

_EXACT_SOLVES = 100_000  # An exact variance takes about one solve for each node.


class GaussianReconciler(CovarianceSlots, SamplingWrapper):
    """Takes the base errors for Gaussian with covariance W: the result is N(M base, M W M').

    `predict_interval`, `predict_quantiles` and `sample` take `std=`, the base forecasts' own
    standard deviations by row and node. They rescale W and keep its correlations, so that
    intervals can widen with the horizon; a NaN keeps that of the residuals.

    Quantiles are exact for a linear reconciler. They come from reconciled draws for any other, for
    rows with a NaN, and where `std` differs in shape from row to row on a very large hierarchy.

    Parameters
    ----------
    reconciler : reconciler
    covariance : str, estimator or matrix
        W, in the units of the data.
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
    >>> gaussian = GaussianReconciler(BottomUpReconciler(total), "wls").fit([[1, 1, 1]])
    >>> gaussian.predict_interval([0, 0, 0], 0.95)[1].round(2)
    array([2.77, 1.96, 1.96])
    """

    def __init__(
        self,
        reconciler: BaseEstimator,
        covariance: CovarianceLike = "shr",
        *,
        n_samples: int = 1000,
        random_state: Seed = 0,
    ) -> None:
        self.reconciler = reconciler
        self.covariance = covariance
        self.n_samples = n_samples
        self.random_state = random_state

    def capabilities(self) -> Capabilities:
        inner = super().capabilities()
        return replace(inner, options={STD, *inner.options})

    def _calibrate(self, history: History) -> None:
        if history.residuals is None:
            self.reconciler_ = fit_inner(self.reconciler, history, self._columns)
        else:
            history = History(self._fit_reconciler(history))
        inner: Any = self.reconciler_
        is_plain_mint = isinstance(inner, MinTReconciler) and inner.along is None
        name = self.covariance.lower() if isinstance(self.covariance, str) else None
        # Sharing MinT's estimate saves a fit, and lets its solver give the variances.
        self.covariance_estimator_: CovarianceEstimator = (
            inner.covariance_estimator_
            if is_plain_mint
            and isinstance(inner.covariance, str)
            and inner.covariance.lower() == name
            else fit_side(self.covariance, history, self._columns)
        )
        if not self.covariance_estimator_.has_units:
            raise ValueError(
                f"covariance={self.covariance!r} has no units, so it cannot size an interval. "
                "Use 'shr' or 'wlsv' here; the wrapped reconciler may keep its own."
            )
        self._known_variance: Array | None = None

    def own_covariance(self) -> StructuredMatrix:
        return self.covariance_estimator_.operator_

    def _scales(self, batch: Batch) -> tuple[Array, Array]:
        """Return each row's factors on W's deviations, and the variances where W has none."""
        own = np.sqrt(self.own_covariance().diagonal())
        if (given := batch.get(STD)) is None:
            return np.ones((1, len(own))), np.zeros((1, len(own)))
        given = np.where(np.isnan(given), own, given)
        return np.where(own > 0, given * reciprocal(own), 1.0), (given * (own == 0)) ** 2

    def _errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        errors = self.own_covariance().sample(rng, count * len(batch.values))
        factors, extra = self._scales(batch)
        errors = errors.T.reshape(count, *batch.values.shape) * factors
        return (
            errors + np.sqrt(extra) * rng.standard_normal(errors.shape) if extra.any() else errors
        )

    def _exact_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        factors, extra = self._scales(batch)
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
