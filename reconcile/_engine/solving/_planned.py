"""A table's forecasts that are reconciled first, and then moved pro rata to meet a plan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reconcile._engine.learning._past import Past, PastSizes, finest_in_slots
from reconcile._engine.plans import PlanCells, Planned, Statistical
from reconcile._engine.solving._placing import place_plan
from reconcile._engine.solving._problem import GridProblem, Inputs, with_cause
from reconcile._messages import RecordedAssumption, warn
from reconcile._reading import Rows
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Mask

SPREAD_CHOICES = ("errors", "size")


@dataclass(frozen=True)
class PlannedProblem(GridProblem):
    """A problem whose overrides and limits are a plan, as `spread="size"` asks.

    To the plan, each window is one period, and each node of a window is a series.

    Attributes
    ----------
    statistical : GridProblem
        The same forecasts without the plan.
    past_sizes : PastSizes
    past_of : callable
        Returns the latest finest actuals of some series, with shape (periods, series).
    """

    statistical: GridProblem
    past_sizes: PastSizes
    past_of: Callable[[Array], Array]

    @staticmethod
    def of(
        problem: GridProblem, past_sizes: PastSizes, past: Past, source: Array
    ) -> "PlannedProblem":
        """Take a problem's limits for a plan. `source` has each series' place in the `past`."""
        return PlannedProblem(
            **problem.fields(),
            statistical=problem.unlimited(),
            past_sizes=past_sizes,
            past_of=lambda series: past.latest_actuals(source[series]),
        )

    @property
    def has_quantiles(self) -> bool:
        return self.statistical.has_quantiles

    def wide_quantiles(self, probabilities: Array) -> Array:
        """Scale each bottom series' outcomes with its forecast."""
        ends = self.statistical.wide_quantiles(probabilities)
        if self._planned is None:
            return ends
        moved = self._planned.ends((ends + self._so_far).swapaxes(1, 2))
        return self._still_to_come(moved.swapaxes(1, 2), ends)

    def explanation(self, row: int) -> pd.DataFrame:
        """Add the cause "plan" to those that moved the statistical forecast."""
        cell = self.grid.cell[row]
        change = self.result.ravel()[cell] - self.statistical.result.ravel()[cell]
        if not np.abs(change) > 0:
            return self.statistical.explanation(row)
        if np.isnan(self.statistical.batch.values.ravel()[cell]):
            return pd.DataFrame({"cause": ["plan"], "change": [change]})
        return with_cause(self.statistical.explanation(row), "plan", change)

    def _solve(self) -> Array:
        if self._planned is None:
            return self.statistical.result
        return self._still_to_come(self._planned.values.T, self.statistical.result)

    @cached_property
    def _planned(self) -> Planned | None:
        inputs = self.inputs
        columns = {"fixed": inputs.fixed, "lower": inputs.lower, "upper": inputs.upper}
        has_limit = np.isfinite(self._limit(inputs.lower)) | np.isfinite(self._limit(inputs.upper))
        is_planned = has_limit | ~np.isnan(self._limit(inputs.fixed))
        if not is_planned.any():
            return None

        window, node = np.nonzero(is_planned)
        limits = {
            kind: self.grid.wide(column)[is_planned]
            for kind, column in columns.items()
            if column is not None
        }
        cells = PlanCells.of(node, window, window + 1, limits)
        n_windows, n_nodes = self.grid.shape
        places = np.arange(n_nodes * n_windows).reshape(n_nodes, n_windows).T
        return place_plan(
            cells._replace(so_far=self._so_far[is_planned]),
            self._before_plan(),
            [(self.statistical, places)],
            lambda cell: self._describe(window[cell] * n_nodes + node[cell]),
            self._past_of,
        )

    def _before_plan(self) -> Statistical:
        hierarchy = self.fitted.hierarchy_
        bottom = hierarchy.constraints.bottom
        series = bottom // hierarchy.grid.width
        is_movable = None
        if self.held_at_zero is not None:
            # A share that went to an absent series would be in no row of the result.
            has_row = ~np.isnan(self.grid.wide(np.zeros(len(self.inputs.base))))
            is_movable = (has_row | ~self.held_at_zero)[:, bottom].T
        result = self.statistical.result
        windows = np.arange(len(result))
        return Statistical(
            hierarchy=hierarchy,
            values=(result + self._so_far).T,
            so_far=self._so_far.T,
            slots=(windows, windows + 1),
            bottom=result[:, bottom].T,
            is_movable=is_movable,
            past_sizes=self.past_sizes.sizes[series],
            may_be_negative=self.past_sizes.may_be_negative[series],
        )

    def _past_of(self, nodes: Array) -> Array:
        """Return the finest actuals of some nodes' series, times the length of their slots."""
        grid = self.fitted.hierarchy_.grid
        series, slot = np.divmod(nodes, grid.width)
        return self.past_of(series) * finest_in_slots(self.fitted.hierarchy_)[slot]

    @cached_property
    def _so_far(self) -> Array:
        if self.grid.known is None:
            return np.zeros(self.grid.shape)
        return np.nan_to_num(self.grid.known)

    def _still_to_come(self, planned: Array, before: Array) -> Array:
        """Take off what has happened. What the plan has left as it was stays so to the last bit."""
        return np.where(planned == before + self._so_far, before, planned - self._so_far)

    def _describe(self, cell: int) -> str:
        """Name a cell with its figures, as in "shop=A at 2025-03-01 = 120"."""
        rows = np.flatnonzero(self.grid.cell == cell)
        if not len(rows):
            return self.fitted.hierarchy_.names[cell % self.grid.shape[1]]
        position = self.grid.rows.position[rows[0]]
        words = [self.grid.rows.text(int(rows[0]))]
        columns = {"=": self.inputs.fixed, ">=": self.inputs.lower, "<=": self.inputs.upper}
        for sign, column in columns.items():
            if column is not None and np.isfinite(column[position]):
                words.append(f"{sign} {column[position]:,.10g}")
        return " ".join(words)


def new_items(
    series: CrossSectionalHierarchy,
    rows: Rows,
    nodes: Array,
    inputs: Mapping[str, Inputs],
    has_past: Mask,
) -> Mask:
    """Mark the bottom series that are planned, but that no model forecasts and that never sold.

    No forecast of a sum can have counted on them. So they are zero while the others are reconciled,
    and the plan adds them to their sums. `nodes` has each row's series.
    """
    has_forecast = np.zeros(series.n_nodes, dtype=bool)
    is_planned = np.zeros(series.n_nodes, dtype=bool)
    for columns in inputs.values():
        has_forecast[nodes[~np.isnan(columns.base[rows.position])]] = True
        if columns.fixed is not None:
            is_planned[nodes[~np.isnan(columns.fixed[rows.position])]] = True
        if columns.lower is not None:
            is_planned[nodes[columns.lower[rows.position] > 0]] = True
    is_new = np.zeros(series.n_nodes, dtype=bool)
    is_new[series.bottom] = (is_planned & ~has_forecast) @ abs(series.constraints.summing) > 0
    is_new &= ~has_forecast & ~has_past
    if is_new.any():
        new = np.flatnonzero(is_new)
        text = (
            f"{series.labels.listed(new)} have neither forecasts nor a history, so what is planned "
            "for them is added to their sums."
        )
        names = [series.names[node] for node in new]
        warn(RecordedAssumption(text, kind="new_item", subject=names, override="spread"))
    return is_new
