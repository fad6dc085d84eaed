"""Forecasts that are reconciled first, and then moved pro rata to meet their limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._engine.learning._past import PastSizes
from reconcile._engine.solving._constructor_limits import constructor_box
from reconcile._engine.solving._problem import GridProblem, with_cause
from reconcile._plans import (
    Plan,
    covering,
    interval_scales,
    meet_plan,
    moved_end,
    warn_of_new_negatives,
)
from reconcile.linalg import Array, Mask, map_rows

SPREAD_CHOICES = ("errors", "size")


@dataclass(frozen=True)
class PlannedProblem(GridProblem):
    """A problem whose overrides and limits are a plan, as `spread="size"` asks.

    Attributes
    ----------
    statistical : GridProblem
        The same forecasts without the plan.
    past_sizes : PastSizes
    """

    statistical: GridProblem
    past_sizes: PastSizes

    @staticmethod
    def of(problem: GridProblem, past_sizes: PastSizes) -> "PlannedProblem":
        """Take a problem's limits for a plan."""
        return PlannedProblem(
            **problem.fields(), statistical=problem.unlimited(), past_sizes=past_sizes
        )

    @property
    def has_quantiles(self) -> bool:
        return self.statistical.has_quantiles

    def wide_quantiles(self, probabilities: Array) -> Array:
        """Scale each bottom series' outcomes with its forecast."""
        ends = self.statistical.wide_quantiles(probabilities)
        before = self.statistical.result
        sums = self.fitted.hierarchy_.constraints
        widths = np.fmax.reduce(ends) - np.fmin.reduce(ends)
        scales = interval_scales(
            np.nan_to_num(before[:, sums.bottom]),
            np.nan_to_num(self.result[:, sums.bottom]),
            self._sum_up,
            widths[:, sums.bottom],
            widths,
        )
        return np.array([moved_end(end, before, self.result, scales, 0.0) for end in ends])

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
        before = self.statistical.result
        if not self._is_planned.any():
            return before
        hierarchy = self.fitted.hierarchy_
        bottom = hierarchy.constraints.bottom
        cells, plan = self._plan()
        series = bottom // hierarchy.grid.width
        may_be_negative = self.past_sizes.may_be_negative[series]

        def describe(position: int) -> str:
            return self._describe(cells[position])

        planned = meet_plan(
            before[:, bottom].T,
            plan,
            past_sizes=self.past_sizes.sizes[series],
            may_be_negative=may_be_negative & (not self.fitted.driver.is_nonnegative()),
            describe=describe,
        ).T
        warn_of_new_negatives(
            np.nan_to_num(before[:, bottom].T),
            np.nan_to_num(planned.T),
            plan,
            hierarchy.constraints.summing,
            name_node=lambda node: hierarchy.names[node],
            describe=describe,
        )

        changes = np.nan_to_num(planned - before[:, bottom])
        after = self._sum_up(planned)
        after = np.where(np.isnan(after), before + self._sum_up(changes), after)
        after = np.where(self._sum_up(changes) == 0, before, after)
        # So that an override comes back to its last digit.
        return np.where(np.isnan(self._overrides), after, self._overrides)

    def _plan(self) -> tuple[Array, Plan]:
        """Return the plan, after the place of each of its cells in the flattened grid.

        The limits in the reconciler's constructor must still hold, so they are part of it.
        """
        own = constructor_box(self.fitted, self.grid.shape, self.statistical.result)
        is_limited = self._is_planned | np.isfinite(own.lower) | np.isfinite(own.upper)
        cells = np.flatnonzero(is_limited)
        window, node = np.divmod(cells, self.grid.shape[1])
        sums = self.fitted.hierarchy_.constraints
        covers = covering(sums.summing[node], window, window + 1, self.grid.shape[0])
        if self.held_at_zero is not None:
            # A share that went to an absent series would be in no row of the result.
            has_row = ~np.isnan(self.grid.wide(np.zeros(len(self.inputs.base))))
            is_movable = (has_row | ~self.held_at_zero)[:, sums.bottom]
            covers = covers @ sparse.diags_array(is_movable.T.ravel().astype(float))
        plan = Plan.of(
            covers,
            fixed=self._overrides[window, node],
            lower=np.fmax(self._limit(self.inputs.lower)[window, node], own.lower[window, node]),
            upper=np.fmin(self._limit(self.inputs.upper)[window, node], own.upper[window, node]),
        )
        return cells, plan

    @cached_property
    def _overrides(self) -> Array:
        return self._limit(self.inputs.fixed)

    @cached_property
    def _is_planned(self) -> Mask:
        has_lower = np.isfinite(self._limit(self.inputs.lower))
        has_upper = np.isfinite(self._limit(self.inputs.upper))
        return ~np.isnan(self._overrides) | has_lower | has_upper

    def _sum_up(self, bottom_values: Array) -> Array:
        """Turn shape (windows, bottom nodes) into (windows, nodes)."""
        sums = self.fitted.hierarchy_.constraints
        values = np.zeros(self.grid.shape)
        values[:, sums.bottom] = bottom_values
        return map_rows(sums.sum_up, values)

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
