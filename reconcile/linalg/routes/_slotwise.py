"""The projection when W has a block for each time slot, and nothing must add up along time."""

from collections.abc import Callable

import numpy as np

from reconcile.linalg._arrays import Array
from reconcile.linalg._slots import by_slots
from reconcile.linalg.matrices._blocks import SlotMatrix, slot_groups
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.sums._constraints import Constraints, KroneckerConstraints


class SlotwiseProjection(Projection):
    """A separate cross-sectional projection for each part of W, which `project` makes."""

    def __init__(
        self,
        constraints: KroneckerConstraints,
        covariance: SlotMatrix,
        project: Callable[[Constraints, StructuredMatrix], Projection],
    ) -> None:
        super().__init__(constraints, covariance)
        self._n_series = constraints.series.n_nodes
        self._width = constraints.time.n_nodes
        self._projections = [
            (slots, project(constraints.series, part)) for slots, part in slot_groups(covariance)
        ]
        self.singular = any(projection.singular for _, projection in self._projections)

    def apply(self, columns: Array) -> Array:
        maps = [(slots, projection.apply) for slots, projection in self._projections]
        return by_slots(maps, columns, self._width)

    def transposed(self, columns: Array) -> Array:
        maps = [(slots, projection.transposed) for slots, projection in self._projections]
        return by_slots(maps, columns, self._width)

    def variance(self) -> Array:
        variance = np.empty((self._n_series, self._width))
        for slots, projection in self._projections:
            variance[:, slots] = projection.variance()[:, None]
        return variance.ravel()
