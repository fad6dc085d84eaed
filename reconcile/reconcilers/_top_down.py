"""Top-down and middle-out, which keep one level and split it downwards."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from reconcile._messages import require_choice, warn
from reconcile._steps import Batch, Capabilities, Causes, History, projection
from reconcile._typing import TableLike
from reconcile.hierarchy import Hierarchy, leaf_counts
from reconcile.linalg import Array, Solver, has_gaps
from reconcile.reconcilers._moves import wild_row_warning
from reconcile.reconcilers._projector import bottom_up_solver, filled
from reconcile.reconcilers._reconciler import Reconciler, ReconcilerDriver
from reconcile.reconcilers._splitting import (
    PROPORTIONS,
    Split,
    past_weights,
    read_weights,
    splits,
    top_first,
    weights_for,
)


class FromLevel(Reconciler):
    """Splits one level's forecasts among the bottom nodes, and sums those up.

    A subclass says which level that is. `TopDownReconciler` describes the parameters.
    """

    proportions: str | TableLike
    chain: Sequence[str | int] | None

    _splits: list[Split]  # From the kept level to the bottom, level by level.
    _direct: Split | None = None  # The same in one step.
    _weights: Array | None = None  # Of shape (1 or rows, bottom). None for forecast proportions.
    _filler: Solver  # Fills missing forecasts.

    @abstractmethod
    def _kept_level(self) -> str | int:
        """Return the level whose forecasts are kept, by name or by number."""

    def capabilities(self) -> Capabilities:
        has_constant_shares = self._weights is not None and len(self._weights) == 1
        return projection(linear=has_constant_shares, keeps_coherent=False, options=[PROPORTIONS])

    def learn(self, history: History) -> None:
        hierarchy = self.hierarchy_
        name = type(self).__name__
        leaf_counts(hierarchy, name)  # It raises for a hierarchy that is only a set of equations.
        if history.X is not None and history.y is None:
            raise ValueError(
                f"{name} cannot learn from residuals. Call fit(past_base, past_actuals), or fit() "
                "for forecast proportions and given weights."
            )
        level = hierarchy.labels.level(self._kept_level())
        self._splits = splits(hierarchy, level, self._chain_names())
        self._direct = splits(hierarchy, level, [])[0]
        self._filler = bottom_up_solver(hierarchy.constraints)
        self._weights = self._learn_weights(self._direct, history.y)
        if self._weights is not None:
            self.proportions_ = self._direct.fractions(self._weights).T
            if len(self.proportions_) == 1:
                self.proportions_ = self.proportions_[0]

    def reconcile(self, batch: Batch) -> Array:
        assert self._direct is not None
        weights = weights_for(batch, self._weights)
        kept = self._direct.parents
        base = batch.values
        if weights is None or has_gaps(base[:, kept]):
            base = filled(self._filler, base)

        # Of shape (nodes, rows). The splits write into it, from the kept level downwards.
        columns = np.full(base.T.shape, np.nan)
        columns[kept] = base[:, kept].T
        if weights is None:
            self._split_by_forecasts(columns, batch.holding(base))
        else:
            self._split_by_weights(columns, batch.holding(base), self._direct, weights)

        result = self._filler.constraints.sum_up(columns).T.copy()
        if has_gaps(result):
            # A sum is NaN if any part is, even where the kept level or a split gave it a value.
            has_gap = np.isnan(result).any(axis=1)
            known = np.where(np.isnan(result), columns.T, result)[has_gap]
            result[has_gap] = self._filler.project(known)
        return result

    @property
    def driver(self) -> "FromLevelDriver":
        return FromLevelDriver(self)

    def _chain_names(self) -> list[str] | None:
        """Return the names of the levels in `chain`, if it was given."""
        labels = self.hierarchy_.labels
        if self.chain is None:
            return None
        if isinstance(self.chain, str):
            return [labels.level(self.chain)]
        return [labels.level(level) for level in self.chain]

    def _learn_weights(self, direct: Split, actuals: Array | None) -> Array | None:
        """Return the (1 or rows, bottom) weights, or None if the forecasts are to give them."""
        if not isinstance(self.proportions, str):
            return read_weights(self.proportions, "proportions", self._columns).copy()
        require_choice("proportions", self.proportions, ("forecast", "average", "of_averages"))
        if self.proportions == "forecast":
            return None
        if actuals is None:
            raise ValueError(
                f"proportions={self.proportions!r} learns from history. Call "
                "fit(past_base, past_actuals), or fit(y=past_actuals)."
            )
        return past_weights(self.proportions, direct, filled(self._filler, actuals), self._columns)

    def _split_by_forecasts(self, columns: Array, batch: Batch) -> None:
        """Fill in `columns` level by level, in proportion to the children's base forecasts."""
        for split in self._splits:
            totals = columns[split.parents]
            shares = batch.values[:, split.children].T
            self._warn_of_signs(split, totals, shares, batch)
            columns[split.children] = split.apply(totals, shares)

    def _split_by_weights(self, columns: Array, batch: Batch, split: Split, weights: Array) -> None:
        """Fill in the bottom of `columns`. Under a parent that is NaN, base forecasts stay."""
        fractions = split.fractions(weights)
        if np.fmin.reduce(weights, axis=None) < 0:
            # These fractions serve whatever the totals are, so check them as for a large gap.
            endless_totals = np.full((len(split.parents), 1), np.inf)
            self._warn_of_signs(split, endless_totals, fractions, batch)
        bottom = fractions * columns[split.parents][split.parent_of_child()]
        base_bottom = batch.values[:, split.children].T
        columns[split.children] = np.where(np.isnan(bottom), base_bottom, bottom)

    def _warn_of_signs(self, split: Split, totals: Array, shares: Array, batch: Batch) -> None:
        """Warn of the first row in which shares of both signs nearly cancel."""
        if split.weights.data.min(initial=0.0) >= 0 and not (shares < 0).any():
            return
        is_cancelling = split.cancelling(totals, shares)
        rows = np.flatnonzero(is_cancelling.any(axis=0))
        if not len(rows):
            return
        row = batch.row[rows[0]]
        nodes = split.parents[is_cancelling[:, rows[0]]]
        columns = self._columns
        message = (
            f"In row {row}, the parts of {columns.listed(nodes)} have mixed signs and "
            "nearly cancel, so their shares are extreme. Use MinT, or give proportions."
        )
        warn(wild_row_warning(message, "cancelling_shares", row, nodes, columns, "proportions"))


class FromLevelDriver(ReconcilerDriver):
    """Explains a split by fixed shares, which may differ by row."""

    step: FromLevel

    def warn_of_wild_rows(self, batch: Batch, result: Array) -> None:
        """Only shares that cancel make a split wild, and the split itself names those."""

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        split = self.step._direct
        weights = weights_for(batch, self.step._weights)
        if split is None or weights is None:
            return super().causes(batch, wanted, result)
        fractions = split.fractions(weights)[:, 0]
        on_bottom = self.columns.hierarchy.constraints.onto_bottom(wanted[:, None])
        pull_by_child = fractions * on_bottom[split.children, 0]
        n_parents = len(split.parents)
        pull = np.zeros(len(wanted))
        pull[split.parents] = np.bincount(split.parent_of_child(), pull_by_child, n_parents)
        return Causes(pull)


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
