"""How much narrower a sum becomes when some of its parts have overrides.

Its own quantiles allow for the uncertainty of those parts. To keep that width, the other parts
would have to be wider than their model says.
"""

import numpy as np
from scipy import sparse

from reconcile.linalg import Array, Constraints, Mask, reciprocal


def shares_of_width_left(constraints: Constraints, deviations: Array, is_fixed: Mask) -> Array:
    """Return for each node the factor on its deviation, given the `deviations` before overrides.

    The bottom nodes of a sum are taken to share one correlation: that which gives it its width.
    """
    weights = abs(sparse.csr_array(constraints.summing))
    fixed = np.flatnonzero(is_fixed)
    # An override takes away its parts' uncertainty only from the sums that hold all of them.
    is_held = constraints.holding(fixed) @ weights[fixed] > 0
    free_weights = weights - weights.multiply(is_held)

    of_bottom = np.nan_to_num(deviations[constraints.bottom])

    def variance_range(parts: sparse.csr_array) -> tuple[Array, Array]:
        """Return the variance of unrelated parts, and how much more it is if they move as one."""
        unrelated = parts.power(2) @ of_bottom**2
        return unrelated, np.maximum((parts @ of_bottom) ** 2 - unrelated, 0.0)

    unrelated, room = variance_range(weights)
    correlation = np.clip((np.nan_to_num(deviations) ** 2 - unrelated) * reciprocal(room), 0, 1)
    before = unrelated + correlation * room
    unrelated, room = variance_range(free_weights)
    after = unrelated + correlation * room
    return np.where(before > 0, np.sqrt(after * reciprocal(before)), 1.0)
