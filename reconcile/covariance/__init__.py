"""Estimators that turn residuals into a structured covariance matrix."""

from reconcile.covariance._autocorrelated import AutoCovariance, MarkovCovariance
from reconcile.covariance._base import CovarianceEstimator, without_empty_rows
from reconcile.covariance._diagonal import (
    DiagonalCovariance,
    IdentityCovariance,
    SizeCovariance,
    StructuralCovariance,
)
from reconcile.covariance._fixed import FixedCovariance, LearntCovariance, fitted_matrix
from reconcile.covariance._moments import borrowed, node_moments
from reconcile.covariance._names import SHORT_NAMES, CovarianceSlots, make_covariance
from reconcile.covariance._sample import SampleCovariance, ShrinkageCovariance
from reconcile.covariance._sides import fit_side, side_constraints
from reconcile.covariance._updating import KeptRows, has_running_sums, n_rows_needed, with_more_rows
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
    "SizeCovariance",
    "StructuralCovariance",
    "WishartCovariance",
    "make_covariance",
]
