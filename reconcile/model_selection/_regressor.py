"""Any scikit-learn regressor, with forecasts that add up."""

from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.model_selection import TimeSeriesSplit, check_cv
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from reconcile._frames import eager_frame, is_frame, new_frame, read_table
from reconcile._steps import capabilities_of
from reconcile._typing import Splitter, TableLike
from reconcile._validation import (
    Columns,
    History,
    on_dates_of,
    require_hierarchy,
    warn_unless_actuals_add_up,
)
from reconcile.linalg import Array
from reconcile.reconcilers import first_hierarchy, fit_inner

_SPLITS = 5


class ReconciledRegressor(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Forecasts every node with a regressor, then reconciles.

    The reconciler learns from out-of-fold errors, since the in-sample residuals of flexible
    models are far too small. Rows must be in time order.

    Parameters
    ----------
    estimator : regressor or pipeline
        One that takes a single target is fitted once for each node.
    reconciler : reconciler
    cv : int or splitter, optional
        By default, or for an integer, a `TimeSeriesSplit`: no fold trains on later rows.
    n_jobs : int, optional
        How many folds to fit at once.

    Attributes
    ----------
    estimator_ : the regressor, fitted on all rows
    reconciler_ : the fitted reconciler

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> features, parts = np.random.default_rng(0).normal(size=(2, 50, 2))
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> model = ReconciledRegressor(DecisionTreeRegressor(), MinTReconciler(total))
    >>> model.fit(features, parts).predict(features).shape
    (50, 3)
    """

    _bottom_labels: list[str] | None = None

    def __init__(
        self,
        estimator: BaseEstimator,
        reconciler: BaseEstimator,
        *,
        cv: Splitter | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.reconciler = reconciler
        self.cv = cv
        self.n_jobs = n_jobs

    def fit(self, X: TableLike, y: TableLike) -> Self:
        """Learn from features X and targets y, which holds all nodes or only the bottom ones."""
        columns = Columns(
            require_hierarchy(first_hierarchy([self.reconciler]), type(self.reconciler).__name__)
        )
        y = on_dates_of(X, y, "y")
        targets = columns.learn(columns.all_nodes(y), "y")
        if np.shape(X)[0] != len(targets):
            raise ValueError(
                f"X has {np.shape(X)[0]} rows but y has {len(targets)}. Pass one of each."
            )
        model = clone(self.estimator)
        if not get_tags(model).target_tags.multi_output:
            model = MultiOutputRegressor(model)
        folds = list(self._splitter(len(targets)).split(X, targets))
        forecasts = Parallel(self.n_jobs)(
            delayed(_out_of_fold)(model, X, targets, *fold) for fold in folds
        )
        rows = np.concatenate([test for _, test in folds])
        history = History(np.vstack(forecasts), targets[rows]).rows(np.argsort(rows, kind="stable"))
        warn_unless_actuals_add_up(columns, targets)
        self.reconciler_ = fit_inner(self.reconciler, history, columns)
        self.estimator_ = model.fit(X, targets)
        self._labels, given = columns.fit_labels, read_table(y, "y")
        self._bottom_labels = given.labels if given.values.shape != targets.shape else None
        self._backend = eager_frame(y, "y").implementation.value if is_frame(y) else None
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(model, name):
                setattr(self, name, getattr(model, name))
        return self

    def predict_base(self, X: TableLike) -> Any:
        """Return the regressor's own forecasts of all nodes, which need not add up."""
        check_is_fitted(self)
        names = list(self.reconciler_.driver.columns.names)
        values = np.asarray(self.estimator_.predict(X), dtype=np.float64).reshape(-1, len(names))
        if self._labels is None:
            return values
        frame = new_frame(values, names, self._backend)
        frame = nw.from_native(frame).select(self._labels).to_native()
        return (
            frame.set_axis(X.index)
            if isinstance(frame, pd.DataFrame) and isinstance(X, pd.DataFrame | pd.Series)
            else frame
        )

    def predict(self, X: TableLike) -> Any:
        """Return forecasts of all nodes that add up. They are a frame if y was one."""
        base = self.predict_base(X)
        return self.reconciler_.transform(base)

    @available_if(lambda self: capabilities_of(self.reconciler).intervals)
    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> tuple[Any, Any]:
        """Return `(lower, upper)`, if the reconciler is probabilistic."""
        base, reconciler = self.predict_base(X), self.reconciler_
        return reconciler.predict_interval(base, coverage)  # type: ignore[attr-defined]

    def score(self, X: TableLike, y: TableLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean R² over all nodes."""
        forecast, columns = self.predict(X), self.reconciler_.driver.columns
        y, seen = on_dates_of(X, y, "y"), self._bottom_labels
        if seen and (given := read_table(y, "y")).labels and set(given.labels) == set(seen):
            y = new_frame(given.matched(seen, "y").values, seen, "pandas")
        tables = (columns.match(table, "y").values for table in (columns.all_nodes(y), forecast))
        return float(r2_score(*tables, sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def _splitter(self, n_rows: int) -> Any:
        if n_rows < 3:
            raise ValueError(f"Out-of-fold errors need at least 3 rows; got {n_rows}.")
        cv = min(_SPLITS, n_rows - 1) if self.cv is None else self.cv
        return TimeSeriesSplit(cv) if isinstance(cv, int | np.integer) else check_cv(cv)


def _out_of_fold(model: Any, X: TableLike, targets: Array, train: Array, test: Array) -> Array:
    fitted = clone(model).fit(_safe_indexing(X, train), targets[train])
    return np.reshape(fitted.predict(_safe_indexing(X, test)), (len(test), -1))
