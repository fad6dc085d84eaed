"""One output column on one grid: solved, checked, and given back row by row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import warn
from reconcile._validation import Batch
from reconcile.exceptions import InfeasibleError
from reconcile.linalg import Array, DiagonalMatrix, Solver, has_gaps, map_rows
from reconcile.reconcilers import BOUNDS, FIXED, Limits, Reconciler
from reconcile.tables._layout import Grid
from reconcile.tables._window import Window

_ROUNDING = 1e-6  # Of the sum of the parts' sizes.


class Inputs(NamedTuple):
    """Columns of the table, each with a value for every row."""

    base: Array
    std: Array | None = None
    fixed: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    lacks_later_errors: bool = False


@dataclass(frozen=True)
class Case:
    """The cells in `zero` have no forecast, and stay zero."""

    output: str
    model: str
    fitted: Reconciler
    grid: Grid
    inputs: Inputs
    zero: Array | None

    @cached_property
    def batch(self) -> Batch:
        """What is still to happen in each cell, and its options."""
        known = 0.0 if self.grid.known is None else self.grid.known
        base, fixed, lower, upper = (
            None if one is None else self.grid.wide(one) - known
            for one in (self.inputs.base, *self.inputs[2:5])
        )
        assert base is not None
        bounds, std = None, None if self.inputs.std is None else self.grid.wide(self.inputs.std)
        if lower is not None or upper is not None:
            sides = (
                np.fmax(np.nan if lower is None else lower, -np.inf),
                np.fmin(np.nan if upper is None else upper, np.inf),
            )
            bounds = np.stack(np.broadcast_arrays(*sides), axis=1)
        if fixed is not None and np.isnan(fixed).all():
            fixed = None
        if self.zero is not None:
            is_held = self.zero if fixed is None else self.zero & ~self._overridden(fixed)
            base[is_held] = np.nan if FIXED in self.fitted.capabilities().options else 0.0
            fixed = np.where(is_held, 0.0, np.nan if fixed is None else fixed)
        return Batch.of(base, horizon=self.grid.horizon, std=std, fixed=fixed, bounds=bounds)

    def _overridden(self, fixed: Array) -> Array:
        """Mark the overrides, and their series' coarse periods, which must be free to follow."""
        grid = self.fitted.hierarchy_.grid
        is_set = ~np.isnan(fixed).reshape(len(fixed), grid.n_series, grid.width)
        is_coarse = np.arange(grid.width) < grid.order_slots[1].start
        is_set |= is_set[..., ~is_coarse].any(axis=2, keepdims=True) & is_coarse
        return is_set.reshape(fixed.shape)

    @cached_property
    def _result(self) -> Array:
        try:
            result = self.fitted.driver.run_and_warn(self.batch)
            return self._within_limits(result) if self._lacked_limits else result
        except InfeasibleError as error:
            if error.kind == "infeasible_row":
                first = np.argmax(self.grid.cell // self.grid.shape[1] == error.row)
                period = self.grid.rows.period(int(first))
                error.args = (f"The forecasts at {period} {error.problem}",)
            if self.zero is not None:
                error.args = (f"{error} Series that are absent or closed are held at zero.",)
            raise

    @property
    def _lacked_limits(self) -> set[str]:
        """The limits that were given, and that the reconciler does not take."""
        taken = {one.name for one in self.fitted.capabilities().options}
        return ({FIXED.name, BOUNDS.name} - taken) & self.batch.options.keys()

    @property
    def _limits(self) -> Limits:
        driver = self.fitted.driver
        return Limits(driver.columns, driver.is_nonnegative())

    def forecasts(self) -> Array:
        """Return the result for each of the grid's rows, after one last check."""
        values = self._long(self._result)
        if has_gaps(values):
            first = self.grid.rows.described(int(np.isnan(values).argmax()))
            warn(
                f"The other forecasts do not determine {np.isnan(values).sum():,} of "
                f"{self.output!r}, such as {first}."
            )
        sums = self.fitted.hierarchy_.constraints
        summed, size = (map_rows(sums.sum_up, one) for one in (self._result, np.abs(self._result)))
        is_off = np.abs(self._result - summed) > _ROUNDING * np.abs(size) + 1e-12 * np.fmax.reduce(
            size, axis=None
        )
        if (is_off := self.grid.long(is_off)).any():
            warn(
                f"{is_off.sum():,} rows of {self.output!r} are not the sums of their parts, such "
                f"as {self.grid.rows.described(int(is_off.argmax()))}, because "
                f"{type(self.fitted).__name__} enforces only some of the sums. Drop along=, or "
                "add a step for the other side."
            )
        return values

    def quantiles(self, probabilities: Array) -> list[Array]:
        fitted = self.fitted
        if isinstance(fitted, Window):
            ends = fitted.quantiles_around(self._result, self.batch, probabilities)
        elif lacked := self._lacked_limits:
            # The limits moved the point forecast afterwards, so its interval moves with it.
            kept = {name: own for name, own in self.batch.options.items() if name not in lacked}
            free = replace(self.batch, options=kept)
            ends = fitted.driver.quantiles(free, probabilities) + (
                self._result - fitted.driver.run(free)
            )
            ends = np.clip(ends, *self._limits.range(self.batch))
        else:
            ends = fitted.driver.quantiles(self.batch, probabilities)
        return [self._long(end) for end in ends]

    def squared_errors(self, actual: Array) -> pd.DataFrame:
        """Sum those of the result and of the base, by series and by slot or grain."""
        grid, hierarchy = self.grid, self.fitted.hierarchy_
        forecasts = [self._long(self._result), self.inputs.base[grid.rows.position]]
        series, slot = np.divmod(grid.cell % grid.shape[1], hierarchy.grid.width)
        if isinstance(self.fitted, Window):
            slot = grid.rows.kinds().values[grid.rows.kinds().codes]
        squares = pd.DataFrame(
            (np.array(forecasts) - actual[grid.rows.position]).T ** 2, index=[series, slot]
        )
        return squares.dropna().groupby(level=[0, 1]).sum()

    def explanation(self, row: int) -> pd.DataFrame:
        """Explain one of the grid's rows. Along time, a cause is named by its series and date."""
        at, node = divmod(int(self.grid.cell[row]), self.grid.shape[1])
        if np.isnan(self.batch.values[at, node]):
            raise ValueError(
                f"{self.grid.rows.described(row)} has no base forecast, so nothing moved it."
            )
        table = self.fitted.driver.explanation(self.batch.take([at]), node, self._result[at])
        if self.grid.rows.kind is not None:
            cells = self.fitted.hierarchy_.labels.index.get_indexer(table["cause"])
            rows = pd.Index(self.grid.cell).get_indexer(
                np.where(cells < 0, -1, at * self.grid.shape[1] + cells)
            )
            table["cause"] = [
                name if one < 0 else self.grid.rows.described(one)
                for name, one in zip(table["cause"], rows, strict=True)
            ]
        return table

    def _long(self, values: Array) -> Array:
        return self.grid.long(values if self.grid.known is None else values + self.grid.known)

    def _within_limits(self, result: Array) -> Array:
        """For a reconciler that takes no limits, move its bottom values as little as they need."""
        sums, rows = self.fitted.hierarchy_.constraints, result.copy()
        rows[np.ix_(~np.isnan(result).any(axis=1), sums.upper)] = np.nan
        return self._limits.reconcile(
            Solver(sums, DiagonalMatrix(sums.sizes())), self.batch.holding(rows)
        )
