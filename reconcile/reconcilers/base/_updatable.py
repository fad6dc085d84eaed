"""The `partial_fit` of a reconciler that learns a covariance.

There are three ways to add rows, of which the first that applies is taken:

1. The method learns nothing from the rows, so there is nothing to add to.
2. Its covariance is a diagonal, whose running sums take the new rows.
3. It is fitted again, on the rows that it kept and the new ones.

Only a caller's `fit` keeps rows. Wrappers and tables fit many times, and hold the history
themselves.
"""

from abc import abstractmethod
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from sklearn.utils.metaestimators import available_if

from reconcile._frames import is_dask, require_no_infinity
from reconcile._typing import CovarianceLike, TableLike
from reconcile._validation import (
    Columns,
    History,
    read_history,
    warn_unless_actuals_add_up,
    warn_unless_like_past_errors,
    without_empty_rows,
)
from reconcile.covariance import (
    CovarianceEstimator,
    KeptRows,
    fit_side,
    has_running_sums,
    make_covariance,
    n_rows_needed,
    with_more_rows,
)
from reconcile.exceptions import InputError
from reconcile.reconcilers.base._reconciler import Reconciler, ReconcilerDriver
from reconcile.reconcilers.guards._moves import largest_error, sample_of


class _Memory(NamedTuple):
    """The past rows that a reconciler keeps.

    Attributes
    ----------
    rows : KeptRows or History
        The residuals alone; or, for a subclass that may read more, a copy of all that it was given.
    most_rows : int or None
        How many of the latest rows were kept, if a half-life let the others go.
    """

    rows: KeptRows | History
    most_rows: int | None = None

    def suffices(self, n_rows: int | None) -> bool:
        """Tell whether it holds so many of the latest rows. None stands for all of them."""
        if self.most_rows is None:
            return True
        return n_rows is not None and n_rows <= self.most_rows

    def followed_by(self, later: History) -> History:
        """Return the kept rows, and then the `later` ones."""
        if isinstance(self.rows, KeptRows):
            return History(self.rows.followed_by(later.required_residuals("partial_fit")))
        if self.rows.residuals is None:
            return later
        return self.rows.followed_by(later)


def _matches_fit(reconciler: "Updatable") -> bool:
    """Raise for a subclass with its own `fit`, whose work on the rows `partial_fit` would skip."""
    kind = type(reconciler)
    subclasses = [base for base in kind.__mro__ if issubclass(base, Updatable)][:-1]
    if kind.fit is Updatable.fit or any("partial_fit" in vars(base) for base in subclasses):
        return True
    raise AttributeError(
        f"{kind.__name__} overrides fit, which partial_fit would skip. Override partial_fit too, "
        "or override learn instead."
    )


class Updatable(Reconciler):
    """Gives `partial_fit` to a reconciler with the parameters and the attribute below."""

    covariance: CovarianceLike
    along: str | None
    robust: bool
    covariance_estimator_: CovarianceEstimator

    _memory: _Memory | None = None

    @available_if(_matches_fit)
    def partial_fit(self, X: TableLike | None = None, y: TableLike | None = None) -> Self:
        """Add newer residuals X, or base forecasts X and actuals y, of shape (rows, nodes).

        The result is that of `fit` on all the rows so far. The first call is a `fit`, and a later
        `fit` starts anew. A call that raises an error changes nothing.
        """
        if not self.__sklearn_is_fitted__():
            return super().fit(X, y)
        columns = copy(self._columns)  # Reading notes what it has seen.
        history = read_history(columns, X, y, lazy=True)
        if self._columns.fit_labels is not None:
            columns = self._columns
        warn_unless_like_past_errors(history, self._past_error, self._usual_error)
        if history.y is not None:
            warn_unless_actuals_add_up(columns, sample_of(history.y))
        self._update(history, columns)
        return self

    @abstractmethod
    def _read_settings(self) -> None:
        """Do all of `learn` that comes before the fit of the covariance."""

    @abstractmethod
    def _use(self, estimator: CovarianceEstimator, history: History) -> None:
        """Do all of `learn` that follows the fit of the covariance."""

    @abstractmethod
    def _has_users_learn(self) -> bool:
        """Tell whether a subclass has a `learn` of its own, which must then see every row."""

    def _learns_from_rows(self) -> bool:
        if self.robust or self._has_users_learn():
            return True
        return make_covariance(self.covariance).needs_residuals

    def _runs_on_sums(self) -> bool:
        """The guard of `robust` is learnt from the rows as the latest variances weight them."""
        if self.robust or self._has_users_learn():
            return False
        fitted = self.covariance_estimator_
        return has_running_sums(fitted, self.covariance, self._columns, self.along)

    def _n_rows_needed(self) -> int | None:
        if self._has_users_learn():
            return None
        return n_rows_needed(self.covariance)

    def _remembered(self, history: History) -> History:
        """Return the rows that a half-life has not let go."""
        n_rows = self._n_rows_needed()
        if n_rows is None or len(history) <= n_rows or is_dask(history.X):
            return history
        return without_empty_rows(history).rows(slice(-n_rows, None))

    def _can_update(self) -> bool:
        if not self.__sklearn_is_fitted__():
            return False
        if self.hierarchy is not None and self.hierarchy != self.hierarchy_:
            return False
        if not self._learns_from_rows() or self._runs_on_sums():
            return True
        return self._memory is not None and self._memory.suffices(self._n_rows_needed())

    def _update(self, history: History, columns: Columns) -> None:
        """Add rows that are read already. If that fails, the earlier fit is put back."""
        if not self._can_update():
            raise _nothing_to_add_to(type(self).__name__)
        earlier_fit = dict(vars(self))
        try:
            self._add_rows(_in_memory(history), columns)
        except BaseException:
            self.__dict__ = earlier_fit
            raise

    def _add_rows(self, history: History, columns: Columns) -> None:
        if not self._learns_from_rows():
            # The parameters may have changed.
            estimator = fit_side(
                self.covariance, History(), columns, self.along, weights_each_row=True
            )
        elif self._runs_on_sums():
            residuals = history.required_residuals("partial_fit")
            estimator = with_more_rows(self.covariance_estimator_, residuals, columns, self.along)
        else:
            assert self._memory is not None
            history.required_residuals("partial_fit")
            self._fit(self._memory.followed_by(history), columns)
            return
        self._fitted_columns = columns
        self._memory = None
        self._read_settings()
        self._use(estimator, History())
        self._describe_features(columns)
        if history.residuals is not None:
            self._past_error = max(self._past_error or 0.0, largest_error(history.residuals))

    def _fit(self, history: History, columns: Columns) -> Self:
        super()._fit(history, columns)
        self._keep(history)
        return self

    def _fit_history(self, history: History, columns: Columns) -> None:
        self._memory = None
        super()._fit_history(history, columns)

    def _keep(self, history: History) -> None:
        """Keep the rows of a fit, if the next one will need them."""
        if not self._learns_from_rows() or self._runs_on_sums() or is_dask(history.X):
            return
        if self._has_users_learn() or history.residuals is None:
            self._memory = _Memory(history.copy())
            return
        residuals = self._remembered(history).required_residuals("partial_fit")
        rows = KeptRows(residuals, self.covariance_estimator_, self.hierarchy_.grid)
        most_rows = self._n_rows_needed()
        if most_rows is not None and len(residuals) < most_rows:
            most_rows = None  # None has been let go yet.
        self._memory = _Memory(rows, most_rows)


class UpdatableDriver(ReconcilerDriver):
    """Lets wrappers and tables add rows to an `Updatable`."""

    step: Updatable

    def can_update(self) -> bool:
        return self.step._can_update()

    def update(self, history: History) -> None:
        self.step._update(history, self.columns)

    def n_rows_needed(self) -> int | None:
        return self.step._n_rows_needed()


def _in_memory(history: History) -> History:
    """Compute residuals that are a Dask array. New rows are few beside a whole history."""
    if not is_dask(history.X):
        return history
    residuals = np.asarray(history.X)
    require_no_infinity(residuals, "residuals")
    return History(residuals)


def _nothing_to_add_to(owner: str) -> InputError:
    return InputError(
        f"This {owner} has not kept what partial_fit needs of its earlier rows. It was stored by "
        "release 1.1 or earlier, or fitted on a Dask array or inside another estimator, or its "
        "parameters have changed since. Call fit on all the rows once; partial_fit works from "
        "then on.",
        kind="cannot_update",
        owner=owner,
    )
