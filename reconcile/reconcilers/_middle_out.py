"""Middle-out reconciliation."""

from collections.abc import Sequence

from reconcile._typing import TableLike
from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers.base._from_level import FromLevel


class MiddleOutReconciler(FromLevel):
    """Keeps one level's forecasts, sums them upwards and splits them downwards.

    Each bottom node gets its share of the kept node above it, and all others are sums of those.
    Forecasts have shape (rows, nodes), or (nodes,) for one row. The method is described in
    Gamakumara's *Probabilistic forecasts for hierarchical time series*.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    level : str or int, default 1
        The level to keep: its name, or its number counted from 0 at the top. Its nodes must not
        overlap.
    proportions : {"forecast", "average", "of_averages"} or weights, default "forecast"
        As in `TopDownReconciler`, with each kept node in the place of the top.
    chain : sequence of level names, optional
        Nested levels below `level`, for "forecast" to split through. By default all of them if
        they nest, and none where they cross.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    proportions_ : array of shape (bottom nodes,) or (rows, bottom nodes)
        Each bottom node's share of its kept node, unless they come from the forecasts.

    Examples
    --------
    The nodes are a year, its two halves and its four quarters. The halves are kept.

    >>> from reconcile import TemporalHierarchy
    >>> MiddleOutReconciler(TemporalHierarchy(4), "k2").fit().transform([0, 4, 8, 1, 1, 1, 3])
    array([12.,  4.,  8.,  2.,  2.,  2.,  6.])
    """

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        level: str | int = 1,
        proportions: str | TableLike = "forecast",
        *,
        chain: Sequence[str | int] | None = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.level = level
        self.proportions = proportions
        self.chain = chain

    def _kept_level(self) -> str | int:
        return self.level
