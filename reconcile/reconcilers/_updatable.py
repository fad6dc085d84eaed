"""What the reconcilers with a `partial_fit` share.

Only a caller's `fit` keeps rows. Wrappers and tables fit many times, and hold the history
themselves.
"""

from abc import abstractmethod
from copy import copy
from typing import Self

from reconcile._frames import is_dask
from reconcile._steps import (
    Columns,
    History,
    read_history,
    warn_unless_actuals_add_up,
    warn_unless_like_past_errors,
    without_empty_rows,
)
from reconcile._typing import TableLike
from reconcile.exceptions import InputError
from reconcile.reconcilers._moves import sample_of
from reconcile.reconcilers._reconciler import Reconciler, ReconcilerDriver


class Updatable(Reconciler):
    """Reads and checks later rows. A subclass says what it keeps, and how it adds them to that."""

    @abstractmethod
    def _n_rows_needed(self) -> int | None:
        """Return how many of the latest rows with any residual a fit needs, or None for all."""

    @abstractmethod
    def _keep(self, history: History) -> None:
        """Keep the rows of a fit, if the next one will need them."""

    @abstractmethod
    def _has_kept_enough(self) -> bool:
        """Tell whether what was kept serves the parameters as they are now."""

    @abstractmethod
    def _add_rows(self, history: History, columns: Columns) -> None:
        """Add later rows, by replacing attributes. None may be changed in place."""

    def _fit(self, history: History, columns: Columns) -> Self:
        super()._fit(history, columns)
        self._keep(history)
        return self

    def _fit_and_keep(self, history: History, columns: Columns) -> None:
        """Like `_fit`, for rows that have all been checked."""
        self._fit_history(history, columns)
        self._keep(history)

    def _partial_fit(self, X: TableLike | None, y: TableLike | None) -> Self:
        """Do `partial_fit`, once there is a fit."""
        columns = copy(self._columns)  # Reading notes what it has seen.
        history = read_history(columns, X, y, lazy=self._reads_dask())
        if self._columns.fit_labels is not None:
            columns = self._columns
        warn_unless_like_past_errors(history, self._past_error, self._usual_error)
        if history.y is not None:
            warn_unless_actuals_add_up(columns, sample_of(history.y))
        self._update(history, columns)
        return self

    def _can_update(self) -> bool:
        if not self.__sklearn_is_fitted__():
            return False
        given = self.driver.given_hierarchy()
        return (given is None or given == self.hierarchy_) and self._has_kept_enough()

    def _update(self, history: History, columns: Columns) -> None:
        """Add rows that are read already. If that fails, the earlier fit is put back."""
        if not self._can_update():
            raise _nothing_to_add_to(type(self).__name__)
        earlier_fit = dict(vars(self))
        try:
            self._add_rows(history, columns)
        except BaseException:
            self.__dict__ = earlier_fit
            raise

    def _remembered(self, history: History) -> History:
        """Return the rows that a half-life has not let go."""
        n_rows = self._n_rows_needed()
        if n_rows is None or len(history) <= n_rows or is_dask(history.X):
            return history
        return without_empty_rows(history).rows(slice(-n_rows, None))


class UpdatableDriver(ReconcilerDriver):
    """Lets wrappers and tables add rows to an `Updatable`."""

    step: Updatable

    def can_update(self) -> bool:
        return self.step._can_update()

    def update(self, history: History) -> None:
        self.step._update(history, self.columns)

    def n_rows_needed(self) -> int | None:
        return self.step._n_rows_needed()


def _nothing_to_add_to(owner: str) -> InputError:
    return InputError(
        f"This {owner} has not kept what partial_fit needs of its earlier rows. It was stored by "
        "release 1.1 or earlier, or fitted on a Dask array or inside another estimator, or its "
        "parameters have changed since. Call fit on all the rows once; partial_fit works from "
        "then on.",
        kind="cannot_update",
        owner=owner,
    )
