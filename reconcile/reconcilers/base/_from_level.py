"""The base class of top-down and middle-out, which keep one level and split it downwards."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from reconcile._messages import require_choice, warn
from reconcile._steps import Capabilities, Causes, projection
from reconcile._typing import TableLike
from reconcile._validation import Batch, History
from reconcile.hierarchy import leaf_counts
from reconcile.linalg import Array, Solver, has_gaps
from reconcile.reconcilers.base._reconciler import Reconciler, ReconcilerDriver
from reconcile.reconcilers.guards._moves import wild_row_warning
from reconcile.reconcilers.solving._gaps import bottom_up_solver, filled
from reconcile.reconcilers.solving._proportions import (
    PROPORTIONS,
    past_weights,
    read_weights,
    weights_for,
)
from reconcile.reconcilers.solving._splitting import Split, splits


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
