"""Tells a column that is no forecast, such as a feature, by its errors."""

import numpy as np

from reconcile.linalg import Array, Mask

_SHARE_OF_ACTUALS = 0.7  # A forecast of zero has errors of 1 in these units.
_TIMES_THE_BEST = 2  # On sparse series, even good forecasts have errors as large as the actuals.


def non_forecasts(errors: Array, actuals: Array) -> Mask:
    """Mark the columns whose errors are as large as the actuals, and far above the best column's.

    `errors` has a leading axis for the columns, and then the shape of `actuals`. Only the cells
    that all columns have count.
    """
    is_shared = ~np.isnan(errors).any(axis=0)
    with np.errstate(over="ignore"):
        sizes = np.linalg.norm(errors[:, is_shared], axis=1)
        of_actuals = np.linalg.norm(actuals[is_shared])
    is_large: Mask = sizes > _SHARE_OF_ACTUALS * of_actuals
    return is_large & (sizes > _TIMES_THE_BEST * sizes.min())
