"""Notices draws that disagree far more than the errors that they stand for.

An upper node's gap is its value less the sum of its bottom nodes' values. Real errors go together,
so their gaps are small. Draws made for each series alone have large gaps, and reconciling averages
those away, which leaves intervals too narrow.
"""

import numpy as np

from reconcile._messages import warn
from reconcile._validation import Columns
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array, Constraints, chunks, has_gaps, reciprocal, row_squares
from reconcile.reconcilers.guards._moves import sample_of

_FEWEST_ROWS = 12  # With fewer, a size is too uncertain to compare.
_WIDER = 2.0  # Sizes come from a few rows, so a smaller factor between two could be chance.
_SMALL = 0.05  # Gaps below this share of an error barely change an interval.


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


def warn_of_independence(past: Array | None, draws: Array, columns: Columns) -> None:
    """Warn if the (draws, nodes) of one row seem to be made for each series alone.

    `past` holds the `gap_sizes` of the residuals. Most upper nodes must show the fault.
    """
    if past is None:
        return
    constraints = columns.hierarchy.constraints
    drawn = gap_sizes(constraints, draws - draws.mean(axis=0))
    if drawn is None:
        return
    nodes = constraints.upper[drawn > _WIDER * past + _SMALL]
    n_compared = np.count_nonzero(~np.isnan(drawn + past))
    if len(nodes) <= n_compared / 2:
        return
    message = (
        f"The draws of {columns.listed(nodes)} differ from the sums of their parts far more than "
        "the residuals did, as if each series was drawn alone. Reconciled intervals will then be "
        "too narrow. Give them the residuals' ranks first, with "
        "probabilistic.reorder_draws(draws, residuals)."
    )
    warn(UnreliableWarning(message, kind="independent_draws", subject=columns.subject(nodes)))
