"""One hierarchy of a table: its past, and what each output column has learnt from it."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.parallel import Parallel, delayed

from reconcile._engine._new_rows import warn_of_surprising_forecasts, warn_of_surprising_limits
from reconcile._engine._windows import Windows, cut_into_windows
from reconcile._engine.learning._for_quantiles import ForQuantiles
from reconcile._engine.learning._learnt import JointRatio, Learnt, learn
from reconcile._engine.learning._past import Past, sum_between
from reconcile._engine.learning._past_errors import combined_forecast
from reconcile._engine.learning._placing import PastColumns, PlacedHistory, warn_if_no_totals
from reconcile._engine.solving._absent import absent_zeros, closed_series
from reconcile._engine.solving._changed_series import (
    ChangedSeries,
    find_changes,
    warn_of_new_series,
)
from reconcile._engine.solving._distribution import QuantileProblem
from reconcile._engine.solving._measures import tied
from reconcile._engine.solving._planned import PlannedProblem, new_items
from reconcile._engine.solving._problem import (
    GridProblem,
    Inputs,
    needs_deviations,
    spreads_by_errors,
    with_deviations,
)
from reconcile._messages import held_back, prefixed, silenced, warn, with_progress
from reconcile._migration import Stored
from reconcile._reading import Rows, Schema, cross_section_of, has_ended, recoded_as
from reconcile._reading.time import Clock
from reconcile._steps import History
from reconcile.exceptions import FallbackWarning, ReconcileWarning
from reconcile.hierarchy import KeyCodes
from reconcile.linalg import Array
from reconcile.reconcilers import MinTReconciler, Reconciler

_Result = TypeVar("_Result")
_LIMITS = ("nonnegative", "bounds", "immutable")


class Output(NamedTuple):
    """A column of the result: the model that it starts from, and its unfitted reconciler."""

    model: str
    reconciler: BaseEstimator


@dataclass
class Group(Stored):
    """Reconciles the forecasts of one hierarchy.

    It keeps the past, so that it can learn again when the forecasts have other series.

    Attributes
    ----------
    schema : Schema
    clock : Clock
    past : Past
    outputs : dict of Output, by column
    combined : str or None
        The name of the models' weighted mean, which is then a model too.
    uses_std, finds_closed : bool
        Whether base intervals weight the rows, and whether zero forecasts can close a series.
    learnt : dict of Learnt, by column
        What `fit` has learnt. Without it, `problems` learns what it needs.
    learnt_for : int array or None
        If that was for other series than the history's, the `source` of their `ChangedSeries`.
    distributions : tuple of str
        The models whose `Inputs` have quantiles. Their past forecasts are those quantiles' means.
    joint : dict of JointRatio by column, or None
        The ratios that are reconciled together with their measures. `learnt` has these too.
    """

    schema: Schema
    clock: Clock
    past: Past
    outputs: dict[str, Output]
    combined: str | None = None
    uses_std: bool = True
    finds_closed: bool = True
    learnt: dict[str, Learnt] = field(default_factory=dict)
    learnt_for: Array | None = None
    distributions: tuple[str, ...] = ()
    joint: dict[str, JointRatio] | None = None

    def fit(self) -> Self:
        """Learn for the series of the history."""
        names = [*self.outputs, *(self.joint or {})]
        self.learnt = {name: self._learn(name, None) for name in names}
        return self

    def fit_for(self, keys: KeyCodes, absent: str) -> Self:
        """Learn for the series that the forecasts will have, so that `problems` need not."""
        _, changed = self._match_series(keys, absent)
        self.learnt = {name: self._learn(name, changed) for name in self.outputs}
        self.learnt_for = None if changed is None else changed.source
        return self

    def with_distributions(self, outputs: dict[str, Output]) -> "Group":
        """Return a copy with further outputs, for quantiles that the history did not have."""
        models = tuple(dict.fromkeys(output.model for output in outputs.values()))
        histories = self.past.histories | dict.fromkeys(models, History(y=self.past.actuals))
        return replace(
            self,
            past=replace(self.past, histories=histories),
            outputs=self.outputs | outputs,
            distributions=self.distributions + models,
        )

    def problems(
        self, rows: Rows, given: Mapping[str, Inputs], absent: str, spread: str | None = None
    ) -> list[GridProblem]:
        """Place forecast rows, and pair them with reconcilers. `given` is by model and ratio.

        With `spread="size"`, each is a `PlannedProblem`. With no `spread`, the caller checks
        whether the overrides and limits are a surprise.
        """
        keys, changed = self._match_series(rows.keys, absent)
        rows = rows._replace(keys=keys)
        unchanged = ChangedSeries(self.past.hierarchy, np.arange(self.past.hierarchy.grid.n_series))
        hierarchy, source = changed or unchanged
        inputs = self._completed(
            rows, {name: given[name] for name in given if name in self.past.histories}
        )
        names = [name for name, output in self.outputs.items() if output.model in inputs]
        learnt = dict(self.learnt) if self._has_learnt_for(changed) else {}
        learnt |= {name: self._learn(name, changed) for name in names if name not in learnt}

        # Without past quantiles, `fit` has not checked this.
        if self.distributions and self.past.forecasts().keys().isdisjoint(self.distributions):
            warn_if_no_totals(self.schema, rows, hierarchy)
        series = cross_section_of(hierarchy)
        nodes = self.schema.nodes(rows.keys, hierarchy)[rows.series]
        is_new = np.zeros(series.n_nodes, dtype=bool)
        if spread == "size":
            is_new = new_items(series, rows, nodes, inputs, self.past.sizes(source).sizes > 0)
        is_closed = {}
        for model, columns in inputs.items():
            past_of = partial(self._past_of_series, model, source)
            rule = absent if self.finds_closed else "unknown"
            base = columns.base[rows.position]
            with prefixed(f"For {model!r}" if self.past.has_several_measures else None):
                is_closed[model] = closed_series(series, nodes, base, past_of, rule) | is_new
        # A forecast that is closed or overridden moves nothing.
        live = {
            model: _live_forecasts(inputs[model], rows, is_closed[model][nodes])
            for model in inputs
            if model != self.combined
        }
        warn_of_surprising_forecasts(self.past, self.clock, rows, source[nodes], live)
        if spread == "errors":
            warn_of_surprising_limits(self.past, self.clock, rows, source[nodes], inputs)
        # A new series has not begun, if there are actuals to show that.
        is_over = np.append(self._has_ended(), self.past.actuals is not None)[source]

        problems = []
        for past, outputs in self._by_measure(names):
            actuals_between = partial(_actuals_between, past, source)
            for windows in cut_into_windows(rows, nodes, hierarchy, self.clock, actuals_between):
                is_absent = absent_zeros(windows, series, absent, is_over)
                for name in outputs:
                    model = self.outputs[name].model
                    held = _held_cells(windows, is_absent, is_closed[model])
                    problem = _problem(name, model, learnt[name], windows, inputs[model], held)
                    problems.append(problem)
        for name, ratio in (self.joint or {}).items():
            fitted = (learnt.get(name) or self._learn(name, changed)).for_users()
            assert isinstance(fitted, Reconciler)
            with_limits = spread != "size"
            problems = tied(
                problems, ratio.parts, given[ratio.name], fitted, with_limits=with_limits
            )
        if spread == "size":
            pasts = {model: self.past.of_model(model) for model in inputs}
            sizes = {model: past.sizes(source) for model, past in pasts.items()}
            return [
                PlannedProblem.of(problem, sizes[problem.model], pasts[problem.model], source)
                for problem in problems
            ]
        return problems

    def _by_measure(self, names: list[str]) -> list[tuple[Past, list[str]]]:
        """Gather the outputs that share actuals, and so the known part of a period."""
        if not self.past.has_several_measures:
            return [(self.past, names)]
        return [(self.past.of_model(self.outputs[name].model), [name]) for name in names]

    def _has_learnt_for(self, changed: ChangedSeries | None) -> bool:
        if changed is None or self.learnt_for is None:
            return bool(self.learnt) and changed is None and self.learnt_for is None
        return np.array_equal(changed.source, self.learnt_for)

    def _learn(self, name: str, changed: ChangedSeries | None) -> Learnt:
        hierarchy = self.past.hierarchy if changed is None else changed.hierarchy

        def rearranged(history: History) -> History:
            return history if changed is None else changed.rearranged(history)

        if self.joint and name in self.joint:
            ratio = self.joint[name]
            parts = [self.past.histories[self.outputs[part].model] for part in ratio.parts]
            own = History((self.past.ratio_forecasts or {}).get(ratio.name))
            numerator, denominator, own = map(rearranged, [*parts, own])
            return ratio.fit(numerator, denominator, own, hierarchy)
        model, given = self.outputs[name]
        history = rearranged(self.past.histories[model])
        has_only_nulls = history.X is not None and np.isnan(history.X).all()
        place = f"For {name!r}" if len(self.outputs) > 1 or has_only_nulls else None
        # A model that only serves a combination may lack whole levels.
        only_serves_mean = self.combined not in (None, model)
        with prefixed(place, warnings_too=False), silenced() if only_serves_mean else nullcontext():
            gives_quantiles = model in self.distributions
            periods = self.past.periods
            return learn(model, given, history, periods, hierarchy, gives_quantiles=gives_quantiles)

    def _match_series(self, keys: KeyCodes, absent: str) -> tuple[KeyCodes, ChangedSeries | None]:
        """Code some keys as the history's are, and find how their series differ."""
        series = cross_section_of(self.past.hierarchy)
        if self.schema.levels is None or series.labels.keys is None:
            return keys, None
        keys = recoded_as(keys, series.labels.keys)
        is_guess = absent == "auto"
        is_over = self._has_ended() if is_guess else np.full(series.n_nodes, absent == "zero")
        changed = find_changes(
            self.past.hierarchy, series, keys, self.schema.levels, is_over, is_guess=is_guess
        )
        # With past errors, the covariance warns of the series that lack them.
        has_errors = any(history.X is not None for history in self.past.histories.values())
        if changed is not None and not has_errors:
            warn_of_new_series(changed, counts_sums=not self.distributions)
        return keys, changed

    def _completed(self, rows: Rows, given: Mapping[str, Inputs]) -> dict[str, Inputs]:
        """Add the combination, and for intervals the deviations that a backtest shows."""
        inputs = dict(given)
        errors = self.past.errors
        past_nodes = self.schema.nodes(rows.keys, self.past.hierarchy)[rows.series]
        if self.combined is not None:
            forecasts = {model: columns.base for model, columns in given.items()}
            spreads = {
                model: columns.std for model, columns in given.items() if columns.std is not None
            }
            mean, std = combined_forecast(forecasts, spreads, errors, rows, past_nodes)
            inputs[self.combined] = next(iter(given.values()))._replace(
                base=mean, std=std, quantiles=None
            )
        for model, reconciler in self.outputs.values():
            if model not in inputs or not needs_deviations(inputs[model], reconciler):
                continue
            steps = self.clock.steps(rows.times)
            if model in errors and errors[model].has_steps:
                inputs[model] = with_deviations(
                    inputs[model], errors[model], rows, past_nodes, steps
                )
            elif steps.max() > self.past.hierarchy.grid.period and spreads_by_errors(reconciler):
                inputs[model] = inputs[model]._replace(lacks_later_errors=True)
        if not self.uses_std:
            return {model: columns._replace(std=None) for model, columns in inputs.items()}
        return inputs

    def _has_ended(self) -> Array:
        last_actuals = self.past.last_actuals()
        if last_actuals is None:
            return np.zeros(self.past.hierarchy.grid.n_series, dtype=bool)
        return has_ended(last_actuals)

    def _past_of_series(self, model: str, source: Array, node: int) -> History:
        if source[node] < 0:
            return History()
        return self.past.finest_of_series(model, source[node])


def _live_forecasts(inputs: Inputs, rows: Rows, is_closed: Array) -> Array:
    is_idle = is_closed
    if inputs.fixed is not None:
        is_idle = is_idle | ~np.isnan(inputs.fixed[rows.position])
    return np.where(is_idle, np.nan, inputs.base[rows.position])


def _actuals_between(past: Past, source: Array, start: int, stop: int) -> Array | None:
    if past.actuals is None or past.periods is None:
        return None
    sums = sum_between(past.hierarchy, past.actuals, past.periods, start, stop)
    if sums is None:
        return None
    return np.append(sums, 0.0)[source]  # A new series has sold nothing yet.


def _problem(
    output: str, model: str, learnt: Learnt, windows: Windows, inputs: Inputs, held: Array | None
) -> GridProblem:
    fitted = learnt.reconciler_for(windows)
    fields = (output, model, fitted, learnt.summary(), windows.grid, inputs, held)
    if isinstance(learnt, ForQuantiles) and inputs.quantiles is not None:
        return QuantileProblem(*fields, learnt)
    return GridProblem(*fields)


def _held_cells(windows: Windows, is_absent: Array | None, is_closed: Array) -> Array | None:
    """Join a mask of absent cells with one of closed series."""
    if not is_closed.any():
        return is_absent
    closed_nodes = np.repeat(is_closed, windows.hierarchy.grid.width)
    closed_cells = np.tile(closed_nodes, (windows.grid.shape[0], 1))
    if is_absent is None:
        return closed_cells
    return closed_cells | is_absent


def in_group(key: Hashable) -> AbstractContextManager[None]:
    """Begin errors and warnings with their group, if the table has groups."""
    if key is None:
        return prefixed(None)
    return prefixed(f"In the group {key!r}")


def fit_groups(groups: dict[Hashable, Group], n_jobs: int | None) -> dict[Hashable, Group]:
    """Return the groups fitted, `n_jobs` at a time."""
    parallel = Parallel(n_jobs if len(groups) > 1 else 1, return_as="generator")
    outcomes = parallel(delayed(on_worker)(_fit_group, *item) for item in groups.items())
    return dict(map(from_worker, with_progress(outcomes, len(groups), "Fitting groups")))


def on_worker(
    work: Callable[..., _Result], *arguments: Any
) -> tuple[_Result, list[ReconcileWarning]]:
    """Hand back the warnings too, since those of another process escape the caller's filters."""
    with held_back() as warnings:
        return work(*arguments), warnings


def from_worker(outcome: tuple[_Result, list[ReconcileWarning]]) -> _Result:
    """Take what `on_worker` has returned, and warn in this process."""
    result, warnings = outcome
    for warning in warnings:
        warn(warning)
    return result


def stand_in_group(
    schema: Schema,
    rows: Rows,
    outputs: dict[str, Output],
    combined: str | None,
    key: Hashable,
    distributions: tuple[str, ...] = (),
) -> Group:
    """Return a group for forecast rows whose `key` has no history."""
    text = (
        f"There is no history for the group {key!r}, so it is reconciled with 'struc', with no "
        "intervals."
    )
    warn(FallbackWarning(text, kind="new_group", group=key))
    plain_outputs = {
        name: Output(model, _structural(reconciler))
        for name, (model, reconciler) in outputs.items()
    }
    models = list(dict.fromkeys(model for model, _ in outputs.values() if model != combined))
    placed = PlacedHistory(schema, rows, None)
    placed.check(needs_totals=not distributions)
    past = placed.past(PastColumns(models, {}, None, {}), combined)
    return Group(
        schema, placed.clock, past, plain_outputs, combined, distributions=distributions
    ).fit()


def _fit_group(key: Hashable, group: Group) -> tuple[Hashable, Group]:
    with in_group(key):
        return key, group.fit()


def _structural(reconciler: BaseEstimator) -> MinTReconciler:
    """Return MinT with "struc", and with the limits that are set anywhere in `reconciler`."""
    settings = {name.rpartition("__")[2]: value for name, value in reconciler.get_params().items()}
    limits = {name: settings[name] for name in _LIMITS if name in settings}
    return MinTReconciler(covariance="struc", **limits)
