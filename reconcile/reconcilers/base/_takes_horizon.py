"""The `fit` of the reconcilers that take each row's step ahead, or hand it to a member."""

from typing import Self

from numpy.typing import ArrayLike

from reconcile._typing import TableLike
from reconcile._validation import Columns, History, read_history, read_horizon
from reconcile.reconcilers.base._reconciler import Reconciler


class TakesHorizon(Reconciler):
    """Lets `fit` take the step ahead of each row."""

    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        *,
        horizon: ArrayLike | None = None,
    ) -> Self:
        """Learn from residuals X, or from past base forecasts X and actuals y.

        `horizon` holds the step ahead at which each row was forecast.
        """
        columns = Columns(self._hierarchy_for(X))
        history = read_history(columns, X, y)
        if horizon is not None:
            history = History(history.X, history.y, read_horizon(horizon, len(history)))
        return self._fit(history, columns)
