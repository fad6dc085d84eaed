"""The base class of the reconcilers."""

from typing import Self, overload

import numpy as np
import pandas as pd

from reconcile._frames import is_dask, is_frame
from reconcile._steps import Step
from reconcile._typing import CovarianceLike, FrameT, NodeKey, OptionValue, TableLike
from reconcile._validation import (
    Batch,
    Columns,
    History,
    read_draws,
    require_hierarchy,
    warn_unless_actuals_add_up,
)
from reconcile.covariance import fitted_matrix
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    chunks,
    map_rows,
    require_memory,
    unit_columns,
)
from reconcile.metrics import skill_scorer
from reconcile.reconcilers.base._driver import ReconcilerDriver, ReconcilerParts
from reconcile.reconcilers.guards._gap_sizes import gap_sizes, warn_of_independence
from reconcile.reconcilers.guards._moves import largest_error, sample_of
from reconcile.reconcilers.limits._limits import Limits


class Reconciler(Step):
    """Makes forecasts add up: `fit(residuals)`, then `transform(base)`.

    Tables have a column for each node and a row for each time step or cycle. Arrays are read by
    position, and pandas or polars frames by label. A NaN in the base forecasts is filled from
    the other nodes; if they do not determine it, it stays NaN, with a warning.

    A subclass implements `reconcile`, and `learn` if it needs the past. Other hooks are optional.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    """

    _past_gaps: Array | None = None
    _past_error: float | None = None
    _limits: Limits | None = None

    def __init__(self, hierarchy: Hierarchy | None = None) -> None:
        self.hierarchy = hierarchy

    @property
    def hierarchy_(self) -> Hierarchy:
        return self._columns.hierarchy

    @overload
    def predict(self, X: FrameT, **options: OptionValue) -> FrameT: ...
    @overload
    def predict(self, X: TableLike, **options: OptionValue) -> Array: ...
    def predict(self, X: TableLike, **options: OptionValue) -> TableLike:
        """The same as `transform`, so that scikit-learn's scorers work."""
        return self.transform(X, **options)

    def transform_samples(self, draws: TableLike, **options: OptionValue) -> Array:
        """Reconcile each draw of an array of shape (draws, rows, nodes) or (draws, nodes)."""
        n_nodes = self.hierarchy_.n_nodes
        if is_dask(draws):
            return self._lazily(draws, "draws", options)
        if is_frame(draws):
            return self.transform(draws, **options)
        grid = read_draws(draws, n_nodes)
        self._columns.warn_of_position("draws")
        warn_of_independence(self._past_gaps, grid[:, 0], self._columns)
        driver = self.driver
        result = driver.run_draws(grid, driver.read_batch(grid[0], options))
        self._warn_of_gaps(result)
        return result.reshape(np.shape(draws))

    def score(self, X: TableLike, y: TableLike | None = None, **options: OptionValue) -> float:
        """Return 1 − AvgRelMSE against the base forecasts: 0 is no gain, and higher is better.

        X holds base forecasts if there are actuals y, and residuals if there are not.
        """
        return skill_scorer(self, X, y, **options)

    def projection_matrix(self) -> Array:
        """Return the dense M, of shape (nodes, nodes), for which reconciled = M @ base.

        Bounds and non-negativity play no part.
        """
        return self._matrix(np.arange(self.hierarchy_.n_nodes), "projection")

    def weight_matrix(self) -> Array:
        """Return the dense G, of shape (bottom, nodes), for which reconciled bottom = G @ base."""
        return self._matrix(self.hierarchy_.bottom, "weight")

    def error_variance(self, covariance: CovarianceLike | None = None) -> Array:
        """Return each node's error variance after reconciling: the diagonal of M W M'.

        W is `covariance`, a fitted estimator or a matrix. By default it is the reconciler's own,
        if that has the units of the data.
        """
        driver = self.driver
        driver.require_linear("error variance")
        if covariance is None:
            errors = driver.base_covariance()
        else:
            errors = fitted_matrix(covariance, self._columns)
        if errors is None:
            raise ValueError(
                f"This {type(self).__name__} has no covariance in the units of the data. Pass a "
                "fitted one: error_variance(ShrinkageCovariance().fit(residuals))."
            )
        return driver.variance_of(errors)

    def explain(
        self, X: TableLike, node: NodeKey, row: int = 0, **options: OptionValue
    ) -> pd.DataFrame:
        """Say why one forecast moved: a frame of `cause` and `change`, largest first.

        The changes sum to reconciled minus base. A cause is an upper node whose forecast disagreed
        with the sum of its bottom nodes; "limits", which includes `fixed`; "guard", for `robust`;
        or "method", for what this reconciler changes even in a row that adds up. `node` is a name,
        or a position in node order. `row` is a position, or a label of X's index. The options are
        those of `transform`.
        """
        columns = self._columns
        table, nodes = columns.read(X, "base"), columns.locate(node, "node")
        if len(nodes) != 1:
            raise ValueError(
                f"{node!r} stands for {len(nodes):,} nodes. Name one: {columns.listed(nodes)}."
            )
        driver = self.driver
        batch = driver.read_batch(table.values, options, table.source).take([table.row_at(row)])
        if np.isnan(batch.values[0, nodes[0]]):
            raise ValueError(f"{node!r} has no base forecast in that row, so nothing moved it.")
        return driver.explanation(batch, int(nodes[0]), driver.run(batch)[0])

    def apply_map(self, columns: Array) -> Array:
        """Hook: return M @ columns, for a linear reconciler with limits or with a faster way."""
        return self.reconcile(Batch.of(columns.T)).T

    def apply_transposed(self, columns: Array) -> Array:
        """Hook: return M' @ columns, for `explain`. By default this applies M to every node."""
        n_nodes, nodes = len(columns), np.arange(len(columns))
        parts = (
            self.apply_map(unit_columns(n_nodes, nodes[at])) for at in chunks(n_nodes, n_nodes)
        )
        return np.vstack([part.T @ columns for part in parts])

    def reconcile_residuals(self, batch: Batch) -> Array:
        """Hook: return the residuals after this step. By default they follow from the others."""
        can = self.capabilities()
        if not can.keeps_coherent:
            raise ValueError(
                f"{type(self).__name__} changes forecasts that already add up, by its "
                "capabilities(), so its residuals do not follow from the base residuals. Use "
                "forecasts and actuals instead."
            )
        if can.linear:
            return map_rows(self.apply_map, batch.values)
        return -self.driver.run(batch.holding(-batch.values))

    @property
    def driver(self) -> ReconcilerDriver:
        return ReconcilerDriver(self, self._driver_parts())

    def _driver_parts(self) -> ReconcilerParts:
        return ReconcilerParts(
            columns=self._fitted_columns,
            output_kind=self._output_kind(),
            fit=self._fit_history,
            past_error=self._past_error,
            limits=self._limits,
        )

    def _fit_history(self, history: History, columns: Columns) -> None:
        residuals = history.residuals
        self._past_error = None
        if residuals is not None and not is_dask(residuals):
            self._past_error = largest_error(residuals)
        super()._fit_history(history, columns)

    def _hierarchy_for(self, X: TableLike | None) -> Hierarchy:
        return require_hierarchy(self.driver.given_hierarchy(), type(self).__name__)

    def _fit(self, history: History, columns: Columns) -> Self:
        if history.y is not None:
            warn_unless_actuals_add_up(columns, sample_of(history.y))
        self._fit_history(history, columns)
        past, sums = history.residuals, columns.hierarchy.constraints
        self._past_gaps = None if past is None or is_dask(past) else gap_sizes(sums, past)
        return self

    def _matrix(self, nodes: Array, kind: str) -> Array:
        self.driver.require_linear(f"{kind} matrix")
        n_nodes = self.hierarchy_.n_nodes
        require_memory(
            len(nodes) * n_nodes,
            f"A dense {len(nodes):,} x {n_nodes:,} {kind} matrix",
            "Use transform, which needs no matrix.",
        )
        matrix = np.empty((len(nodes), n_nodes))
        for part in chunks(n_nodes, n_nodes):
            matrix[:, part] = self.apply_map(unit_columns(n_nodes, np.arange(n_nodes)[part]))[nodes]
        return matrix
