"""A reconciler for each step ahead."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._messages import listed, warn
from reconcile._steps import HORIZON, Batch, Capabilities, Causes, History
from reconcile.exceptions import FallbackWarning, UnreliableWarning
from reconcile.linalg import Array
from reconcile.reconcilers._composite import (
    Composite,
    CompositeDriver,
    TakesHorizon,
    as_reconciler,
    fit_inner,
)
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._reconciler import Reconciler


class HorizonWiseReconciler(TakesHorizon, Composite):
    """Gives each step ahead its own weights, learnt from the errors made at that step.

    `fit` takes `horizon=`, the step ahead of each row. `transform` takes it too, and otherwise
    counts its rows 1, 2, ... A step that `fit` did not see uses the nearest one, with a warning.
    Residuals and forecasts have shape (rows, nodes), and `horizon` has shape (rows,).

    Parameters
    ----------
    reconciler : reconciler, or a list with one for each of the steps 1, 2, ...
        A copy is fitted on each step's rows. A list gives each step its own settings, such as a
        `FixedCovariance`.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    reconcilers_ : dict of int to reconciler
        The fitted copy for each step ahead.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> by_step = HorizonWiseReconciler(MinTReconciler(total, "wls"))
    >>> by_step.fit([[1, 1, 1], [2, 1, 1]], horizon=[1, 2]).transform([[12, 4, 5], [12, 4, 5]])
    array([[11. ,  5. ,  6. ],
           [10. ,  4.5,  5.5]])
    """

    # With scikit-learn's metadata routing, these methods get `horizon` without being told to.
    __metadata_request__fit = {"horizon": True}  # noqa: RUF012
    __metadata_request__score = {"horizon": True}  # noqa: RUF012
    __metadata_request__transform = {"horizon": True}  # noqa: RUF012
    __metadata_request__predict = {"horizon": True}  # noqa: RUF012

    def __init__(self, reconciler: BaseEstimator) -> None:
        self.reconciler = reconciler

    def capabilities(self) -> Capabilities:
        inner = super().capabilities()
        return replace(inner, linear=False, guarded=False, options={HORIZON, *inner.options})

    def learn(self, history: History) -> None:
        if history.horizon is None and len(history):
            raise ValueError(
                "HorizonWiseReconciler needs each row's step ahead: fit(residuals, horizon=...). "
                "In a TableReconciler, give the table a column 'cutoff'."
            )
        self.reconcilers_ = {
            horizon: fit_inner(member, _rows_at(history, horizon), self._columns)
            for horizon, member in self._members_by_horizon(history.horizon).items()
        }

    def _members_by_horizon(self, horizons: Array | None) -> dict[int, BaseEstimator]:
        """Return the unfitted reconciler of each step ahead, given that of each past row."""
        seen = [1]
        if horizons is not None:
            seen = np.unique(horizons).tolist()
        if not isinstance(self.reconciler, list | tuple):
            return dict.fromkeys(seen, self.reconciler)
        if seen[-1] > len(self.reconciler):
            raise ValueError(
                f"horizon reaches {seen[-1]}, but there are {len(self.reconciler)} reconcilers."
            )
        return dict(enumerate(self.reconciler, start=1))

    def reconcile(self, batch: Batch) -> Array:
        return self.driver.by_step(batch, lambda member, rows: member.driver.run(rows))

    def reconcile_residuals(self, batch: Batch) -> Array:
        return self.driver.by_step(batch, lambda member, rows: member.driver.run_residuals(rows))

    @property
    def driver(self) -> "HorizonWiseDriver":
        return HorizonWiseDriver(self)


class HorizonWiseDriver(CompositeDriver):
    """Sends each row to the member for its step ahead."""

    step: HorizonWiseReconciler

    def given_members(self) -> list[Reconciler]:
        given = self.step.reconciler
        if isinstance(given, list | tuple):
            return [as_reconciler(member) for member in given]
        return [as_reconciler(given)]

    def fitted_members(self) -> list[Reconciler]:
        return list(self.step.reconcilers_.values())

    def final_limits(self) -> list[Limits | None]:
        """The members are not averaged, and their limits may differ, so none are known."""
        return [None]

    def by_step(self, batch: Batch, method: Callable[[Any, Batch], Array], *stack: int) -> Array:
        """Call `method(member, rows)` for each step ahead, and gather (*stack, rows, nodes)."""
        horizons = self._learnt_horizons(batch)
        result = np.empty((*stack, *batch.values.shape))
        for horizon in np.unique(horizons).tolist():
            rows = horizons == horizon
            result[..., rows, :] = method(self.step.reconcilers_[horizon], batch.take(rows))
        return result

    def spreads(self, batch: Batch, result: Array) -> Iterator[UnreliableWarning]:
        horizons = self._learnt_horizons(batch)
        for horizon in np.unique(horizons).tolist():
            rows = horizons == horizon
            member = self.step.reconcilers_[horizon]
            yield from member.driver.spreads(batch.take(rows), result[rows])

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        member = self.step.reconcilers_[self._learnt_horizons(batch).item()]
        return member.driver.causes(batch, wanted, result)

    def _learnt_horizons(self, batch: Batch) -> Array:
        """Return for each row the nearest step ahead that has a member."""
        given = batch.get(HORIZON)
        if given is None:
            given = batch.row + 1
        wanted = np.broadcast_to(given, batch.row.shape)
        learnt = np.array(list(self.step.reconcilers_))
        nearest = learnt[np.abs(wanted[:, None] - learnt).argmin(axis=1)]
        unseen = np.unique(wanted[nearest != wanted]).tolist()
        if unseen:
            message = (
                f"fit saw no horizon {listed(unseen)}, so the nearest one that it saw is used."
            )
            warn(FallbackWarning(message, kind="unseen_horizon", horizons=unseen))
        return nearest


def _rows_at(history: History, horizon: int) -> History:
    """Return the rows that were forecast `horizon` steps ahead."""
    if history.horizon is None or horizon not in history.horizon:
        return History()
    rows = history.rows(history.horizon == horizon)
    return History(rows.X, rows.y)
