"""Top-down and middle-out reconciliation."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from reconcile._messages import require_choice, warn
from reconcile._steps import Capabilities, Causes, projection
from reconcile._typing import TableLike
from reconcile._validation import Batch, Columns, History, Option, require_rows
from reconcile.hierarchy import Hierarchy, leaf_counts
from reconcile.linalg import Array, has_gaps, reciprocal
from reconcile.metrics import column_means
from reconcile.reconcilers.base._driver import ReconcilerDriver, ReconcilerParts
from reconcile.reconcilers.base._reconciler import Reconciler
from reconcile.reconcilers.guards._moves import wild_row_warning
from reconcile.reconcilers.solving._gaps import bottom_up_solver, filled
from reconcile.reconcilers.solving._splitting import Split, splits, top_first


def _read_weights(weights: TableLike, what: str, columns: Columns, n_rows: int = 0) -> Array:
    values = columns.read_bottom(
        pd.Series(weights) if isinstance(weights, Mapping) else weights, what
    )
    if has_gaps(values):
        raise ValueError("proportions has a NaN. Use 0 for a node that gets nothing.")
    return values


PROPORTIONS = Option("proportions", _read_weights)


class _FromLevel(Reconciler):
    proportions: Any
    chain: Sequence[Any] | None
    _weights: Array | None = None
    _direct: Split | None = None

    @abstractmethod
    def _kept_level(self) -> Any: ...

    def capabilities(self) -> Capabilities:
        linear = self._weights is not None and len(self._weights) == 1
        return projection(linear=linear, keeps_coherent=False, options=[PROPORTIONS])

    def learn(self, history: History) -> None:
        hierarchy, name = self.hierarchy_, type(self).__name__
        leaf_counts(hierarchy, name)
        if history.X is not None and history.y is None:
            raise ValueError(
                f"{name} cannot learn from residuals. Call fit(past_base, past_actuals), or fit() "
                "for forecast proportions and given weights."
            )
        level = hierarchy.labels.level(self._kept_level())
        chain = [self.chain] if isinstance(self.chain, str) else self.chain
        self._splits = splits(
            hierarchy, level, None if chain is None else list(map(hierarchy.labels.level, chain))
        )
        self._direct = splits(hierarchy, level, [])[0]
        self._filler = bottom_up_solver(hierarchy.constraints)
        self._weights = None
        if not isinstance(self.proportions, str):
            self._weights = _read_weights(self.proportions, "proportions", self._columns).copy()
        elif self.proportions != "forecast":
            require_choice("proportions", self.proportions, ("forecast", "average", "of_averages"))
            self._weights = self._historical(self._direct, history.y)
        if self._weights is not None:
            shares = self._direct.apply(np.ones((len(self._direct.parents), 1)), self._weights.T).T
            self.proportions_ = shares[0] if len(shares) == 1 else shares

    def _historical(self, split: Split, actuals: Array | None) -> Array:
        if actuals is None:
            raise ValueError(
                f"proportions={self.proportions!r} learns from history. Call "
                "fit(past_base, past_actuals), or fit(y=past_actuals)."
            )
        actuals = filled(self._filler, actuals).T
        bottom, parent = actuals[split.children], split.weights.tocsc().indices
        if (unseen := np.isnan(bottom).all(axis=1)).any():
            nodes = self._columns.listed(split.children[unseen])
            warn(f"There are no actuals for {nodes}, so each gets a share of zero.")
        bottom[unseen] = 0.0
        # A share needs its whole parent: the sum of the parts, or else the parent's own actual.
        totals = split.weights @ bottom
        totals = np.where(np.isnan(totals), actuals[split.parents], totals)[parent]
        observed = ~np.isnan(bottom + totals)
        own, totals = np.where(observed, bottom, 0.0), np.where(observed, totals, 0.0)
        if self.proportions == "average":
            own, totals = own * reciprocal(totals), totals != 0
        shares = own.sum(axis=1) * reciprocal(totals.sum(axis=1))
        # Parts that were never seen beside their whole have only their own means to go by.
        is_apart = np.bincount(parent, ~observed.any(axis=1))[parent] > 0
        return np.where(is_apart, column_means(bottom.T), shares)[None, :]

    def reconcile(self, batch: Batch) -> Array:
        assert self._direct is not None
        weights = _weights_for(batch, self._weights)
        kept = self._direct.parents
        base = batch.values
        if weights is None or has_gaps(base[:, kept]):
            base = filled(self._filler, base)
        columns = np.full(base.T.shape, np.nan)
        columns[kept] = base[:, kept].T
        if weights is None:
            for split in self._splits:
                self._warn_of_signs(split, columns[split.parents], base[:, split.children].T, batch)
                columns[split.children] = split.apply(
                    columns[split.parents], base[:, split.children].T
                )
        else:
            shares = self._direct.apply(np.ones((len(kept), 1)), weights.T)
            if np.fmin.reduce(weights, axis=None) < 0:
                self._warn_of_signs(self._direct, np.full((len(kept), 1), np.inf), shares, batch)
            bottom = self._direct.children
            split_up = shares * columns[kept][self._direct.weights.tocsc().indices]
            columns[bottom] = np.where(np.isnan(split_up), base[:, bottom].T, split_up)
        result = self._filler.constraints.sum_up(columns).T.copy()
        if has_gaps(result):
            at = np.isnan(result).any(axis=1)
            result[at] = self._filler.project(np.where(np.isnan(result), columns.T, result)[at])
        return result

    def _warn_of_signs(self, split: Split, totals: Array, shares: Array, batch: Batch) -> None:
        if split.weights.data.min(initial=0.0) >= 0 and not (shares < 0).any():
            return
        parents, rows = np.nonzero(split.cancelling(totals, shares))
        if len(rows):
            row = batch.row[rows.min()]
            nodes = split.parents[parents[rows == rows.min()]]
            message = (
                f"In row {row}, the parts of {self._columns.listed(nodes)} have mixed signs and "
                "nearly cancel, so their shares are extreme. Use MinT, or give proportions."
            )
            warn(
                wild_row_warning(
                    message, "cancelling_shares", row, nodes, self._columns, "proportions"
                )
            )

    @property
    def driver(self) -> "FromLevelDriver":
        return FromLevelDriver(self, self._driver_parts(), self._direct, self._weights)


class FromLevelDriver(ReconcilerDriver):
    """Explains a split by fixed shares, which may differ by row.

    `split` leads from the kept level straight to the bottom. `weights` are those of the fit, of
    shape (1 or rows, bottom), or None for forecast proportions. Before a fit, both are None.
    """

    def __init__(
        self, step: Reconciler, parts: ReconcilerParts, split: Split | None, weights: Array | None
    ) -> None:
        super().__init__(step, parts)
        self._split = split
        self._weights = weights

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        split = self._split
        weights = _weights_for(batch, self._weights)
        if split is None or weights is None:
            return super().causes(batch, wanted, result)
        n_parents = len(split.parents)
        shares = split.apply(np.ones((n_parents, 1)), weights.T)[:, 0]
        on_bottom = self.columns.hierarchy.constraints.onto_bottom(wanted[:, None])
        pull_by_child = shares * on_bottom[split.children, 0]
        parent_of_child = split.weights.tocsc().indices
        pull = np.zeros(len(wanted))
        pull[split.parents] = np.bincount(parent_of_child, pull_by_child, n_parents)
        return Causes(pull)


def _weights_for(batch: Batch, learnt: Array | None) -> Array | None:
    """Return the (1 or rows, bottom) weights given to `transform`, or else the `learnt` ones."""
    given = batch.get(PROPORTIONS)
    if given is not None:
        return given
    if learnt is None or len(learnt) == 1:
        return learnt
    return require_rows(learnt, batch.n_rows, "proportions")[batch.row]


class TopDownReconciler(_FromLevel):
    """Keeps the top level's forecasts, and splits them among the bottom nodes.

    Parameters
    ----------
    hierarchy : Hierarchy
    proportions : {"forecast", "average", "of_averages"} or weights
        "forecast" splits each parent by its children's base forecasts, level by level, and
        equally where they sum to zero. "average" is the mean past share of each bottom node,
        and "of_averages" its share of the past means; both need actuals in `fit`. Weights have
        a value for each bottom node, or a row of them for each row of forecasts;
        `transform(X, proportions=...)` takes them too.
    chain : sequence of level names, optional
        Nested levels for "forecast" to split through. By default all levels if they nest, and
        none where they cross.

    Attributes
    ----------
    proportions_ : array
        Each bottom node's share, unless they come from the forecasts.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> TopDownReconciler(CrossSectionalHierarchy([[1, 1]])).fit().transform([12, 1, 3])
    array([12.,  3.,  9.])
    """

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        proportions: str | TableLike = "forecast",
        *,
        chain: Sequence[Any] | None = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.proportions = proportions
        self.chain = chain

    def _kept_level(self) -> Any:
        return top_first(self.hierarchy_)[0]


class MiddleOutReconciler(_FromLevel):
    """Keeps one level's forecasts, sums them upwards and splits them downwards.

    Parameters
    ----------
    hierarchy : Hierarchy
    level : str or int
        The level to keep: its name, or its number counted from 0 at the top.
    proportions, chain
        As in `TopDownReconciler`.

    Examples
    --------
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
        chain: Sequence[Any] | None = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.level = level
        self.proportions = proportions
        self.chain = chain

    def _kept_level(self) -> Any:
        return self.level
