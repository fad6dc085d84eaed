"""The base class of the reconcilers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from reconcile._frames import is_dask
from reconcile._messages import warn
from reconcile._validation import Batch, read_draws, require_hierarchy
from reconcile.covariance import CovarianceEstimator, FixedCovariance
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import StructuredMatrix
from reconcile.linalg._arrays import Array, chunks, map_rows, require_memory, unit_columns
from reconcile.linalg._projection import propagated_variance
from reconcile.metrics import skill_scorer
from reconcile.reconcilers._lazy import lazily
from reconcile.reconcilers._transformer import NodeTransformer


class Reconciler(NodeTransformer):
    """Makes forecasts add up: `fit(residuals)`, then `transform(base)`.

    Tables have a column for each node and a row for each time step or cycle. Arrays are read by
    position, and pandas or polars frames by label. A NaN in the base forecasts is filled from
    the other nodes; if they do not determine it, it stays NaN, with a warning.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    """

    # Whether `_linear` exists, and whether it leaves rows that add up alone.
    _is_linear = True
    _keeps_actuals = True

    @property
    def hierarchy_(self) -> Hierarchy:
        return self._fitted_columns().hierarchy

    def predict(self, X: Any, **options: Any) -> Any:
        """The same as `transform`, so that scikit-learn's scorers work."""
        return self.transform(X, **options)

    def transform_samples(self, draws: Any, **options: Any) -> Array:
        """Reconcile each draw of an array of shape (draws, rows, nodes) or (draws, nodes)."""
        n_nodes = self.hierarchy_.n_nodes
        if is_dask(draws):
            return lazily(self, draws, "draws", options)
        if hasattr(draws, "columns"):
            return self.transform(draws, **options)
        grid = read_draws(draws, n_nodes)
        result = self._reconcile_draws(grid, self._batch(grid[0], options))
        self._warn_of_gaps(result)
        return result.reshape(np.shape(draws))

    def score(self, X: Any, y: Any = None, **options: Any) -> float:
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

    def error_variance(self, covariance: Any = None) -> Array:
        """Return each node's error variance after reconciling: the diagonal of M W M'.

        W is `covariance`, a fitted estimator or a matrix. By default it is the reconciler's own,
        if that has the units of the data.
        """
        self._require_linear("error variance")
        errors = self._own_covariance() if covariance is None else self._read_covariance(covariance)
        if errors is None:
            raise ValueError(
                f"This {type(self).__name__} has no covariance in the units of the data. Pass a "
                "fitted one: error_variance(ShrinkageCovariance().fit(residuals))."
            )
        return self._variance(errors)

    def _hierarchy_for(self, X: Any) -> Hierarchy:
        return require_hierarchy(self._given_hierarchy(), type(self).__name__)

    def _given_hierarchy(self) -> Any:
        return getattr(self, "hierarchy", None)

    def _linear(self, columns: Array) -> Array:
        """Return M @ columns. Reconcilers may override it with something faster."""
        return self._on_residuals(Batch.of(columns.T)).T

    def _on_residuals(self, batch: Batch) -> Array:
        if not self._keeps_actuals:
            raise ValueError(
                f"{type(self).__name__} changes forecasts that already add up, so its residuals "
                "do not follow from the base residuals. Use forecasts and actuals instead."
            )
        return map_rows(self._linear, batch.values)

    def _is_bounded(self) -> bool:
        """Tell whether `transform` does more than `_on_residuals` can show."""
        return bool(getattr(self, "nonnegative", False))

    def _final_limits(self) -> list[Any]:
        """Return the `Limits` of each reconciler whose output is averaged into this one's."""
        return [getattr(self, "_limits", None)]

    def _scored_residuals(self, residuals: Any, **options: Any) -> Any:
        """Return the residuals to score without actuals, or None if there are none."""
        name = type(self).__name__
        if not self._keeps_actuals:
            warn(f"{name} cannot be scored on residuals, so its score is NaN. Pass actuals as y.")
            return None
        if self._is_bounded():
            warn(f"Without actuals, {name} is scored without its limits. Pass actuals as y.")
        return self.transform_residuals(residuals, **options)

    def _reconcile_draws(self, draws: Array, batch: Batch) -> Array:
        """Reconcile (draws, rows, nodes), where `batch` describes the rows."""
        flat, rows = draws.reshape(-1, draws.shape[2]), np.tile(batch.row, len(draws))
        return self._reconcile(replace(batch, values=flat, row=rows)).reshape(draws.shape)

    def _own_covariance(self) -> StructuredMatrix | None:
        return None

    def _variance(self, errors: StructuredMatrix) -> Array:
        return propagated_variance(self._linear, errors)

    def _read_covariance(self, covariance: Any) -> StructuredMatrix:
        if isinstance(covariance, str) or hasattr(covariance, "fit"):
            name = "operator_" if isinstance(covariance, CovarianceEstimator) else "covariance_"
            if not hasattr(covariance, name):
                raise ValueError(
                    "covariance must be fitted, as in "
                    "make_covariance('shr').fit(residuals, hierarchy=hierarchy)."
                )
            labels = list(getattr(covariance, "feature_names_in_", []))
            if labels and self._columns.has_names and labels != list(self._columns.names):
                covariance = pd.DataFrame(covariance.covariance_, index=labels, columns=labels)
            else:
                covariance = getattr(covariance, name)
        return FixedCovariance(covariance)._estimate_for(None, self._columns)

    def _require_linear(self, what: str) -> None:
        self._fitted_columns()
        if not self._is_linear:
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
            matrix[:, part] = self._linear(unit_columns(n_nodes, np.arange(n_nodes)[part]))[nodes]
        return matrix
