"""The weights by which top-down and middle-out split: given by the user, or learnt from actuals.

They have shape (1 or rows, bottom nodes), and need not sum to 1.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from reconcile._messages import warn
from reconcile._typing import TableLike
from reconcile._validation import Batch, Columns, Option, require_rows
from reconcile.exceptions import FallbackWarning
from reconcile.linalg import Array, has_gaps, reciprocal
from reconcile.metrics import column_means
from reconcile.reconcilers.solving._splitting import Split


def read_weights(weights: TableLike, what: str, columns: Columns, n_rows: int = 0) -> Array:
    """Read a table of the bottom nodes, or a mapping by their names."""
    if isinstance(weights, Mapping):
        weights = pd.Series(weights)
    values = columns.read_bottom(weights, what)
    if has_gaps(values):
        raise ValueError("proportions has a NaN. Use 0 for a node that gets nothing.")
    return values


PROPORTIONS = Option("proportions", read_weights)


def weights_for(batch: Batch, learnt: Array | None) -> Array | None:
    """Return the batch's weights: those given to `transform`, or else the `learnt` ones."""
    given = batch.get(PROPORTIONS)
    if given is not None:
        return given
    if learnt is None or len(learnt) == 1:
        return learnt
    return require_rows(learnt, batch.n_rows, "proportions")[batch.row]


def past_weights(method: str, split: Split, actuals: Array, columns: Columns) -> Array:
    """Return each bottom node's past share of its parent, from (rows, nodes) actuals.

    `split` leads straight to the bottom. The `method` "average" is the mean of child / parent,
    without the rows where the parent is zero. "of_averages" is mean child / mean parent.
    """
    parent_of_child = split.parent_of_child()
    children = actuals.T[split.children]
    is_unseen = np.isnan(children).all(axis=1)
    if is_unseen.any():
        _warn_of_no_actuals(split.children[is_unseen], columns)
        children[is_unseen] = 0.0

    # A share needs its whole parent: the sum of the parts, or else the parent's own actual.
    wholes = split.weights @ children
    wholes = np.where(np.isnan(wholes), actuals.T[split.parents], wholes)[parent_of_child]
    is_observed = ~np.isnan(children + wholes)
    parts = np.where(is_observed, children, 0.0)
    wholes = np.where(is_observed, wholes, 0.0)
    if method == "average":
        n_rows_with_share = (wholes != 0).sum(axis=1)
        shares = (parts * reciprocal(wholes)).sum(axis=1) * reciprocal(n_rows_with_share)
    else:
        shares = parts.sum(axis=1) * reciprocal(wholes.sum(axis=1))

    # If a child was never seen beside its parent, it and its siblings go by their own means.
    n_unmatched_children = np.bincount(parent_of_child, ~is_observed.any(axis=1))
    goes_by_mean = n_unmatched_children[parent_of_child] > 0
    return np.where(goes_by_mean, column_means(children.T), shares)[None, :]


def _warn_of_no_actuals(nodes: Array, columns: Columns) -> None:
    message = f"There are no actuals for {columns.listed(nodes)}, so each gets a share of zero."
    subject = columns.subject(nodes)
    warn(FallbackWarning(message, kind="no_actuals", subject=subject, override="proportions"))
