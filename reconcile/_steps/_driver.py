"""The side of a step that our own packages use, and users do not.

A step has two sides. Users call `fit` and `transform`, on tables, and subclasses fill in its hooks.
Wrappers and long tables hold arrays that are read already, and ask more of it than users do. They
go through `step.driver`::

    member.driver.fit(history, columns)
    rows = member.driver.run(batch)

A driver calls the step's public hooks, so a user's subclass keeps its behaviour inside a wrapper.
Whatever private state it needs, the step hands to its constructor. An estimator that answers in a
way of its own has a subclass of the driver, in its own module.

The step holds all that was learnt, and makes a new driver at each access. So nothing refers back
to the step, which is cloned, copied, pickled and freed as if there were no drivers. A driver shows
the step as it was when the driver was made: take a new one after a fit, and never store one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn import get_config
from sklearn.exceptions import NotFittedError

from reconcile._frames import Table
from reconcile._messages import listed
from reconcile._steps._causes import Causes
from reconcile._typing import OptionValue
from reconcile._validation import HORIZON, Batch, Columns, History, on_dates_of, require_rows
from reconcile.linalg import Array, has_gaps

if TYPE_CHECKING:
    from reconcile._steps._step import Step


@dataclass
class StepParts:
    """The private parts that every step lends to its driver.

    Attributes
    ----------
    columns : Columns or None
        What reads tables into node order. None before a fit.
    output_kind : str or None
        What `set_output` asked for, if it was called.
    fit : function of (history, columns)
        Fits the step in place, since only the step sets its own private attributes.
    """

    columns: Columns | None
    output_kind: str | None
    fit: Callable[[History, Columns], None]


class StepDriver(ABC):
    """Fits and runs one `step` on arrays in node order. `Step.driver` makes it."""

    def __init__(self, step: "Step", parts: StepParts) -> None:
        self.step = step
        self._parts = parts

    @property
    def columns(self) -> Columns:
        """What reads tables into the fitted step's node order."""
        return require_fitted(self.step, self._parts.columns)

    def fit(self, history: History, columns: Columns) -> None:
        """Fit the step in place, on a history that `columns` has read already."""
        self._parts.fit(history, columns)

    def read_batch(
        self, values: Array, options: Mapping[str, OptionValue], source: object = None
    ) -> Batch:
        """Read a call's keyword arguments, once for every step inside this one.

        `values` has shape (rows, nodes). `source` is the caller's table that it came from, whose
        dates the options are lined up with.
        """
        given = {name: value for name, value in options.items() if value is not None}
        if not given:
            return Batch.of(values)
        taken = {option.name: option for option in self.step.capabilities().options}
        unknown = sorted(given.keys() - taken.keys())
        if unknown:
            raise TypeError(f"This {type(self.step).__name__} does not take {listed(unknown)}.")

        n_rows = len(values)
        tables = {}
        for name, value in given.items():
            is_array_of_nodes = (
                isinstance(value, np.ndarray) and value.shape[-1:] == values.shape[-1:]
            )
            if is_array_of_nodes and name != HORIZON.name:
                self.columns.warn_of_position(name, beside=source)
            lined_up = on_dates_of(source, value, name)
            table = taken[name].read(lined_up, name, self.columns, n_rows)
            tables[name] = require_rows(table, n_rows, name)
        return Batch.of(values, **tables)

    def run(self, batch: Batch) -> Array:
        """Return what `transform` would, of shape (rows, nodes), for use inside a wrapper."""
        return self.step.reconcile(batch)

    def run_and_warn(self, batch: Batch) -> Array:
        """Like `run`, with the checks that are due before a result goes to the user."""
        return self.run(batch)

    def run_residuals(self, batch: Batch) -> Array:
        """Return what `transform_residuals` would. A NaN counts as zero, and stays NaN."""
        if not has_gaps(batch.values):
            return self.step.reconcile_residuals(batch)
        missing = np.isnan(batch.values)
        result = self.step.reconcile_residuals(batch.holding(np.where(missing, 0.0, batch.values)))
        result[missing] = np.nan
        return result

    @abstractmethod
    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """Account for the weighted sum `wanted @ result`, in a batch of one row.

        `result` is that row after the step. Both it and `wanted` have shape (nodes,).
        """

    def restore(self, table: Table, values: Array) -> Any:
        """Give a result the form of the caller's `table`, or the one that `set_output` asks for."""
        kind = self._parts.output_kind or get_config()["transform_output"]
        if kind != "default" and table.labels is None:
            table = replace(table, labels=list(self.columns.names))
        return table.restore(values, kind)


def require_fitted(step: "Step", columns: Columns | None) -> Columns:
    """Return the columns of a step, or raise scikit-learn's error if it has none yet."""
    if columns is None:
        raise NotFittedError(f"This {type(step).__name__} is not fitted yet. Call fit first.")
    return columns
