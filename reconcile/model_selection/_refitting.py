"""The `partial_fit` of a reconciler that must see all of its rows again."""

from abc import abstractmethod
from copy import copy
from typing import Self

from reconcile._typing import TableLike
from reconcile._validation import (
    Columns,
    History,
    read_history,
    warn_unless_like_past_errors,
    without_empty_rows,
)
from reconcile.exceptions import InputError
from reconcile.reconcilers import Blend


class RefittingBlend(Blend):
    """Keeps the rows of a caller's `fit`, and adds to them by fitting again.

    Wrappers and tables fit many times, and hold the history themselves, so their fits keep nothing.
    """

    _kept: History | None = None
    _most_kept: int | None = None  # The limit on the kept rows, once older ones may have gone.

    def partial_fit(self, X: TableLike | None = None, y: TableLike | None = None) -> Self:
        """Add newer residuals X, or base forecasts X and actuals y, of shape (rows, nodes).

        The result is that of `fit` on all the rows so far, and takes as long. The first call is a
        `fit`, and a later `fit` starts anew. A call that raises an error changes nothing.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y)
        columns = copy(self._columns)  # Reading notes what it has seen.
        history = read_history(columns, X, y)
        if self._columns.fit_labels is not None:
            columns = self._columns
        warn_unless_like_past_errors(history, self._past_error, self._usual_error)
        self._update(history, columns)
        return self

    @abstractmethod
    def _n_rows_needed(self) -> int | None:
        """Return how many of the latest rows with any residual a fit needs, or None for all."""

    def _remembered(self, history: History) -> History:
        """Return the rows that a half-life has not let go."""
        n_rows = self._n_rows_needed()
        if n_rows is None or len(history) <= n_rows:
            return history
        return without_empty_rows(history).rows(slice(-n_rows, None))

    def _can_update(self) -> bool:
        if self._kept is None or not self.__sklearn_is_fitted__():
            return False
        if self.driver.given_hierarchy() != self.hierarchy_:
            return False
        if self._most_kept is None:
            return True
        n_rows = self._n_rows_needed()
        return n_rows is not None and n_rows <= self._most_kept

    def _update(self, history: History, columns: Columns) -> None:
        """Add rows that are read already. If that fails, the earlier fit is put back."""
        if self._kept is None or not self._can_update():
            raise _nothing_to_add_to(type(self).__name__)
        history.required_residuals("partial_fit")
        earlier_fit = dict(vars(self))
        try:
            self._fit(self._kept.followed_by(history), columns)
        except BaseException:
            self.__dict__ = earlier_fit
            raise

    def _fit(self, history: History, columns: Columns) -> Self:
        super()._fit(history, columns)
        self._kept = self._remembered(history).copy()
        self._most_kept = None
        if len(self._kept) == self._n_rows_needed():
            self._most_kept = len(self._kept)
        return self

    def _fit_history(self, history: History, columns: Columns) -> None:
        self._kept = None
        super()._fit_history(self._remembered(history), columns)


def _nothing_to_add_to(owner: str) -> InputError:
    return InputError(
        f"This {owner} has not kept the earlier rows, which partial_fit needs. It was stored by "
        "release 1.1 or earlier, or fitted inside another estimator, or its parameters have "
        "changed since. Call fit on all the rows once; partial_fit works from then on.",
        kind="cannot_update",
        owner=owner,
    )
