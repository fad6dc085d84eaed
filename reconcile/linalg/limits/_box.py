"""Lower and upper bounds on an array of values."""

from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import Array


class Box(NamedTuple):
    """Bounds that have the same shape as the values. Reconcilers make it from the user's limits.

    A side with no bound is infinite. Equal bounds fix a node.
    """

    lower: Array
    upper: Array

    def at(self, index: object) -> "Box":
        """Index both sides, as the values would be indexed."""
        return Box(self.lower[index], self.upper[index])  # type: ignore[call-overload]

    def transposed(self) -> "Box":
        """Turn bounds on rows into bounds on columns, or the reverse."""
        return Box(np.ascontiguousarray(self.lower.T), np.ascontiguousarray(self.upper.T))
