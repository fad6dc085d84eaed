"""One hierarchy of a long table: its history, and a fitted reconciler for each output column."""

from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._messages import prefixed, silenced, warn
from reconcile._migration import Stored
from reconcile._steps import capabilities_of, has_intervals, unwrap_search
from reconcile._validation import HORIZON, History
from reconcile.exceptions import InputError
from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy
from reconcile.linalg import Array, require_memory
from reconcile.reconcilers import Reconciler
from reconcile.tables._absent import absent_zeros, closed_series
from reconcile.tables._actuals import actuals_between, checked_actuals
from reconcile.tables._by_grain import ByGrain
from reconcile.tables._case import Case, Inputs
from reconcile.tables._clock import Clock
from reconcile.tables._forms import as_list
from reconcile.tables._layout import Grid, Layout, require_unique, series_of
from reconcile.tables._past_errors import PastErrors, combination
from reconcile.tables._roles import is_alike_at_all_grains, looks_like_a_price
from reconcile.tables._rows import Rows
from reconcile.tables._searching import fit_or_search
from reconcile.tables._series import changed_series, in_terms_of
from reconcile.tables._spans import Periods, spans_of
from reconcile.tables._windows import by_origin, windows_of


class Output(NamedTuple):
    """A column of the result: the model that it starts from, and its unfitted reconciler."""

    model: str
    reconciler: BaseEstimator


class Group(Stored):
    """Keeps the history, so that it can fit again when the series change at forecast time.

    On a calendar the history has a row for each of `periods`, of any grain. Its last is the latest.
    """

    periods: Periods | None = None
    combined: str | None = None

    def __init__(
        self, layout: Layout, rows: Rows, target: Array | None, past: Mapping[str, Array | None]
    ) -> None:
        rows = layout.cleaned(rows)
        self.layout, self.hierarchy = layout, layout.hierarchy(rows)
        self.clock = Clock.of(layout, rows, target)
        grid = self._history_grid(rows, target)
        if (
            self.hierarchy.n_nodes == self.hierarchy.n_bottom
            and len(rows.kinds().values) < 2
            and layout.keys
        ):
            warn(
                "The table has no aggregate rows, so there is nothing to reconcile. They need a "
                "null in the keys that they sum over, or a marker that you name."
            )
        self.actuals = (
            None if target is None else checked_actuals(self.hierarchy, grid.wide(target))
        )
        self.histories: dict[str, History] = {}
        self.reconcilers: dict[str, Any] = {}
        self.outputs: dict[str, Output] = {}
        self.errors: dict[str, PastErrors] = {}
        self.searches: dict[str, Any] = {}
        self._unsettled, self._is_format_1 = (grid, past), False

    def is_price(self, name: str) -> bool:
        """Tell, before `settle`, whether a column does not add up by its nature."""
        grid, columns = self._unsettled
        # Beside actuals that are all zero, forecasts are errors, which need not be near their sum.
        if (values := columns[name]) is None or (
            self.actuals is not None and not self.actuals.any()
        ):
            return False
        table, series = grid.wide(values), series_of(self.hierarchy)
        if len(series.constraints.upper):
            return looks_like_a_price(
                series.constraints,
                table[:, self.hierarchy.grid.width - 1 :: self.hierarchy.grid.width],
            )
        if self.periods is None:
            return looks_like_a_price(self.hierarchy.constraints, table)
        return is_alike_at_all_grains(table, self.periods.grain)

    def settle(self, models: list[str], combined: str | None) -> "Group":
        """Keep the columns that are models, and measure their errors where that is needed."""
        (grid, columns), self.combined = vars(self).pop("_unsettled"), combined
        rows, known = grid.rows, [model for model in models if columns[model] is not None]
        past = {} if self.actuals is None else {model: grid.wide(columns[model]) for model in known}
        if past and (combined is not None or rows.origin is not None):
            nodes = self._nodes(rows)
            steps = None if rows.origin is None else self.clock.steps(rows)
            for model in [*known, *as_list(combined)]:
                if model == combined:
                    inputs = {one: Inputs(columns[one]) for one in known}
                    past[model] = grid.wide(combination(inputs, self.errors, rows, nodes).base)
                errors = np.where(grid.cell < 0, np.nan, grid.long(self.actuals - past[model]))
                self.errors[model] = PastErrors(
                    errors, rows, nodes, self.hierarchy.grid.n_series, steps
                )
        horizon = None if rows.origin is None or self.periods is not None else grid.horizon
        self.histories = {
            model: History(past.get(model), self.actuals, horizon)
            for model in [*models, *as_list(combined)]
        }
        return self

    def fit(self, outputs: dict[str, Output]) -> "Group":
        self.outputs = outputs
        pairs = {name: self._fitted(name, self.hierarchy, None) for name in outputs}
        self.reconcilers = {name: fitted for name, (fitted, _) in pairs.items()}
        self.searches = {name: search for name, (_, search) in pairs.items() if search is not None}
        return self

    def summary(self, output: str) -> str | None:
        """Say what was chosen for an output column, or None if there was nothing to choose."""
        fitted = self.reconcilers[output]
        if self.layout.is_spanned:
            return fitted.summary()
        return fitted.driver.summary()

    def cases(self, rows: Rows, inputs: Mapping[str, Inputs], absent: str) -> list[Case]:
        """Place forecast rows, and pair them with the reconcilers for their series."""
        rows, hierarchy, source = self._in_our_terms(self.layout.cleaned(rows), absent)
        inputs = self._completed(rows, inputs)
        if self._is_format_1:  # A fit keeps its answers, and those knew no std or closed series.
            inputs = {model: own._replace(std=None) for model, own in inputs.items()}
        names = [name for name, output in self.outputs.items() if output.model in inputs]
        fitted = self.reconcilers
        if source is not None:
            fitted = {name: self._fitted(name, hierarchy, source)[0] for name in names}
        series, source = (
            series_of(hierarchy),
            np.arange(hierarchy.grid.n_series) if source is None else source,
        )
        has_ended = np.append(self._has_ended(), self.actuals is not None)[source]
        nodes = self.layout.series_nodes(rows, hierarchy)[rows.series]
        closed = {
            model: closed_series(
                series,
                nodes,
                own.base[rows.position],
                partial(self._finest, model, source),
                "unknown" if self._is_format_1 else absent,
            )
            for model, own in inputs.items()
        }
        cases = []
        for grid, own, reconcilers in self._grids(
            rows, hierarchy, source, {name: fitted[name] for name in names}
        ):
            zero = absent_zeros(grid, own, series, absent, has_ended)
            for name, reconciler in reconcilers.items():
                model, held = self.outputs[name].model, zero
                if closed[model].any():
                    held = np.tile(np.repeat(closed[model], own.grid.width), (grid.shape[0], 1)) | (
                        False if zero is None else zero
                    )
                cases.append(Case(name, model, reconciler, grid, inputs[model], held))
        return cases

    def placed(self, rows: Rows) -> list[tuple[Grid, Hierarchy]]:
        """Return where the cleaned rows that it was made from go as forecasts."""
        source = np.arange(self.hierarchy.grid.n_series)
        return [
            (grid, own)
            for grid, own, _ in self._grids(self.layout.cleaned(rows), self.hierarchy, source, {})
        ]

    def _history_grid(self, rows: Rows, target: Array | None) -> Grid:
        rows = self.clock.merged(rows)
        if not self.layout.is_spanned:
            return self.clock.grid(rows, self.hierarchy, is_history=target is not None)
        of_row, _, self.periods = by_origin(rows, *spans_of(rows, self.layout.dated_by))
        shape = (len(self.periods.start), self.hierarchy.n_nodes)
        require_memory(
            shape[0] * shape[1], "This table, with its gaps filled,", "Check the time column."
        )
        cell = of_row.astype(np.int64) * shape[1]
        cell += self.layout.series_nodes(rows, self.hierarchy)[rows.series]
        require_unique(rows, cell)
        return Grid(rows, cell, shape, np.ones(shape[0], dtype=np.intp))

    def _grids(
        self, rows: Rows, hierarchy: Hierarchy, source: Array, fitted: dict[str, Any]
    ) -> list[tuple[Grid, Hierarchy, dict[str, Reconciler]]]:
        rows = self.clock.merged(rows)
        if not self.layout.is_spanned:
            return [(self.clock.grid(rows, hierarchy, is_history=False), hierarchy, fitted)]
        of_row, periods = spans_of(rows, self.layout.dated_by)
        nodes, lengths = self.layout.series_nodes(rows, hierarchy)[rows.series], periods.grains()
        earlier = (
            None
            if self.actuals is None or self.periods is None
            else partial(actuals_between, self.hierarchy, self.actuals, self.periods, source)
        )
        return [
            (
                one.grid,
                one.hierarchy,
                {name: own.reconciler_for(one, lengths) for name, own in fitted.items()},
            )
            for one in windows_of(rows, nodes, of_row, periods, series_of(hierarchy), earlier)
        ]

    def _fitted(self, name: str, hierarchy: Hierarchy, source: Array | None) -> tuple[Any, Any]:
        model, given = self.outputs[name]
        history = (
            self.histories[model]
            if source is None
            else _rearranged(self.histories[model], source, hierarchy)
        )
        # A model that only serves a combination may lack whole levels.
        is_part = self.combined not in (None, model)
        place = (
            f"For {name!r}"
            if len(self.outputs) > 1 or (history.X is not None and np.isnan(history.X).all())
            else None
        )
        with prefixed(place, warnings_too=False), silenced() if is_part else nullcontext():
            try:
                if self.layout.is_spanned:
                    learnt = ByGrain(given, history, self.periods, hierarchy)
                    return learnt, learnt.search_
                return fit_or_search(given, history, hierarchy)
            except InputError as error:
                if history.X is None and error.kind == "needs_residuals":
                    raise ValueError(
                        f"{error.owner} learns from past errors, and the table has no past "
                        f"actuals beside forecasts of {model!r}. Pass those to fit, or use a "
                        "method that needs none: MinTReconciler(covariance='struc')."
                    ) from None
                raise

    def _nodes(self, rows: Rows) -> Array:
        """Return each row's series in the history, or −1."""
        return self.layout.series_nodes(rows, self.hierarchy)[rows.series]

    def _completed(self, rows: Rows, inputs: Mapping[str, Inputs]) -> dict[str, Inputs]:
        """Add the combination, and for intervals the deviations that a backtest shows."""
        inputs = dict(inputs)
        if self.combined is not None:
            inputs[self.combined] = combination(inputs, self.errors, rows, self._nodes(rows))
        for model, given in self.outputs.values():
            is_by_step = (
                HORIZON in capabilities_of(unwrap_search(given)).options
                if has_intervals(given)
                else True
            )
            if model not in inputs or inputs[model].std is not None or is_by_step:
                continue
            steps = self.clock.steps(rows)
            if model in self.errors and self.errors[model].has_steps:
                std = self.errors[model].deviations(rows, self._nodes(rows), steps)
                inputs[model] = inputs[model]._replace(
                    std=rows.column(std, len(inputs[model].base))
                )
            elif steps.max() > self.hierarchy.grid.period:
                inputs[model] = inputs[model]._replace(lacks_later_errors=True)
        return inputs

    def _has_ended(self) -> Array:
        """Mark the series whose last actual is missing or zero."""
        n_series = self.hierarchy.grid.n_series
        if self.actuals is None:
            return np.zeros(n_series, dtype=bool)
        return np.nan_to_num(self.actuals[-1].reshape(n_series, -1)[:, -1]) == 0

    def _finest(self, model: str, source: Array, node: int) -> History:
        """Return one series' past forecasts and actuals at the finest grain, in time order."""
        past, grid, series = self.histories[model], self.hierarchy.grid, source[node]
        if series < 0 or past.X is None or past.y is None:
            return History()
        rows = slice(None) if self.periods is None else self.periods.grain == self.periods.grain[-1]
        cells = slice((series + 1) * grid.width - grid.period, (series + 1) * grid.width)
        return History(past.X[rows, cells].ravel(), past.y[rows, cells].ravel())

    def _in_our_terms(self, rows: Rows, absent: str) -> tuple[Rows, Hierarchy, Array | None]:
        """Return recoded rows, their hierarchy, and if it is new each series' old place."""
        series = series_of(self.hierarchy)
        if self.layout.levels is None or series.labels.keys is None:
            return rows, self.hierarchy, None
        rows = rows._replace(keys=in_terms_of(rows.keys, series.labels.keys))
        has_ended = (
            self._has_ended() if absent == "auto" else np.full(series.n_nodes, absent == "zero")
        )
        changed = changed_series(
            series, rows.keys, self.layout.levels, has_ended, says_so=absent == "auto"
        )
        if changed is None:
            return rows, self.hierarchy, None
        new, source = changed
        if (source < 0).any() and not any(past.X is not None for past in self.histories.values()):
            warn(f"There is no history for {new.labels.listed(np.flatnonzero(source < 0))}.")
        if isinstance(self.hierarchy, CrossTemporalHierarchy):
            return rows, CrossTemporalHierarchy(new, self.hierarchy.temporal), source
        return rows, new, source


def _rearranged(history: History, source: Array, hierarchy: Hierarchy) -> History:
    width = hierarchy.grid.width
    cells = np.where(source[:, None] < 0, -1, source[:, None] * width + np.arange(width)).ravel()
    X, y = (
        None if part is None else np.where(cells < 0, np.nan, part[:, cells])
        for part in (history.X, history.y)
    )
    return History(X, y, history.horizon)
