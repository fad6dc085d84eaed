"""One output column on one grid: solved, checked, and given back row by row."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from reconcile._engine._windows import Grid
from reconcile._engine.learning._by_grain import WindowDriver
from reconcile._engine.learning._past_errors import PastErrors
from reconcile._messages import add_context, advice, setting, warn
from reconcile._reading import Rows
from reconcile._steps import HORIZON, Batch, capabilities_of, has_intervals, unwrap_search
from reconcile.exceptions import InfeasibleError, UnreliableWarning
from reconcile.linalg import (
    SOLVER_ROUNDING,
    Array,
    Box,
    DiagonalMatrix,
    Mask,
    Solver,
    has_gaps,
    map_rows,
)
from reconcile.probabilistic import ConditioningReconciler, quantile_moments
from reconcile.reconcilers import BOUNDS, FIXED, Limits, Reconciler

ROUNDING_OF_LARGEST = 1e-12  # For a sum whose own parts are all zero.


class Quantiles(NamedTuple):
    """A model's quantiles, of shape (probabilities, rows). Both fields ascend on the first axis."""

    values: Array
    probabilities: Array


class Inputs(NamedTuple):
    """One model's columns, each with an item for every row of the table, and NaN for none.

    A `floor` is a lower limit that we have assumed. Intervals follow the forecasts that it moves,
    but are not drawn within it, which would cost a solve for each draw. `lacks_later_errors` says
    that nothing shows how the errors grow with the step. With `clips_to_floor`, bottom forecasts
    below the floor are lifted to it and summed again, which is far quicker than the exact solve.

    A ratio's limits bind only the means of its measures. If `fixed`, `lower` and `upper` include
    those, `own_limits` has the three without them, and only these bind the quantiles.
    """

    base: Array
    std: Array | None = None
    fixed: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    floor: Array | None = None
    lacks_later_errors: bool = False
    clips_to_floor: bool = False
    quantiles: Quantiles | None = None
    own_limits: tuple[Array | None, Array | None, Array | None] | None = None

    @staticmethod
    def of_quantiles(quantiles: Quantiles) -> "Inputs":
        """Return the inputs of a model that is among its `Group`'s `distributions`."""
        means, deviations = quantile_moments(quantiles.values, quantiles.probabilities)
        return Inputs(means, deviations, quantiles=quantiles)

    def imposed(self) -> Array | None:
        """Return the overrides, and the limits that `base` breaks, with NaN in all other rows."""
        if self.fixed is None and self.lower is None and self.upper is None:
            return None
        figures = np.full(len(self.base), np.nan)
        if self.lower is not None:
            figures = np.where(self.base < self.lower, self.lower, figures)
        if self.upper is not None:
            figures = np.where(self.base > self.upper, self.upper, figures)
        if self.fixed is not None:
            figures = np.where(np.isnan(self.fixed), figures, self.fixed)
        return figures


def check_result(result: Array, grid: Grid, output: str, fitted: Reconciler) -> None:
    """Warn of the rows of a (windows, nodes) `result` that have no value, or do not add up."""
    if has_gaps(result) and (is_gap := np.isnan(grid.long(result))).any():
        count = int(is_gap.sum())
        text = (
            f"The other forecasts do not determine {count:,} of {output!r}, such as "
            f"{grid.rows.text(int(is_gap.argmax()))}."
        )
        warn(UnreliableWarning(text, kind="undetermined", subject=output, count=count))

    is_off = grid.long(unlike_their_parts(result, fitted))
    if is_off.any():
        count = int(is_off.sum())
        text = (
            f"{count:,} rows of {output!r} are not the sums of their parts, such as "
            f"{grid.rows.text(int(is_off.argmax()))}, because {type(fitted).__name__} enforces "
            "only some of the sums."
            + advice(" Drop ", setting("along"), ", or add a step for the other side.")
        )
        warn(UnreliableWarning(text, kind="incoherent", subject=output, count=count))


def unlike_their_parts(result: Array, fitted: Reconciler) -> Mask:
    """Mark the cells of a (windows, nodes) `result` that are not the sums of their parts."""
    sum_up = fitted.hierarchy_.constraints.sum_up
    gaps = np.abs(result - map_rows(sum_up, result))
    size = map_rows(sum_up, np.abs(result))
    allowed = SOLVER_ROUNDING * np.abs(size) + ROUNDING_OF_LARGEST * np.fmax.reduce(size, axis=None)
    return gaps > allowed


def needs_deviations(inputs: Inputs, reconciler: BaseEstimator) -> bool:
    """Tell whether there are to be intervals, and nothing yet widens them by step."""
    if inputs.std is not None or not has_intervals(reconciler):
        return False
    return HORIZON not in capabilities_of(unwrap_search(reconciler)).options


def with_deviations(
    inputs: Inputs, errors: PastErrors, rows: Rows, nodes: Array, steps: Array
) -> Inputs:
    """Add the deviations that a backtest shows. `nodes` and `steps` have an item for each row."""
    deviations = errors.deviations(rows.times, nodes, steps)
    return inputs._replace(std=rows.as_column(deviations, len(inputs.base)))


def spreads_by_errors(reconciler: BaseEstimator) -> bool:
    """Tell whether past errors set a reconciler's intervals. A count's mean sets its own."""
    return not isinstance(unwrap_search(reconciler), ConditioningReconciler)


@dataclass(frozen=True)
class GridProblem:
    """The forecasts of one output column, in the windows of one shape. A `Group` makes it.

    Attributes
    ----------
    output, model : str
        The names of the result's column, and of the model that it starts from.
    fitted : Reconciler
        It is fitted for the hierarchy of one window.
    summary : str or None
        What the method chose, if it makes a choice.
    grid : Grid
    inputs : Inputs
    held_at_zero : mask of shape (windows, nodes), or None
        The cells of series that are absent or closed. An override releases one.
    is_checked : bool
        Whether the solve warns of wild moves. One that only measures a shift does not.
    """

    output: str
    model: str
    fitted: Reconciler
    summary: str | None
    grid: Grid
    inputs: Inputs
    held_at_zero: Array | None
    is_checked: bool = field(default=True, kw_only=True)

    def fields(self) -> dict[str, Any]:
        """Return what makes a problem of another kind for the same forecasts."""
        return {each.name: vars(self)[each.name] for each in fields(GridProblem)}

    def unlimited(self) -> Self:
        """Return the same problem without the user's overrides and limits."""
        inputs = self.inputs._replace(fixed=None, lower=None, upper=None, own_limits=None)
        return replace(self, inputs=inputs)

    def within_own_limits(self) -> "GridProblem":
        """Return the plain problem, without the limits that a ratio has put on its means."""
        inputs = self.inputs
        held = self.held_at_zero
        if inputs.own_limits is not None:
            if held is not None:
                held = held & ~self._released_by(self._limit(inputs.fixed))
            fixed, lower, upper = inputs.own_limits
            inputs = inputs._replace(fixed=fixed, lower=lower, upper=upper, own_limits=None)
        return replace(GridProblem(**self.fields()), inputs=inputs, held_at_zero=held)

    def allowed_range(self) -> Box:
        """Return the limits of each cell. An override is both of them."""
        return self._limits.range(GridProblem._read_batch(self))

    def unchecked_forecasts(self) -> Array:
        """Return the result for each of the grid's rows. `solve_all` checks it."""
        return self.grid.whole(self.result)

    def quantiles(self, probabilities: Array) -> list[Array]:
        """Return, for each probability, a quantile for each of the grid's rows."""
        return [self.grid.whole(values) for values in self.wide_quantiles(probabilities)]

    @property
    def has_quantiles(self) -> bool:
        return has_intervals(self.fitted)

    def wide_quantiles(self, probabilities: Array) -> Array:
        """Return quantiles of what is still to come, of shape (probabilities, windows, nodes)."""
        if self.inputs.own_limits is not None:
            return self._quantiles_within_own_limits(probabilities)
        if self.inputs.floor is not None:
            return self._quantiles_above_floor(probabilities)
        driver = self.fitted.driver
        if isinstance(driver, WindowDriver):
            quantiles = driver.quantiles_around(self.result, self.batch, probabilities)
        elif self._untaken_limits:
            # The limits moved the point forecast afterwards, so its interval moves with it.
            options = dict(self.batch.options)
            for name in self._untaken_limits:
                del options[name]
            unlimited = replace(self.batch, options=options)
            shift = self.result - driver.run(unlimited)
            quantiles = driver.quantiles(unlimited, probabilities) + shift
            quantiles = np.clip(quantiles, *self._limits.range(self.batch))
        else:
            quantiles = driver.quantiles(self.batch, probabilities)
        return quantiles

    def explanation(self, row: int) -> pd.DataFrame:
        """Explain one of the grid's rows. Along time, a cause is named by its series and date."""
        return self._causes(row, self.result)

    def _causes(self, row: int, result: Array) -> pd.DataFrame:
        rows = self.grid.rows
        n_nodes = self.grid.shape[1]
        window, node = divmod(int(self.grid.cell[row]), n_nodes)
        if np.isnan(self.batch.values[window, node]):
            raise ValueError(f"{rows.text(row)} has no base forecast, so nothing moved it.")
        batch = self.batch.take([window])
        causes = self.fitted.driver.explanation(batch, node, result[window])
        if rows.times.kind is None:
            return causes
        cause_nodes = self.fitted.hierarchy_.labels.index.get_indexer(causes["cause"])
        cause_cells = np.where(cause_nodes < 0, -1, window * n_nodes + cause_nodes)
        cause_rows = pd.Index(self.grid.cell).get_indexer(cause_cells)
        causes["cause"] = [
            name if cause_row < 0 else rows.text(cause_row)
            for name, cause_row in zip(causes["cause"], cause_rows, strict=True)
        ]
        return causes

    def _quantiles_within_own_limits(self, probabilities: Array) -> Array:
        """Move the quantiles as far as a ratio's limits have moved the forecasts."""
        own = replace(self.within_own_limits(), is_checked=False)
        shift = np.nan_to_num(self.result - own.result)
        return np.clip(own.wide_quantiles(probabilities) + shift, *own.allowed_range())

    def _quantiles_above_floor(self, probabilities: Array) -> Array:
        unfloored = replace(self, inputs=self.inputs._replace(floor=None), is_checked=False)
        shift = self.result - unfloored.result
        bounds = self._bounds()
        assert bounds is not None
        return np.clip(unfloored.wide_quantiles(probabilities) + shift, bounds[:, 0], bounds[:, 1])

    @cached_property
    def batch(self) -> Batch:
        """What is still to come in each cell, with its options."""
        return self._read_batch()

    def _read_batch(self) -> Batch:
        grid = self.grid
        base = grid.still_to_come(self.inputs.base)
        std = None if self.inputs.std is None else grid.wide(self.inputs.std)
        overrides = self._limit(self.inputs.fixed)
        fixed = None if np.isnan(overrides).all() else overrides
        if self.held_at_zero is not None:
            is_held = self.held_at_zero
            if fixed is not None:
                is_held = is_held & ~self._released_by(fixed)
            takes_fixed = FIXED in self.fitted.capabilities().options
            base[is_held] = np.nan if takes_fixed else 0.0
            fixed = np.where(is_held, 0.0, overrides)
        return Batch.of(base, horizon=grid.horizon, std=std, fixed=fixed, bounds=self._bounds())

    def _limit(self, column: Array | None) -> Array:
        if column is None:
            return np.broadcast_to(np.nan, self.grid.shape)
        return self.grid.still_to_come(column)

    def _bounds(self) -> Array | None:
        """Return an array of shape (windows, 2, nodes), if a column has bounds."""
        inputs = self.inputs
        if inputs.lower is None and inputs.upper is None and inputs.floor is None:
            return None
        lower = np.fmax(np.fmax(self._limit(inputs.lower), self._limit(inputs.floor)), -np.inf)
        upper = np.fmin(self._limit(inputs.upper), np.inf)
        return np.stack([lower, upper], axis=1)

    def _released_by(self, fixed: Array) -> Array:
        """Mark the overrides, and their series' coarse periods, which must be free to follow."""
        grid = self.fitted.hierarchy_.grid
        is_set = ~np.isnan(fixed).reshape(len(fixed), grid.n_series, grid.width)
        is_coarse = np.arange(grid.width) < grid.order_slots[1].start
        has_finest_set = is_set[..., ~is_coarse].any(axis=2, keepdims=True)
        return (is_set | (has_finest_set & is_coarse)).reshape(fixed.shape)

    @cached_property
    def result(self) -> Array:
        """What is still to come in each cell, reconciled."""
        with self._naming_periods():
            return self._solve()

    @contextmanager
    def _naming_periods(self) -> Iterator[None]:
        """Make an error about a row of the array name its period."""
        try:
            yield
        except InfeasibleError as error:
            if error.kind == "infeasible_row":
                first_row = np.argmax(self.grid.cell // self.grid.shape[1] == error.row)
                period = self.grid.rows.times.text(int(first_row))
                error.args = (f"The forecasts at {period} " + error.problem,)
            if self.held_at_zero is not None:
                add_context(error, after=" Series that are absent or closed are held at zero.")
            raise

    def _solve(self) -> Array:
        if self.inputs.floor is not None and self.inputs.clips_to_floor:
            return self._clipped_to_floor()
        result = self._run(self.batch)
        if self._untaken_limits:
            return self._moved_into_limits(result)
        return result

    def _run(self, batch: Batch) -> Array:
        if self.is_checked:
            return self.fitted.driver.run_and_warn(batch)
        return self.fitted.driver.run(batch)

    def _clipped_to_floor(self) -> Array:
        """Solve without the floor, and lift. Where that breaks another limit, solve exactly."""
        unfloored = replace(self, inputs=self.inputs._replace(floor=None))
        result = unfloored.result
        floor = self._limit(self.inputs.floor)
        is_below = result < floor
        is_lifted = is_below.any(axis=1)
        if not is_lifted.any():
            return result
        lifted = np.where(is_below, floor, result)[is_lifted]
        result[is_lifted] = map_rows(self.fitted.hierarchy_.constraints.sum_up, lifted)
        box = self._limits.range(self.batch)
        within = np.clip(result, *box)
        slack = ROUNDING_OF_LARGEST * np.fmax.reduce(np.abs(result), axis=1, keepdims=True)
        is_broken = is_lifted & (np.abs(within - result) > slack).any(axis=1)
        if is_broken.any():
            within[is_broken] = self._run(self.batch.take(is_broken))
        return within

    @property
    def _untaken_limits(self) -> set[str]:
        """The limits that were given, and that the reconciler does not take."""
        taken = {option.name for option in self.fitted.capabilities().options}
        return ({FIXED.name, BOUNDS.name} - taken) & self.batch.options.keys()

    @property
    def _limits(self) -> Limits:
        driver = self.fitted.driver
        return Limits(driver.columns, driver.is_nonnegative())

    def _moved_into_limits(self, result: Array) -> Array:
        """Move a result's bottom values as little as the limits need."""
        sums = self.fitted.hierarchy_.constraints
        bottom_only = result.copy()
        is_complete = ~np.isnan(result).any(axis=1)
        bottom_only[np.ix_(is_complete, sums.upper)] = np.nan
        solver = Solver(sums, DiagonalMatrix(sums.sizes()))
        return self._limits.reconcile(solver, self.batch.holding(bottom_only))


def with_cause(causes: pd.DataFrame, cause: str, change: float) -> pd.DataFrame:
    """Return an explanation with one more cause. The largest comes first."""
    table = pd.DataFrame(
        {"cause": [*causes["cause"], cause], "change": np.append(causes["change"], change)}
    )
    return table.sort_values(
        "change", key=np.abs, ascending=False, kind="stable", ignore_index=True
    )


def explain_position(problems: Iterable[GridProblem], position: int) -> pd.DataFrame:
    """Explain the row at a position of the table, given the problems of one output column."""
    for problem in problems:
        rows = np.flatnonzero(problem.grid.rows.position == position)
        if len(rows):
            return problem.explanation(int(rows[0]))
    raise ValueError("That row was not reconciled, so nothing moved it.")
