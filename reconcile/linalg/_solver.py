"""The MinT projection for whole tables, in which some forecasts may be missing."""

from typing import Any

import numpy as np

from reconcile.linalg._arrays import Array, chunks, equal_rows, map_rows
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.routes._choice import gap_projection, make_projection
from reconcile.linalg.routes._gaps import by_imputing
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.sums._constraints import Constraints

_FEW_ROWS = 4
_MOSTLY = 0.9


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
        groups = equal_rows(known)
        # A factorisation pays where many rows share their gaps, or where those are many.
        rare = [at for at in groups if len(at) <= _FEW_ROWS and known[at[0]].mean() > _MOSTLY]
        is_done = np.zeros(len(rows), dtype=bool)
        for part in chunks(len(at := np.concatenate([np.zeros(0, np.intp), *rare])), rows.shape[1]):
            if (solved := by_imputing(self.projection, rows[at[part]].T)) is not None:
                result[at[part]], is_done[at[part]] = solved[0].T, solved[1]
        for group in groups:
            if not is_done[group].all():
                result[group] = self._project_known(rows[group], known[group[0]])
        return result

    def projection_for(self, known: Array) -> Projection:
        """Return the projection for rows that have forecasts of only some nodes."""
        if known.all():
            return self.projection
        return gap_projection(self.constraints, self.covariance, self.constraints.restrict(known))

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
