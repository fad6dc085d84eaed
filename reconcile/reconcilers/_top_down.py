"""Top-down reconciliation."""

from collections.abc import Sequence

from reconcile._typing import TableLike
from reconcile.hierarchy import Hierarchy

# Pickles of formats 1 and 2 look for `MiddleOutReconciler` in this module.
from reconcile.reconcilers._middle_out import MiddleOutReconciler  # noqa: F401
from reconcile.reconcilers.base._from_level import FromLevel
from reconcile.reconcilers.solving._splitting import top_first


class TopDownReconciler(FromLevel):
    """Keeps the top level's forecasts, and splits them among the bottom nodes.

    reconciled = S p × top, where p holds the bottom nodes' shares and S sums them up. Forecasts
    have shape (rows, nodes), or (nodes,) for one row. Source: Gross and Sohl, for the past shares,
    as described in Gamakumara's *Probabilistic forecasts for hierarchical time series*.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    proportions : {"forecast", "average", "of_averages"} or weights, default "forecast"
        - "forecast" splits each parent by its children's base forecasts, level by level, and
          equally where they sum to zero.
        - "average" is the mean of bottom / top over the past rows whose top is not zero.
        - "of_averages" is the past mean of the bottom node over that of the top. Like "average",
          it needs actuals in `fit`.
        - Weights have shape (bottom nodes,), or (rows, bottom nodes) for each row of forecasts.
          They need not sum to 1. `transform(X, proportions=...)` takes them too.
    chain : sequence of level names, optional
        Nested levels for "forecast" to split through. By default all levels if they nest, and
        none where they cross.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    proportions_ : array of shape (bottom nodes,) or (rows, bottom nodes)
        Each bottom node's share, unless they come from the forecasts.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> TopDownReconciler(total).fit().transform([12, 1, 3])
    array([12.,  3.,  9.])
    >>> TopDownReconciler(total, "average").fit(y=[[4, 1, 3], [8, 6, 2]]).proportions_
    array([0.5, 0.5])
    """

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        proportions: str | TableLike = "forecast",
        *,
        chain: Sequence[str | int] | None = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.proportions = proportions
        self.chain = chain

    def _kept_level(self) -> str:
        return top_first(self.hierarchy_)[0]
