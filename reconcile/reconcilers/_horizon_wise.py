"""A reconciler for each step ahead."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from reconcile._messages import listed, warn
from reconcile._validation import Batch, Columns, History, read_history, read_horizon
from reconcile.linalg._arrays import Array
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._nesting import first_hierarchy, fit_inner


class TakesHorizon(Reconciler):
    """Lets `fit` take the step ahead of each row."""

    def fit(self, X: Any = None, y: Any = None, *, horizon: Any = None) -> Self:
        """Learn from residuals X, or from past base forecasts X and actuals y.

        `horizon` holds the step ahead at which each row was forecast.
        """
        columns = Columns(self._hierarchy_for(X))
        history = read_history(columns, X, y)
        if horizon is not None:
            history = History(history.X, history.y, read_horizon(horizon, len(history)))
        return self._fit_checked(history, columns)


class HorizonWiseReconciler(TakesHorizon):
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

    _is_linear = False
    __metadata_request__fit = {"horizon": True}  # noqa: RUF012
    __metadata_request__score = {"horizon": True}  # noqa: RUF012
    __metadata_request__transform = {"horizon": True}  # noqa: RUF012
    __metadata_request__predict = {"horizon": True}  # noqa: RUF012

    def __init__(self, reconciler: Any) -> None:
        self.reconciler = reconciler

    def _given_hierarchy(self) -> Any:
        is_list = isinstance(self.reconciler, list | tuple)
        return first_hierarchy(self.reconciler if is_list else [self.reconciler])

    @property
    def _keeps_actuals(self) -> bool:  # type: ignore[override]
        return all(member._keeps_actuals for member in self.reconcilers_.values())

    def _is_bounded(self) -> bool:
        return any(member._is_bounded() for member in self.reconcilers_.values())

    def _options(self) -> set[str]:
        return {"horizon"} | set.intersection(*(m._options() for m in self.reconcilers_.values()))

    def _learn(self, history: History) -> None:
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

    def _by_step(self, batch: Batch) -> Iterator[tuple[int, Array, Batch]]:
        """Yield each learnt step, which rows use it, and those rows."""
        options = dict(batch.options)
        wanted = read_horizon(options.pop("horizon", None), batch.n_rows)[batch.row]
        learnt = np.array(list(self.reconcilers_))
        nearest = learnt[np.abs(wanted[:, None] - learnt).argmin(axis=1)]
        if unseen := np.unique(wanted[nearest != wanted]).tolist():
            warn(f"fit saw no horizon {listed(unseen)}, so the nearest one that it saw is used.")
        for step in np.unique(nearest).tolist():
            yield step, nearest == step, replace(batch.take(nearest == step), options=options)

    def _gather(self, batch: Batch, method: Callable[[Reconciler, Batch], Array]) -> Array:
        result = np.empty(batch.values.shape)
        for step, rows, part in self._by_step(batch):
            result[rows] = method(self.reconcilers_[step], part)
        return result

    def _reconcile(self, batch: Batch) -> Array:
        return self._gather(batch, lambda member, part: member._reconcile(part))

    def _on_residuals(self, batch: Batch) -> Array:
        return self._gather(batch, lambda member, part: member._on_residuals(part))


def at_step(history: History, step: int) -> History:
    """Return the rows that were forecast `step` ahead."""
    if history.horizon is None or step not in history.horizon:
        return History()
    rows = history.rows(history.horizon == step)
    return History(rows.X, rows.y)
