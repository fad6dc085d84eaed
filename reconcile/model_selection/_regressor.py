"""Any scikit-learn regressor, with forecasts that add up."""

from contextlib import suppress
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.model_selection import BaseCrossValidator, TimeSeriesSplit, check_cv
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import Tags, _safe_indexing, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from reconcile._frames import eager_frame, is_frame, new_frame, read_table
from reconcile._steps import (
    Columns,
    History,
    capabilities_of,
    on_dates_of,
    require_hierarchy,
    warn_unless_actuals_add_up,
)
from reconcile._typing import Splitter, TableLike
from reconcile.linalg import Array
from reconcile.reconcilers import first_hierarchy, fit_inner

_SPLITS = 5  # The default of scikit-learn's `TimeSeriesSplit`.
_FEWEST_ROWS = 3  # That needs two splits, and a row before the first.


class ReconciledRegressor(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Forecasts every node with a regressor, then reconciles.

    The reconciler learns from out-of-fold errors, since the in-sample residuals of flexible
    models are far too small.

    X has shape (rows, features), with rows in time order. y has shape (rows, nodes), or
    (rows, bottom) if it holds only the bottom nodes. Forecasts always have shape (rows, nodes).

    Parameters
    ----------
    estimator : regressor or pipeline
        One that takes a single target is fitted once for each node.
    reconciler : reconciler
        It must have a hierarchy.
    cv : int or splitter, optional
        By default, or for an integer, a `TimeSeriesSplit`: no fold trains on later rows.
    n_jobs : int, optional
        How many folds to fit at once.

    Attributes
    ----------
    estimator_ : regressor
        A copy of `estimator`, fitted on all rows.
    reconciler_ : reconciler
        A copy of `reconciler`, fitted on the out-of-fold forecasts.
    n_features_in_, feature_names_in_
        Those of `estimator_`, if it has them.

    Examples
    --------
    >>> import numpy as np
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
        given_hierarchy = first_hierarchy([self.reconciler])
        columns = Columns(require_hierarchy(given_hierarchy, type(self.reconciler).__name__))
        y = on_dates_of(X, y, "y")
        targets = columns.learn(columns.all_nodes(y), "y")
        n_rows = np.shape(X)[0]
        if n_rows != len(targets):
            raise ValueError(f"X has {n_rows} rows but y has {len(targets)}. Pass one of each.")

        model = clone(self.estimator)
        if not get_tags(model).target_tags.multi_output:
            model = MultiOutputRegressor(model)
        history = self._out_of_fold_history(model, X, targets)
        warn_unless_actuals_add_up(columns, targets)
        self.reconciler_ = fit_inner(self.reconciler, history, columns)
        self.estimator_ = model.fit(X, targets)

        self._remember_form(y, columns)
        with suppress(AttributeError):  # Not every regressor records these.
            self.n_features_in_ = model.n_features_in_
        with suppress(AttributeError):
            self.feature_names_in_ = model.feature_names_in_
        return self

    def _out_of_fold_history(self, model: BaseEstimator, X: TableLike, targets: Array) -> History:
        """Return the forecasts of the rows that folds hold out, in time order, with the actuals."""
        folds = list(self._splitter(len(targets)).split(X, targets))
        forecasts = Parallel(self.n_jobs)(
            delayed(_forecast_fold)(model, X, targets, train, test) for train, test in folds
        )
        rows = np.concatenate([test for _, test in folds])
        history = History(np.vstack(forecasts), targets[rows])
        return history.rows(np.argsort(rows, kind="stable"))

    def _splitter(self, n_rows: int) -> BaseCrossValidator:
        if n_rows < _FEWEST_ROWS:
            raise ValueError(f"Out-of-fold errors need at least {_FEWEST_ROWS} rows; got {n_rows}.")
        if self.cv is None:
            return TimeSeriesSplit(min(_SPLITS, n_rows - 1))
        if isinstance(self.cv, int | np.integer):
            return TimeSeriesSplit(self.cv)
        return check_cv(self.cv)

    def _remember_form(self, y: TableLike, columns: Columns) -> None:
        """Keep the labels and the library of y, so that forecasts can come in the same form."""
        self._labels = columns.fit_labels
        table = read_table(y, "y")
        self._bottom_labels = None
        if table.values.shape[1] != columns.hierarchy.n_nodes:
            self._bottom_labels = table.labels
        self._backend = None
        if is_frame(y):
            self._backend = eager_frame(y, "y").implementation.value

    def predict_base(self, X: TableLike) -> Any:
        """Return the regressor's own forecasts of all nodes, which need not add up."""
        check_is_fitted(self)
        names = list(self.reconciler_.driver.columns.names)
        values = np.asarray(self.estimator_.predict(X), dtype=np.float64).reshape(-1, len(names))
        if self._labels is None:
            return values
        in_node_order = new_frame(values, names, self._backend)
        frame = nw.from_native(in_node_order).select(self._labels).to_native()
        if isinstance(frame, pd.DataFrame) and isinstance(X, pd.DataFrame | pd.Series):
            return frame.set_axis(X.index)
        return frame

    def predict(self, X: TableLike) -> Any:
        """Return forecasts of all nodes that add up. They are a frame if y was one."""
        base = self.predict_base(X)
        return self.reconciler_.transform(base)

    @available_if(lambda self: capabilities_of(self.reconciler).intervals)
    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> tuple[Any, Any]:
        """Return `(lower, upper)`, if the reconciler is probabilistic."""
        base = self.predict_base(X)
        return self.reconciler_.predict_interval(base, coverage)  # type: ignore[attr-defined]

    def score(self, X: TableLike, y: TableLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean R² over all nodes."""
        forecasts = self.predict(X)
        columns = self.reconciler_.driver.columns
        y = self._in_order_of_fit(on_dates_of(X, y, "y"))
        actual = columns.match(columns.all_nodes(y), "y").values
        predicted = columns.match(forecasts, "y").values
        return float(r2_score(actual, predicted, sample_weight=sample_weight))

    def _in_order_of_fit(self, y: TableLike) -> TableLike:
        """If y has the bottom columns that `fit` got, put them in that order.

        A hierarchy with no names of its own knows them only by position.
        """
        fitted_labels = self._bottom_labels
        if not fitted_labels:
            return y
        table = read_table(y, "y")
        if not table.labels or set(table.labels) != set(fitted_labels):
            return y
        return new_frame(table.matched(fitted_labels, "y").values, fitted_labels, "pandas")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags


def _forecast_fold(
    model: BaseEstimator, X: TableLike, targets: Array, train: Array, test: Array
) -> Array:
    """Fit a copy on the `train` rows, and return its (test rows, nodes) forecasts."""
    fitted = clone(model).fit(_safe_indexing(X, train), targets[train])
    forecasts = fitted.predict(_safe_indexing(X, test))
    return np.reshape(forecasts, (len(test), -1))
