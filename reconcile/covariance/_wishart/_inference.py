"""Standard errors, likelihood ratios and the table of parameters.

An order's parameters are estimated from the finer orders' estimated innovations. Its own Hessian
treats those as known, and so understates the uncertainty.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import ndtr

from reconcile.covariance._wishart._layout import CROSS, KIND_NAMES, Layout
from reconcile.covariance._wishart._likelihood import Likelihood
from reconcile.covariance._wishart._series import SeriesFit, to_innovations
from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy
from reconcile.linalg import Array, Mask, Sparse, require_memory

Fits: TypeAlias = dict[int, SeriesFit]  # By the position of the series.


class Entries(NamedTuple):
    """The free entries of U and B, for all orders of a series. Each field has shape (entries,).

    Attributes
    ----------
    rows, columns : the place of each entry in `SeriesFit.matrices()`
    parameter : the number of its parameter, counted through all orders
    is_cross : whether it is in B
    """

    rows: Array
    columns: Array
    parameter: Array
    is_cross: Mask


def _free_entries(fit: SeriesFit) -> Entries:
    """Join the layouts of all orders."""
    rows = []
    columns = []
    parameter = []
    is_cross = []
    n_earlier_parameters = 0
    for start, layout, _ in fit.orders():
        rows.append(start + layout.rows)
        columns.append(start + layout.columns)
        parameter.append(n_earlier_parameters + layout.parameter)
        is_cross.append(layout.is_cross)
        n_earlier_parameters += layout.n_parameters
    return Entries(
        np.concatenate(rows),
        np.concatenate(columns),
        np.concatenate(parameter),
        np.concatenate(is_cross),
    )


def _cross_entries(fit: SeriesFit) -> tuple[Array, Array, Sparse]:
    """Return the rows and columns of B's free entries, and the matrix that sums them by parameter.

    That matrix has shape (parameters, entries of B). Its rows for the parameters of U are empty.
    """
    entries = _free_entries(fit)
    is_cross = entries.is_cross
    require_memory(
        5 * len(is_cross) ** 2, f"Inference on {fit.n_parameters:,} parameters", "Free fewer."
    )
    n_cross = is_cross.sum()
    places = (entries.parameter[is_cross], np.arange(n_cross))
    incidence = sparse.csr_array((np.ones(n_cross), places), shape=(fit.n_parameters, n_cross))
    return entries.rows[is_cross], entries.columns[is_cross], incidence


def _parameter_variances(fit: SeriesFit, n_rows: int) -> Array:
    """Return the diagonal of J⁻¹ H J⁻ᵀ / N, the covariance of estimates made in stages.

    H is block diagonal, with each order's Hessian. J adds to it how each order's gradient moves
    with the finer orders' B. The result has shape (parameters,).
    """
    rows, columns, incidence = _cross_entries(fit)
    moments = fit.moments.copy()
    hessians: list[Array] = []
    for start, layout, values in reversed(list(fit.orders())):
        hessians.insert(0, Likelihood(layout, moments[start:, start:]).hessian(values))
        to_innovations(moments, layout, values)
    hessian = block_diag(*hessians)

    # A change in a finer order's B changes its innovations, and through them all coarser ones.
    root, mixing = fit.matrices()
    passed_on = root @ root.T @ (np.linalg.inv(mixing) - np.eye(len(root)))
    through_finer = passed_on[rows][:, rows] * moments[columns][:, columns]
    inverse = np.linalg.inv(hessian + (incidence @ (incidence @ through_finer).T).T)
    return np.einsum("ij,ij->i", inverse @ hessian, inverse) / n_rows


def _joint_gain(fit: SeriesFit) -> float:
    """Return about how much lower the loss would be if all orders were fitted at once.

    That is g' F⁻¹ g / 2, the gain of one scoring step, where g is the gradient of the whole loss
    in the parameters of B, and F is their information matrix.
    """
    rows, columns, incidence = _cross_entries(fit)
    if not len(rows):
        return 0.0
    is_in_loadings = np.diff(incidence.indptr) > 0
    incidence = incidence[is_in_loadings]

    root, mixing = fit.matrices()
    unmixing = np.linalg.inv(mixing)  # Takes errors to innovations.
    weights = unmixing.T @ root @ root.T
    innovation_moments = unmixing @ fit.moments @ unmixing.T
    gradient = incidence @ (weights @ innovation_moments)[rows, columns]
    precision = weights @ unmixing
    by_entry = precision[rows][:, rows] * innovation_moments[columns][:, columns]
    information = incidence @ (incidence @ by_entry).T
    return float(gradient @ np.linalg.solve(information, gradient) / 2)


def likelihood_ratio(small_fits: Fits, large_fits: Fits, n_rows: int) -> float:
    """Return twice the gain in log-likelihood of the larger model, over all series.

    The χ² law holds at the joint maximum over all orders, so both losses are corrected to that.
    """
    gains = []
    for series, small in small_fits.items():
        large = large_fits[series]
        gains.append(small.loss() - _joint_gain(small) - large.loss() + _joint_gain(large))
    return max(2 * n_rows * sum(gains), 0.0)


def have_same_moments(first_fits: Fits, second_fits: Fits) -> bool:
    """Tell whether two models were fitted to the same data."""
    if list(first_fits) != list(second_fits):
        return False
    for series, first in first_fits.items():
        second = second_fits[series]
        if first.unit != second.unit or not np.array_equal(first.moments, second.moments):
            return False
    return True


def are_nested(small_fits: Fits, large_fits: Fits) -> bool:
    """Tell whether every covariance that the small model allows is allowed by the large one."""
    for series, small in small_fits.items():
        for inner, outer in zip(small.layouts, large_fits[series].layouts, strict=True):
            if not _is_special_case(inner, outer):
                return False
    return True


def _is_special_case(inner: Layout, outer: Layout) -> bool:
    """Tell whether `outer` forces no zero or tie that `inner` does not."""
    # With distinct, non-zero values, U and B have no zeros or ties but those of `inner`. Any
    # further one in `outer` changes them on their way through it.
    distinct_values = np.sqrt(np.arange(2, inner.n_parameters + 2))
    matrices = inner.matrices(distinct_values)
    passed_through = outer.matrices(outer.values(*matrices))
    return np.allclose(np.hstack(passed_through), np.hstack(matrices))


def summary_table(fits: Fits, hierarchy: Hierarchy, n_rows: int) -> pd.DataFrame:
    """Return a row for each parameter, with a two-sided z-test of whether it is zero."""
    columns = ["parameter", "kind", "estimate", "std_error"]
    records = []
    if isinstance(hierarchy, CrossTemporalHierarchy):
        columns.insert(0, "series")
        for series, fit in fits.items():
            for record in _parameter_records(fit, hierarchy.temporal.names, n_rows):
                record["series"] = hierarchy.cross_sectional.names[series]
                records.append(record)
    else:
        for fit in fits.values():
            records.extend(_parameter_records(fit, hierarchy.names, n_rows))

    table = pd.DataFrame(records, columns=columns)
    z = table["estimate"] / table["std_error"]
    can_be_zero = table["kind"] != "diagonal"
    z = z.where(can_be_zero).astype(float)
    return table.assign(z=z, p_value=2 * ndtr(-z.abs()))


def _parameter_records(
    fit: SeriesFit, slot_names: Sequence[str], n_rows: int
) -> list[dict[str, str | float]]:
    """Return each parameter's name, kind, estimate and standard error, in the data's units."""
    kinds = np.concatenate([layout.kinds for layout in fit.layouts])
    # B has no units, and U has the inverse of the data's.
    units = np.where(kinds == CROSS, 1.0, 1 / fit.unit)
    estimates = units * np.concatenate(fit.values)
    std_errors = units * np.sqrt(_parameter_variances(fit, n_rows))
    names = _parameter_names(fit, slot_names)
    return [
        {"parameter": name, "kind": KIND_NAMES[kind], "estimate": estimate, "std_error": std_error}
        for name, kind, estimate, std_error in zip(names, kinds, estimates, std_errors, strict=True)
    ]


def _parameter_names(fit: SeriesFit, slot_names: Sequence[str]) -> list[str]:
    """Name each parameter by its entries: "U[a, b]", or "B[a, c] = B[a, d]" if two are tied."""
    entry_names: list[list[str]] = [[] for _ in range(fit.n_parameters)]
    for row, column, parameter, is_cross in zip(*_free_entries(fit), strict=True):
        matrix = "B" if is_cross else "U"
        row_name = slot_names[fit.slots[row]]
        column_name = slot_names[fit.slots[column]]
        entry_names[parameter].append(f"{matrix}[{row_name}, {column_name}]")
    return [" = ".join(names) for names in entry_names]
