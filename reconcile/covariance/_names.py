"""The short names, and how any form of `covariance=` becomes an estimator."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._messages import listed, suggestion
from reconcile._typing import CovarianceLike
from reconcile.covariance._autocorrelated import AutoCovariance, MarkovCovariance
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._diagonal import (
    DiagonalCovariance,
    IdentityCovariance,
    SizeCovariance,
    StructuralCovariance,
)
from reconcile.covariance._fixed import FixedCovariance, OutsideCovariance
from reconcile.covariance._sample import SampleCovariance, ShrinkageCovariance
from reconcile.covariance._wishart._estimator import WishartCovariance

SHORT_NAMES: dict[str, Callable[[], CovarianceEstimator]] = {
    "ols": IdentityCovariance,
    "struc": StructuralCovariance,
    "csstr": partial(StructuralCovariance, side="cross_sectional"),
    "testr": partial(StructuralCovariance, side="temporal"),
    "size": SizeCovariance,
    "wls": partial(DiagonalCovariance, pooled=False),
    "wlsh": partial(DiagonalCovariance, pooled=False),
    "wlsv": DiagonalCovariance,
    "acov": AutoCovariance,
    "sar1": MarkovCovariance,
    "har1": partial(MarkovCovariance, "wlsh"),
    "strar1": partial(MarkovCovariance, "struc"),
    "sam": SampleCovariance,
    "ssam": partial(SampleCovariance, blocks="series"),
    "bdsam": partial(SampleCovariance, blocks="order"),
    "shr": ShrinkageCovariance,
    "sshr": partial(ShrinkageCovariance, blocks="series"),
    "bdshr": partial(ShrinkageCovariance, blocks="order"),
    "oasd": partial(ShrinkageCovariance, "oasd"),
    "wishart": WishartCovariance,
}


def make_covariance(covariance: CovarianceLike) -> CovarianceEstimator:
    """Return a new, unfitted estimator for a short name, an estimator or a matrix.

    Parameters
    ----------
    covariance : str, estimator or matrix
        Anything that `MinTReconciler` takes as its `covariance`. Short names may be in any case.

    Examples
    --------
    >>> make_covariance("BDshr")
    ShrinkageCovariance(blocks='order')
    """
    if isinstance(covariance, str):
        return _from_short_name(covariance)
    if isinstance(covariance, type):
        raise TypeError(f"Pass an estimator, not a class: {covariance.__name__}().")
    if isinstance(covariance, CovarianceEstimator):
        return clone(covariance)
    if hasattr(covariance, "fit"):
        return OutsideCovariance(covariance)
    if np.shape(covariance):
        return FixedCovariance(covariance)
    raise TypeError(
        f"A covariance must be a short name such as 'shr', an estimator or a matrix; "
        f"got {covariance!r}."
    )


def _from_short_name(name: str) -> CovarianceEstimator:
    if name.lower() not in SHORT_NAMES:
        raise ValueError(
            f"There is no covariance {name!r}.{suggestion(name, SHORT_NAMES)} "
            f"The short names are {listed(SHORT_NAMES, len(SHORT_NAMES))}."
        )
    return SHORT_NAMES[name.lower()]()


class CovarianceSlots(BaseEstimator):
    """A base for estimators that take a covariance as a parameter.

    It lets `set_params(covariance__shrinkage=0.3)` work while that parameter holds a short name,
    by putting the estimator in place of the name. A subclass whose parameters have other names
    lists them in `_covariance_slots`.
    """

    _covariance_slots: tuple[str, ...] = ("covariance",)

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as in scikit-learn. A short name takes its estimator's parameters."""
        for slot in self._covariance_slots:
            if not any(key.startswith(f"{slot}__") for key in params):
                continue
            current = self.get_params(deep=False).get(slot)
            covariance = params.get(slot, current)
            if isinstance(covariance, str):
                params[slot] = make_covariance(covariance)
        return super().set_params(**params)
