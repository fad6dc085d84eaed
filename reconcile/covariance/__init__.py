"""Estimators that turn residuals into a structured covariance matrix."""

from reconcile.covariance._autocorrelated import AutoCovariance, MarkovCovariance
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._diagonal import (
    DiagonalCovariance,
    IdentityCovariance,
    StructuralCovariance,
)
from reconcile.covariance._fixed import FixedCovariance
from reconcile.covariance._names import make_covariance
from reconcile.covariance._sample import SampleCovariance, ShrinkageCovariance
from reconcile.covariance._wishart._estimator import WishartCovariance

__all__ = [
    "AutoCovariance",
    "CovarianceEstimator",
    "DiagonalCovariance",
    "FixedCovariance",
    "IdentityCovariance",
    "MarkovCovariance",
    "SampleCovariance",
    "ShrinkageCovariance",
    "StructuralCovariance",
    "WishartCovariance",
    "make_covariance",
]
