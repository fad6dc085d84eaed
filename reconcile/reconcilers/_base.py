"""The base class of the reconcilers."""

from dataclasses import replace
from typing import Self, overload

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from reconcile._frames import is_dask, is_frame
from reconcile._messages import held_back, is_silenced, silenced, warn
from reconcile._steps import Causes, Step, with_settings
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
    StructuredMatrix,
    chunks,
    has_gaps,
    map_rows,
    propagated_variance,
    require_memory,
    unit_columns,
)
from reconcile.metrics import skill_scorer
from reconcile.reconcilers._explain import completed, explanation
from reconcile.reconcilers._gap_sizes import gap_sizes, warn_of_independence
from reconcile.reconcilers._gaps import around_gaps, bottom_up_solver
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._moves import largest_error, sample_of, warn_of_wild_moves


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

    def __init__(self, hierarchy: Hierarchy | None = None) -> None:
        self.hierarchy = hierarchy

    @property
    def hierarchy_(self) -> Hierarchy:
        return self.columns_.hierarchy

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
        self.columns_.warn_of_position("draws")
        warn_of_independence(self._past_gaps, grid[:, 0], self.columns_)
        result = run_draws(self, grid, self.batch(grid[0], options))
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
        self._require_linear("error variance")
        errors = (
            self.own_covariance()
            if covariance is None
            else fitted_matrix(covariance, self.columns_)
        )
        if errors is None:
            raise ValueError(
                f"This {type(self).__name__} has no covariance in the units of the data. Pass a "
                "fitted one: error_variance(ShrinkageCovariance().fit(residuals))."
            )
        return self.variance_of(errors)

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
        columns = self.columns_
        table, nodes = columns.read(X, "base"), columns.locate(node, "node")
        if len(nodes) != 1:
            raise ValueError(
                f"{node!r} stands for {len(nodes):,} nodes. Name one: {columns.listed(nodes)}."
            )
        batch = self.batch(table.values, options, table.source).take([table.row_at(row)])
        if np.isnan(batch.values[0, nodes[0]]):
            raise ValueError(f"{node!r} has no base forecast in that row, so nothing moved it.")
        return self.explanation(batch, int(nodes[0]), self.run(batch)[0])

    def explanation(self, batch: Batch, node: int, result: Array) -> pd.DataFrame:
        """Internal. Explain one node's result in a batch of one row."""
        wanted = unit_columns(len(result), np.array([node]))[:, 0]
        with silenced():
            causes = self.causes(batch, wanted, np.nan_to_num(result))
        return explanation(self.columns_, batch.values[0], result, node, causes)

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
        return -self.run(batch.holding(-batch.values))

    def run(self, batch: Batch) -> Array:
        """Internal. What a wrapper calls in place of `transform`."""
        if has_gaps(batch.values) and not self.capabilities().fills_gaps:
            return around_gaps(bottom_up_solver(self.hierarchy_.constraints), batch, self.run)
        result = np.asarray(self.reconcile(batch), dtype=np.float64)
        if result.shape != batch.values.shape:
            raise ValueError(
                f"{type(self).__name__}.reconcile returned shape {result.shape} for rows of shape "
                f"{batch.values.shape}. Return every node: hierarchy_.aggregate sums the bottom up."
            )
        return result

    def checked(self, batch: Batch) -> Array:
        """Internal. `run`, with a warning where a forecast moved further than anything explains."""
        can = self.capabilities()
        if is_silenced() or (can.linear and can.keeps_coherent and not can.learns):
            return self.run(batch)  # Such a map only shares out the gaps.
        with held_back() as held:
            result = self.run(batch)
        for warning in held:
            warn(warning)
        if not any(str(warning).startswith("In row") for warning in held):  # That says it better.
            warn_of_wild_moves(
                batch, result, self._past_error, can, self.final_limits(), self.columns_
            )
        return result

    def fit_history(self, history: History, columns: Columns) -> Self:
        past = history.residuals
        self._past_error = None if past is None or is_dask(past) else largest_error(past)
        return super().fit_history(history, columns)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        self._require_linear("explanation by cause")
        pull, limits = self.apply_transposed(wanted[:, None])[:, 0], 0.0
        if self.capabilities().bounded:
            limits = wanted @ result - pull @ completed(
                self.hierarchy_.constraints, batch.values[0], result
            )
        return Causes(pull, limits=limits)

    def given_hierarchy(self) -> Hierarchy | None:
        """Internal. Return the hierarchy among the parameters, however deep."""
        return vars(self).get("hierarchy")

    def refitted(self, history: History, **settings: object) -> Self:
        """Internal. Fit a copy on other rows, with these settings wherever it has them."""
        return with_settings(self, **settings).fit_history(history, self.columns_)

    def final_limits(self) -> list[Limits | None]:
        """Internal. Return the limits of each reconciler whose output is averaged into ours."""
        return [vars(self).get("_limits")]

    def own_covariance(self) -> StructuredMatrix | None:
        """Internal. Return the covariance of the base errors, if it has one with units."""
        return None

    def variance_of(self, errors: StructuredMatrix) -> Array:
        """Internal. Return the diagonal of M W M' for W = `errors`."""
        return propagated_variance(self.apply_map, errors)

    def _hierarchy_for(self, X: TableLike | None) -> Hierarchy:
        return require_hierarchy(self.given_hierarchy(), type(self).__name__)

    def _fit(self, history: History, columns: Columns) -> Self:
        if history.y is not None:
            warn_unless_actuals_add_up(columns, sample_of(history.y))
        self.fit_history(history, columns)
        past, sums = history.residuals, columns.hierarchy.constraints
        self._past_gaps = None if past is None or is_dask(past) else gap_sizes(sums, past)
        return self

    def _require_linear(self, what: str) -> None:
        check_is_fitted(self)
        if not self.capabilities().linear:
            raise ValueError(
                f"This {type(self).__name__} is not one linear map, so it has no {what}."
            )

    def _matrix(self, nodes: Array, kind: str) -> Array:
        self._require_linear(f"{kind} matrix")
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


def run_draws(reconciler: Reconciler, draws: Array, batch: Batch) -> Array:
    """Reconcile (draws, rows, nodes), where `batch` describes the rows."""
    flat, rows = draws.reshape(-1, draws.shape[2]), np.tile(batch.row, len(draws))
    return reconciler.run(replace(batch, values=flat, row=rows)).reshape(draws.shape)
