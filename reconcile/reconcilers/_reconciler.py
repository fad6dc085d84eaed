"""The base class of the reconcilers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self, overload

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from reconcile._frames import is_dask, is_frame
from reconcile._messages import advice, setting, silenced, warn
from reconcile._steps import (
    Batch,
    Causes,
    Columns,
    History,
    Step,
    StepDriver,
    read_draws,
    require_hierarchy,
    warn_unless_actuals_add_up,
    warn_unless_errors,
    with_settings,
)
from reconcile._typing import CovarianceLike, FrameT, NodeKey, OptionValue, TableLike
from reconcile.covariance import CovarianceEstimator, fitted_matrix
from reconcile.exceptions import UnreliableWarning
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
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._moves import (
    largest_error,
    sample_of,
    usual_error,
    warn_of_wild_moves,
)
from reconcile.reconcilers._projector import around_gaps, bottom_up_solver
from reconcile.reconcilers._window_plan import WindowPlan


class Reconciler(Step):
    """Makes forecasts add up: `fit(residuals)`, then `transform(base)`.

    Tables have a column for each node and a row for each time step or cycle. Arrays are read by
    position, and pandas or polars frames by label. A NaN in the base forecasts is filled from
    the other nodes; if they do not determine it, it stays NaN, with a warning.

    A subclass implements `reconcile`, and `learn` if it needs the past. Other hooks are optional.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. It may be left out inside a wrapper or a table, which supplies its own.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    n_features_in_ : int
        The number of nodes.
    feature_names_in_ : array of shape (nodes,)
        The labels of the frame given to `fit`, if it was given one.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> class SumUp(Reconciler):
    ...     def reconcile(self, batch):
    ...         return self.hierarchy_.aggregate(batch.values[:, self.hierarchy_.bottom])
    >>> SumUp(CrossSectionalHierarchy([[1, 1]])).fit().transform([12, 4, 5])
    array([9., 4., 5.])
    """

    # The `largest_error` of the history, which later warnings compare with.
    _past_error: float | None = None
    _usual_error: float | None = None  # That of the last whole fit.
    _limits: Limits | None = None  # Set by the subclasses that take any.

    def __init__(self, hierarchy: Hierarchy | None = None) -> None:
        self.hierarchy = hierarchy

    @property
    def hierarchy_(self) -> Hierarchy:
        """The hierarchy that it was fitted for."""
        return self._columns.hierarchy

    @overload
    def predict(self, X: FrameT, **options: OptionValue) -> FrameT: ...
    @overload
    def predict(self, X: TableLike, **options: OptionValue) -> Array: ...
    def predict(self, X: TableLike, **options: OptionValue) -> TableLike:
        """The same as `transform`, so that scikit-learn's scorers work."""
        return self.transform(X, **options)

    def transform_samples(self, draws: TableLike, **options: OptionValue) -> Array:
        """Reconcile each draw of an array of shape (draws, rows, nodes) or (draws, nodes).

        Draws that were made series by series give intervals that are too narrow. Pass them through
        `probabilistic.reorder_draws` first.
        """
        n_nodes = self.hierarchy_.n_nodes
        if is_dask(draws):
            return self._lazily(draws, "draws", options)
        if is_frame(draws):
            return self.transform(draws, **options)
        values = read_draws(draws, n_nodes)
        self._columns.warn_of_position("draws")
        driver = self.driver
        batch = driver.read_batch(values[0], options)
        result = driver.run_draws(values, batch)
        driver.warn_of_spread(batch, result[0])
        self._warn_of_gaps(result)
        return result.reshape(np.shape(draws))

    def score(self, X: TableLike, y: TableLike | None = None, **options: OptionValue) -> float:
        """Measure how much reconciling gains over the base forecasts.

        The score is 1 − `metrics.avg_rel_mse`, so 0 is no gain and higher is better. X holds base
        forecasts if there are actuals y, and residuals if there are not. Both have shape (rows,
        nodes).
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
        """Say why one reconciled forecast differs from its base forecast.

        X holds the base forecasts, of shape (rows, nodes). `node` is a name, or a position in node
        order. `row` is a position, or a label of X's index. The options are those of `transform`.

        Returns
        -------
        DataFrame
            A row for each `cause`, with the `change` that it made, largest first. The changes sum
            to reconciled minus base. A cause is one of these:

            - the name of a sum whose forecast disagreed with those of its bottom nodes;
            - "limits", which includes the overrides in `fixed`;
            - "guard", for what `robust` changed;
            - "method", for what this reconciler changes even in a row that adds up.
        """
        columns = self._columns
        table = columns.read(X, "base")
        nodes = columns.locate(node, "node")
        if len(nodes) != 1:
            raise ValueError(
                f"{node!r} stands for {len(nodes):,} nodes. Name one: {columns.listed(nodes)}."
            )
        driver = self.driver
        all_rows = driver.read_batch(table.values, options, table.source)
        batch = all_rows.take([table.row_at(row)])
        position = int(nodes[0])
        if np.isnan(batch.values[0, position]):
            raise ValueError(f"{node!r} has no base forecast in that row, so nothing moved it.")
        result = driver.run(batch)[0]
        return driver.explanation(batch, position, result)

    def apply_map(self, columns: Array) -> Array:
        """Hook: return M @ columns, for a linear reconciler with limits or with a faster way.

        M is the map without any limits. `columns` and the result have shape (nodes, any).
        """
        return self.reconcile(Batch.of(columns.T)).T

    def apply_transposed(self, columns: Array) -> Array:
        """Hook: return M' @ columns, for `explain`. By default this applies M to every node.

        `columns` and the result have shape (nodes, any).
        """
        n_nodes = len(columns)
        parts = [
            self._map_columns(n_nodes, chunk).T @ columns for chunk in chunks(n_nodes, n_nodes)
        ]
        return np.vstack(parts)

    def reconcile_residuals(self, batch: Batch) -> Array:
        """Hook: return the residuals after this step. By default they follow from the others."""
        capabilities = self.capabilities()
        if not capabilities.keeps_coherent:
            raise ValueError(
                f"{type(self).__name__} changes forecasts that already add up, by its "
                "capabilities(), so its residuals do not follow from the base residuals. Use "
                "forecasts and actuals instead."
            )
        if capabilities.linear:
            return map_rows(self.apply_map, batch.values)
        # Actuals add up, so they pass through, and can be taken as zero. The forecasts are then
        # minus the residuals.
        return -self.driver.run(batch.holding(-batch.values))

    @property
    def driver(self) -> "ReconcilerDriver":
        return ReconcilerDriver(self)

    def _fit_history(self, history: History, columns: Columns) -> None:
        residuals = history.residuals
        self._past_error = None
        self._usual_error = None
        if residuals is not None and not is_dask(residuals):
            self._past_error = largest_error(residuals)
            self._usual_error = usual_error(residuals)
        super()._fit_history(history, columns)

    def _hierarchy_for(self, X: TableLike | None) -> Hierarchy:
        return require_hierarchy(self.driver.given_hierarchy(), type(self).__name__)

    def _fit(self, history: History, columns: Columns) -> Self:
        if history.y is not None:
            warn_unless_actuals_add_up(columns, sample_of(history.y))
        self._fit_history(history, columns)
        # `fit(forecasts)` is scikit-learn's habit, and does no harm where nothing is learnt.
        if self._expects_small_bias() and self.capabilities().learns:
            warn_unless_errors(history)
        return self

    def _expects_small_bias(self) -> bool:
        """A method may be there to learn a large bias, and then takes errors far from zero."""
        return False

    def _matrix(self, nodes: Array, kind: str) -> Array:
        """Return the rows of M for some nodes. `kind` names the matrix in an error."""
        self.driver.require_linear(f"{kind} matrix")
        n_nodes = self.hierarchy_.n_nodes
        require_memory(
            len(nodes) * n_nodes,
            f"A dense {len(nodes):,} x {n_nodes:,} {kind} matrix",
            "Use transform, which needs no matrix.",
        )
        matrix = np.empty((len(nodes), n_nodes))
        for chunk in chunks(n_nodes, n_nodes):
            matrix[:, chunk] = self._map_columns(n_nodes, chunk)[nodes]
        return matrix

    def _map_columns(self, n_nodes: int, chunk: slice) -> Array:
        """Return M[:, chunk]."""
        return self.apply_map(unit_columns(n_nodes, np.arange(chunk.start, chunk.stop)))


class ReconcilerDriver(StepDriver):
    """Drives a reconciler by its hooks alone, as it must a user's. Its answers assume least."""

    step: Reconciler

    # Whether `robust=True` makes the reconciler tame wild forecasts by itself.
    has_guard = False

    # Before a fit

    def given_hierarchy(self) -> Hierarchy | None:
        """Return the hierarchy among the parameters, however deep, or None."""
        try:
            return self.step.hierarchy
        except AttributeError:  # A user's class that only works inside others may have none.
            return None

    def set_hierarchy(self, hierarchy: Hierarchy) -> None:
        """Give the reconciler the hierarchy of the one that holds it."""
        self.step.hierarchy = hierarchy

    def weight_by_std(self) -> None:
        """Make the reconciler weight each row by its `std`, if it has a switch for that."""

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        """Say how this reconciler serves the windows of a calendar, or raise a ValueError.

        `finest` is the history at the finest grain, with a column for each node of `series`. The
        reconciler need not be fitted, and is left as it is.
        """
        raise ValueError(
            f"{self.step!r} has no meaning on a calendar, where no cycle repeats. Use MinT, "
            "bottom-up, AutoReconciler or a mean of them, with any interval wrapper"
            + advice("; or ", setting("order"), " for fixed cycles")
            + "."
        )

    # Running

    def run(self, batch: Batch) -> Array:
        """Call `reconcile`, with any gaps filled first unless it handles them itself."""
        if has_gaps(batch.values) and not self.step.capabilities().fills_gaps:
            filler = bottom_up_solver(self.columns.hierarchy.constraints)
            return around_gaps(filler, batch, self.run)
        result = np.asarray(self.step.reconcile(batch), dtype=np.float64)
        if result.shape != batch.values.shape:
            raise ValueError(
                f"{type(self.step).__name__}.reconcile returned shape {result.shape} for rows of "
                f"shape {batch.values.shape}. Return every node: hierarchy_.aggregate sums the "
                "bottom up."
            )
        return result

    def warn_of_wild_rows(self, batch: Batch, result: Array) -> None:
        """Warn where a wild forecast has spread, or else of a move that nothing explains."""
        abilities = self.step.capabilities()
        only_shares_gaps = abilities.linear and abilities.keeps_coherent and not abilities.learns
        if only_shares_gaps or self.warn_of_spread(batch, result):
            return
        past_error = self.step._past_error
        warn_of_wild_moves(batch, result, past_error, abilities, self.final_limits(), self.columns)

    def warn_of_spread(self, batch: Batch, result: Array) -> bool:
        """Warn of the first of the `spreads`, and tell whether there is one."""
        with silenced():  # It solves some of the rows again.
            warning = next(self.spreads(batch, result), None)
        if warning is not None:
            warn(warning)
        return warning is not None

    def spreads(self, batch: Batch, result: Array) -> Iterator[UnreliableWarning]:
        """Yield a warning for each MinT in this reconciler that spreads a wild forecast.

        `result` only shows which rows to look at. So it may be that of a reconciler around this
        one, or a draw or a quantile.
        """
        yield from ()

    def run_draws(self, draws: Array, batch: Batch) -> Array:
        """Reconcile an array of shape (draws, rows, nodes), where `batch` describes the rows."""
        values = draws.reshape(-1, draws.shape[2])
        row = np.tile(batch.row, len(draws))
        return self.run(replace(batch, values=values, row=row)).reshape(draws.shape)

    def quantiles(self, batch: Batch, probabilities: Array) -> Array:
        """Return an array of shape (probabilities, rows, nodes), if there are intervals."""
        raise TypeError(f"This {type(self.step).__name__} has no intervals.")

    def refitted(self, history: History, **settings: object) -> Reconciler:
        """Return a copy that is fitted on other rows, with these settings wherever it has them."""
        copy = with_settings(self.step, **settings)
        copy.driver.fit(history, self.columns)
        return copy

    # Rows that arrive

    def can_update(self) -> bool:
        """Tell whether the fitted reconciler has kept all that `update` needs."""
        return False

    def update(self, history: History) -> None:
        """Add later rows in place, as if it were fitted on all. If that fails, nothing changes."""
        raise TypeError(f"This {type(self.step).__name__} has no partial_fit.")

    def n_rows_needed(self) -> int | None:
        """Return how many of the latest rows with any residual a fit needs, or None for all."""
        return None

    # Explaining

    def summary(self) -> str | None:
        """Say what the fit chose, if the reconciler chooses its own method."""
        return None

    def explanation(self, batch: Batch, node: int, result: Array) -> pd.DataFrame:
        """Return the frame of `explain` for one node, given a batch of one row and its result."""
        wanted = unit_columns(len(result), np.array([node]))[:, 0]
        causes = self.causes(batch, wanted, np.nan_to_num(result))
        return explanation(self.columns, batch.values[0], result, node, causes)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """The linear map gives the pull, and the limits are the cause of what that leaves."""
        self.require_linear("explanation by cause")
        pull = self.step.apply_transposed(wanted[:, None])[:, 0]
        if not self.step.capabilities().bounded:
            return Causes(pull)
        base = completed(self.columns.hierarchy.constraints, batch.values[0], result)
        return Causes(pull, limits=wanted @ result - pull @ base)

    # Limits

    def final_limits(self) -> list[Limits | None]:
        """Return the limits of each reconciler whose output is averaged into this one's.

        None stands for a reconciler whose limits are not known.
        """
        return [self.step._limits]

    def is_nonnegative(self) -> bool:
        """Tell whether the fitted reconciler is known to keep its results non-negative."""
        return all(limits is not None and limits.nonnegative for limits in self.final_limits())

    # Variances. M is the reconciler's linear map.

    def require_linear(self, what: str) -> None:
        """Raise unless the reconciler is fitted and has an M. `what` names what needs one."""
        check_is_fitted(self.step)
        if not self.step.capabilities().has_matrix:
            raise ValueError(
                f"This {type(self.step).__name__} is not one linear map, so it has no {what}."
            )

    def base_covariance(self) -> StructuredMatrix | None:
        """Return the covariance of the base errors, if there is one in the units of the data."""
        return None

    def fitted_estimator(self, short_name: str) -> CovarianceEstimator | None:
        """Return the covariance estimator of that name, if one was fitted to all the nodes."""
        return None

    def variance_of(self, errors: StructuredMatrix) -> Array:
        """Return the diagonal of M W M' for W = `errors`, of shape (nodes,)."""
        return propagated_variance(self.step.apply_map, errors)

    def variance_with_std(self, std: Array, errors: StructuredMatrix) -> Array | None:
        """Like `variance_of`, for the M that a `std` of shape (1, nodes) gives, if it is known."""
        return None
