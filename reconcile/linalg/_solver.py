"""The MinT projection for whole tables, in which some forecasts or errors may be missing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reconcile.linalg._arrays import (
    Array,
    chunks,
    equal_rows,
    has_gaps,
    map_rows,
    reciprocal,
    row_squares,
)
from reconcile.linalg._constraints import Constraints
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.routes._choice import gap_projection, make_projection
from reconcile.linalg.routes._gaps import by_imputing
from reconcile.linalg.routes._projection import Projection

# A new factorisation pays where many rows lack the same nodes, or where they lack many. Other rows
# are imputed, which gives the same answer.
_MOST_ROWS_IMPUTED = 4
_LEAST_SHARE_KNOWN = 0.9

# Each probe reconciles the whole table again, and only the rough size of its effect is needed.
_PROBES = 3
# A reconciled error counts as known if the missing residuals would change it by less than this
# share of its node's mean square. With correlations, nearly every error rests a little on each.
_NEGLIGIBLE_SHARE = 0.02


class Solver:
    """A reconciliation problem, and its projection. Reconcilers make one in `fit`, and store it.

    It factorises on first use. A pickle holds only the problem, so that routes can change between
    releases.

    Attributes
    ----------
    constraints : Constraints
        What must add up.
    covariance : StructuredMatrix
        W, of shape (nodes, nodes).
    """

    _projection: Projection | None = None

    def __init__(self, constraints: Constraints, covariance: StructuredMatrix) -> None:
        self.constraints = constraints
        self.covariance = covariance

    def __getstate__(self) -> dict[str, Any]:
        return {"constraints": self.constraints, "covariance": self.covariance}

    @property
    def projection(self) -> Projection:
        """The projection for rows that have a forecast of every node."""
        # Not a cached_property: its lock could block every Dask thread that this work waits for.
        if self._projection is None:
            self._projection = make_projection(self.constraints, self.covariance)
        return self._projection

    def projection_for(self, known: Array) -> Projection:
        """Return the projection for rows that have forecasts only of the nodes in a mask."""
        if known.all():
            return self.projection
        return gap_projection(self.constraints, self.covariance, self.constraints.restrict(known))

    def project(self, rows: Array) -> Array:
        """Reconcile a table of shape (rows, nodes).

        A NaN is filled from the other nodes if they determine it, and otherwise stays.
        """
        if not has_gaps(rows):
            return map_rows(self.projection.apply, rows)
        known = ~np.isnan(rows)
        groups = equal_rows(known)
        result = np.empty(rows.shape)
        is_done = self._impute(rows, _rows_to_impute(groups, known), out=result)
        for group in groups:
            if not is_done[group].all():
                result[group] = self._project_known(rows[group], known[group[0]])
        return result

    def _impute(self, rows: Array, positions: Array, out: Array) -> Array:
        """Reconcile the rows at `positions` into `out`, with no new factorisation.

        Return a mask of the rows for which that worked.
        """
        is_done = np.zeros(len(rows), dtype=bool)
        for chunk in chunks(len(positions), rows.shape[1]):
            chosen = positions[chunk]
            imputed = by_imputing(self.projection, rows[chosen].T)
            if imputed is not None:
                out[chosen] = imputed.columns.T
                is_done[chosen] = imputed.converged
        return is_done

    def _project_known(self, rows: Array, known: Array) -> Array:
        """Reconcile rows that all have forecasts of the `known` nodes, and of no others."""
        if known.all():
            return map_rows(self.projection.apply, rows)
        if not known.any():
            return rows
        restriction = self.constraints.restrict(known)
        projection = gap_projection(self.constraints, self.covariance, restriction)
        result = map_rows(projection.apply, rows)
        result[:, ~restriction.determined] = np.nan
        return result


def _rows_to_impute(groups: list[Array], known: Array) -> Array:
    """Return the rows that lack few nodes, and share that pattern with few other rows."""
    chosen = [np.zeros(0, dtype=np.intp)]
    for group in groups:
        if len(group) <= _MOST_ROWS_IMPUTED and known[group[0]].mean() > _LEAST_SHARE_KNOWN:
            chosen.append(group)
    return np.concatenate(chosen)


def known_errors(through: Callable[[Array], Array], residuals: Array) -> Array:
    """Return `through(residuals)`, with NaN where that rests on a missing residual.

    `through` reconciles a table of shape (rows, nodes), which is the shape of the result too.
    To count missing residuals as zero would flatter a reconciler. So we also fill them with random
    values of each node's usual size, and see which results that moves by enough to matter.
    """
    if not has_gaps(residuals):
        return through(residuals)
    is_missing = np.isnan(residuals)
    filled = np.nan_to_num(residuals)
    sizes = _usual_sizes(filled, is_missing)
    errors = np.array(through(filled))

    rng = np.random.default_rng(0)
    mean_squared_change = np.zeros(errors.shape)
    for _ in range(_PROBES):
        probe = rng.choice([-1.0, 1.0], errors.shape)
        probe *= rng.uniform(0.5, 1.5, errors.shape)  # With ±1, two of one size could cancel.
        probe *= sizes
        np.copyto(probe, filled, where=~is_missing)
        mean_squared_change += (through(probe) - errors) ** 2 / _PROBES

    is_doubtful = mean_squared_change > _NEGLIGIBLE_SHARE * np.mean(errors**2, axis=0)
    errors[is_missing | is_doubtful] = np.nan
    return errors


def _usual_sizes(filled: Array, is_missing: Array) -> Array:
    """Return each node's root mean square. A node with no residuals gets the others' median."""
    counts = (~is_missing).sum(axis=0)
    if not counts.any():
        return np.ones(len(counts))
    sizes = np.sqrt(row_squares(filled.T) * reciprocal(counts))
    sizes[counts == 0] = np.median(sizes[counts > 0])
    return sizes
