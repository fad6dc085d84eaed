"""Standard errors and likelihood ratios that allow for the order-by-order fit.

An order's parameters are estimated from the finer orders' estimated innovations. Its own Hessian
treats those as known, and so understates the uncertainty.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from reconcile.covariance._wishart._layout import CROSS
from reconcile.covariance._wishart._likelihood import Likelihood
from reconcile.covariance._wishart._series import SeriesFit, to_innovations
from reconcile.linalg import Array, Sparse, require_memory


class Entries(NamedTuple):
    """Every non-zero entry of a series' U and B, with parameters numbered through all orders."""

    rows: Array
    columns: Array
    parameter: Array
    is_cross: Array

    @staticmethod
    def of(fit: SeriesFit) -> "Entries":
        parts, offset = [], 0
        for start, layout, _ in fit.orders():
            own = (start + layout.rows, start + layout.columns, offset + layout.parameter)
            parts.append((*own, layout.is_cross))
            offset += layout.count
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def cross(self) -> tuple[Array, Array, Sparse]:
        """Return the rows and columns of B, and the matrix that sums them by parameter."""
        at, count = self.is_cross, self.parameter.max() + 1
        require_memory(5 * len(at) ** 2, f"Inference on {count:,} parameters", "Free fewer.")
        places = (self.parameter[at], np.arange(at.sum()))
        incidence = sparse.csr_array((np.ones(at.sum()), places), shape=(count, at.sum()))
        return self.rows[at], self.columns[at], incidence


def parameter_variances(fit: SeriesFit, n_rows: int) -> Array:
    """Return the diagonal of J⁻¹ H J⁻ᵀ / N, the covariance of estimates made in stages.

    H holds each order's Hessian. J adds how its score moves with the finer orders' B.
    """
    rows, columns, incidence = Entries.of(fit).cross()
    moments, hessians = fit.moments.copy(), []
    for start, layout, values in reversed(list(fit.orders())):
        hessians.append(Likelihood(layout, moments[start:, start:]).hessian(values))
        to_innovations(moments, layout, values)
    own = block_diag(*hessians[::-1])
    root, mixing = fit.matrices()
    passed_on = root @ root.T @ (np.linalg.inv(mixing) - np.eye(len(root)))
    through_finer = passed_on[rows][:, rows] * moments[columns][:, columns]
    inverse = np.linalg.inv(own + (incidence @ (incidence @ through_finer).T).T)
    return np.einsum("ij,ij->i", inverse @ own, inverse) / n_rows


def joint_gain(fit: SeriesFit) -> float:
    """Return about how much lower the loss would be if all orders were fitted at once."""
    rows, columns, incidence = Entries.of(fit).cross()
    incidence = incidence[np.diff(incidence.indptr) > 0]
    if not len(rows):
        return 0.0
    root, mixing = fit.matrices()
    unmix = np.linalg.inv(mixing)
    pulled, moments = unmix.T @ root @ root.T, unmix @ fit.moments @ unmix.T
    gradient = incidence @ (pulled @ moments)[rows, columns]
    information = (pulled @ unmix)[rows][:, rows] * moments[columns][:, columns]
    return float(gradient @ np.linalg.solve(incidence @ (incidence @ information).T, gradient) / 2)


def is_nested(small: SeriesFit, large: SeriesFit) -> bool:
    """Tell whether every covariance that `small` allows is also allowed by `large`."""
    for inner, outer in zip(small.layouts, large.layouts, strict=True):
        generic = inner.matrices(np.sqrt(np.arange(2, inner.count + 2)))
        if not np.allclose(np.hstack(outer.matrices(outer.values(*generic))), np.hstack(generic)):
            return False
    return True


def parameter_records(fit: SeriesFit, names: Sequence[str], n_rows: int) -> list[dict[str, Any]]:
    """Describe each parameter, in the units of the data."""
    entries, kinds = Entries.of(fit), np.concatenate([layout.kinds for layout in fit.layouts])
    labels: list[list[str]] = [[] for _ in kinds]
    for row, column, parameter, is_cross in zip(*entries, strict=True):
        pair = f"{names[fit.nodes[row]]}, {names[fit.nodes[column]]}"
        labels[parameter].append(f"{'B' if is_cross else 'U'}[{pair}]")
    units = np.where(kinds == CROSS, 1.0, 1 / fit.unit)
    estimates = units * np.concatenate(fit.values)
    errors = units * np.sqrt(parameter_variances(fit, n_rows))
    return [
        {
            "parameter": " = ".join(label),
            "kind": ("diagonal", "within", "cross")[kind],
            "estimate": estimate,
            "std_error": error,
        }
        for label, kind, estimate, error in zip(labels, kinds, estimates, errors, strict=True)
    ]
