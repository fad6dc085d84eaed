"""Notices draws that disagree far more than the errors that they stand for."""

import numpy as np

from reconcile._messages import warn
from reconcile._validation import Columns
from reconcile.linalg import Array, Constraints, chunks, has_gaps, reciprocal, row_squares
from reconcile.reconcilers.guards._moves import sample_of

_FEWEST = 12
_WIDER = 2.0
_SMALL = 0.05  # Gaps below this share of an error barely change an interval.


def gap_sizes(constraints: Constraints, errors: Array) -> Array | None:
    """Return the size of each upper node's gap beside that of its error, from a sample of rows."""
    if len(errors) < _FEWEST or not len(constraints.upper):
        return None
    sample, (sizes, gap_squares) = sample_of(errors), np.zeros((2, len(constraints.upper)))
    for part in chunks(len(sample), constraints.n_nodes, least=2):
        columns = np.ascontiguousarray(sample[part].T)
        own = columns[constraints.at_upper]
        gaps = own - constraints.sum_up(columns)[constraints.at_upper]
        if has_gaps(gaps):
            own, gaps = np.where(np.isnan(gaps), 0.0, own), np.nan_to_num(gaps)
        sizes += row_squares(own)
        gap_squares += row_squares(gaps)
    return np.where(sizes > 0, np.sqrt(gap_squares * reciprocal(sizes)), np.nan)


def warn_of_independence(past: Array | None, draws: Array, columns: Columns) -> None:
    """Warn if one row's draws were made with no regard to each other."""
    constraints = columns.hierarchy.constraints
    if past is None or (drawn := gap_sizes(constraints, draws - draws.mean(axis=0))) is None:
        return
    is_wide = drawn > _WIDER * past + _SMALL
    if 2 * is_wide.sum() > np.count_nonzero(~np.isnan(drawn + past)):
        warn(
            f"The draws of {columns.listed(constraints.upper[is_wide])} differ from the "
            "sums of their parts far more than the residuals did, as if each series was drawn "
            "alone. Reconciled intervals will then be too narrow. Give them the residuals' ranks "
            "first, with probabilistic.reorder_draws(draws, residuals)."
        )
