"""Tells whether what a reconciler has learnt still serves, after a `set_params`."""

from pickle import PicklingError

import joblib
from sklearn.base import BaseEstimator, clone


def have_same_settings(first: BaseEstimator, second: BaseEstimator) -> bool:
    """Compare every parameter in full, but for the hierarchy, which a fit fills in."""
    try:
        return type(first) is type(second) and _digest(first) == _digest(second)
    except PicklingError:  # As for a lambda. To learn again is slower, but never wrong.
        return False


def _digest(reconciler: BaseEstimator) -> str:
    parameters = reconciler.get_params(deep=False)
    parameters.pop("hierarchy", None)
    return str(joblib.hash(clone(parameters, safe=False)))
