"""A reconciler for each step ahead."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from reconcile._messages import listed, warn
from reconcile._steps import Capabilities, Causes
from reconcile._typing import TableLike
from reconcile._validation import HORIZON, Batch, Columns, History, read_history, read_horizon
from reconcile.linalg import Array
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._nesting import Composite, as_reconciler, fit_inner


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


class HorizonWiseReconciler(TakesHorizon, Composite):
    """Gives each step ahead its own weights, learnt from the errors made at that step.

    `fit` takes `horizon=`, the step ahead of each row. `transform` takes it too, and otherwise
    counts its rows 1, 2, ... A step that `fit` did not see uses the nearest one, with a warning.

    Parameters
    ----------
    reconciler : reconciler, or a list with one for each of the steps 1, 2, ...
        A list gives each step its own settings, such as a `FixedCovariance`.

    Attributes
    ----------
    reconcilers_ : dict of step to fitted reconciler

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> by_step = HorizonWiseReconciler(MinTReconciler(total, "wls"))
    >>> by_step.fit([[1, 1, 1], [2, 1, 1]], horizon=[1, 2]).transform([[12, 4, 5], [12, 4, 5]])
    array([[11. ,  5. ,  6. ],
           [10. ,  4.5,  5.5]])
    """

    __metadata_request__fit = {"horizon": True}  # noqa: RUF012
    __metadata_request__score = {"horizon": True}  # noqa: RUF012
    __metadata_request__transform = {"horizon": True}  # noqa: RUF012
    __metadata_request__predict = {"horizon": True}  # noqa: RUF012

    def __init__(self, reconciler: BaseEstimator) -> None:
        self.reconciler = reconciler

    def capabilities(self) -> Capabilities:
        inner = super().capabilities()
        return replace(inner, linear=False, options={HORIZON, *inner.options})

    def final_limits(self) -> list[Limits | None]:
        return [None]

    def _given_members(self) -> list[Reconciler]:
        is_list = isinstance(self.reconciler, list | tuple)
        return [as_reconciler(one) for one in (self.reconciler if is_list else [self.reconciler])]

    def _fitted_members(self) -> list[Reconciler]:
        return list(self.reconcilers_.values())

    def learn(self, history: History) -> None:
        steps = history.horizon
        if steps is None and len(history):
            raise ValueError(
                "HorizonWiseReconciler needs each row's step ahead: fit(residuals, horizon=...)."
            )
        seen = [1] if steps is None else np.unique(steps).tolist()
        members = dict.fromkeys(seen, self.reconciler)
        if isinstance(self.reconciler, list | tuple):
            members = dict(enumerate(self.reconciler, 1))
            if seen[-1] > len(members):
                raise ValueError(
                    f"horizon reaches {seen[-1]}, but there are {len(members)} reconcilers."
                )
        self.reconcilers_ = {
            step: fit_inner(member, at_step(history, step), self._columns)
            for step, member in members.items()
        }

    def by_step(self, batch: Batch, method: Callable[[Any, Batch], Array], *stack: int) -> Array:
        """Internal. Gather (*stack, rows, nodes) from `method`, run on each step's own rows."""
        nearest, result = self._steps(batch), np.empty((*stack, *batch.values.shape))
        for step in np.unique(nearest).tolist():
            rows = nearest == step
            result[..., rows, :] = method(self.reconcilers_[step], batch.take(rows))
        return result

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return self.reconcilers_[self._steps(batch).item()].causes(batch, wanted, result)

    def _steps(self, batch: Batch) -> Array:
        """Return the learnt step that each row uses."""
        given = batch.get(HORIZON)
        wanted = batch.row + 1 if given is None else np.broadcast_to(given, batch.row.shape)
        learnt = np.array(list(self.reconcilers_))
        nearest = learnt[np.abs(wanted[:, None] - learnt).argmin(axis=1)]
        if unseen := np.unique(wanted[nearest != wanted]).tolist():
            warn(f"fit saw no horizon {listed(unseen)}, so the nearest one that it saw is used.")
        return nearest

    def reconcile(self, batch: Batch) -> Array:
        return self.by_step(batch, lambda member, part: member.run(part))

    def reconcile_residuals(self, batch: Batch) -> Array:
        return self.by_step(batch, lambda member, part: member.run_residuals(part))


def at_step(history: History, step: int) -> History:
    """Return the rows that were forecast `step` ahead."""
    if history.horizon is None or step not in history.horizon:
        return History()
    rows = history.rows(history.horizon == step)
    return History(rows.X, rows.y)
