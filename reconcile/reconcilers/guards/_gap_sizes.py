"""The size of each upper node's gap: its value less the sum of its bottom nodes' values."""

import numpy as np

from reconcile.linalg import Array, Constraints, chunks, has_gaps, reciprocal, row_squares
from reconcile.reconcilers._moves import sample_of

_FEWEST_ROWS = 12  # With fewer, a size is too uncertain to compare.


def gap_sizes(constraints: Constraints, errors: Array) -> Array | None:
    """Return the root mean square of each upper node's gap, over that of its error.

    `errors` has shape (rows, nodes), and only a sample of its rows is read. The result has shape
    (upper nodes,), with NaN for a node that has no error. It is None if there is too little data.
    """
    n_upper = len(constraints.upper)
    if len(errors) < _FEWEST_ROWS or not n_upper:
        return None
    sample = sample_of(errors)
    error_squares = np.zeros(n_upper)
    gap_squares = np.zeros(n_upper)
    for chunk in chunks(len(sample), constraints.n_nodes, least=2):
        columns = np.ascontiguousarray(sample[chunk].T)
        upper = columns[constraints.at_upper]
        gaps = upper - constraints.sum_up(columns)[constraints.at_upper]
        if has_gaps(gaps):  # Where a residual is missing, both sums leave the row out.
            upper = np.where(np.isnan(gaps), 0.0, upper)
            gaps = np.nan_to_num(gaps)
        error_squares += row_squares(upper)
        gap_squares += row_squares(gaps)
    return np.where(error_squares > 0, np.sqrt(gap_squares * reciprocal(error_squares)), np.nan)
