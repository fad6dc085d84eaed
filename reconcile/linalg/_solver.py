"""The MinT projection for whole tables, in which some forecasts may be missing."""

from typing import Any

import numpy as np

from reconcile.linalg._arrays import Array, equal_rows, map_rows
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.routes._choice import gap_projection, make_projection
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.sums._constraints import Constraints


class Solver:
    """Factorises on first use. A pickle holds only the problem, so that routes can change."""

    _projection: Projection | None = None

    def __init__(self, constraints: Constraints, covariance: StructuredMatrix) -> None:
        self.constraints, self.covariance = constraints, covariance

    @property
    def projection(self) -> Projection:
        # Not a cached_property: its lock could block every Dask thread that this work waits for.
        if self._projection is None:
            self._projection = make_projection(self.constraints, self.covariance)
        return self._projection

    def __getstate__(self) -> dict[str, Any]:
        return {"constraints": self.constraints, "covariance": self.covariance}

    def project(self, rows: Array) -> Array:
        """Reconcile rows. A NaN is filled from the other nodes, if they determine it."""
        if not has_gaps(rows):
            return map_rows(self.projection.apply, rows)
        known = ~np.isnan(rows)
        result = np.empty(rows.shape)
        for group in equal_rows(known):
            result[group] = self._project_known(rows[group], known[group[0]])
        return result

    def _project_known(self, rows: Array, known: Array) -> Array:
        if known.all():
            return map_rows(self.projection.apply, rows)
        if not known.any():
            return rows
        left = self.constraints.restrict(known)
        result = map_rows(gap_projection(self.constraints, self.covariance, left).apply, rows)
        result[:, ~left.determined] = np.nan
        return result


def has_gaps(values: Array) -> bool:
    """Tell whether any value is NaN, without a mask of the table's size."""
    return bool(values.size and np.isnan(values.min()))
