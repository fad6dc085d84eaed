"""The table of parameters that `WishartCovariance.summary` returns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from reconcile.covariance._wishart._inference import Fits, free_entries, parameter_variances
from reconcile.covariance._wishart._layout import CROSS, KIND_NAMES
from reconcile.covariance._wishart._series import SeriesFit
from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy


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
    std_errors = units * np.sqrt(parameter_variances(fit, n_rows))
    names = _parameter_names(fit, slot_names)
    return [
        {"parameter": name, "kind": KIND_NAMES[kind], "estimate": estimate, "std_error": std_error}
        for name, kind, estimate, std_error in zip(names, kinds, estimates, std_errors, strict=True)
    ]


def _parameter_names(fit: SeriesFit, slot_names: Sequence[str]) -> list[str]:
    """Name each parameter by its entries: "U[a, b]", or "B[a, c] = B[a, d]" if two are tied."""
    entry_names: list[list[str]] = [[] for _ in range(fit.n_parameters)]
    for row, column, parameter, is_cross in zip(*free_entries(fit), strict=True):
        matrix = "B" if is_cross else "U"
        row_name = slot_names[fit.slots[row]]
        column_name = slot_names[fit.slots[column]]
        entry_names[parameter].append(f"{matrix}[{row_name}, {column_name}]")
    return [" = ".join(names) for names in entry_names]
