"""What was learnt from a table, its use on a table of forecasts, and its update."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from reconcile._engine import (
    GridProblem,
    Group,
    Inputs,
    KnownProblem,
    PastColumns,
    fit_groups,
    in_group,
    solve_all,
    stand_in_group,
    warn_of_surprising_past,
    with_later_rows,
)
from reconcile._frames import is_dask
from reconcile._messages import advice, listed, setting, warn
from reconcile._reading import (
    Rows,
    Schema,
    as_frame,
    numbers_of,
    require_measures,
    warn_of_complete_shares,
)
from reconcile._steps import has_intervals
from reconcile._typing import AnyFrame, Frame
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array
from reconcile.tables import _dask
from reconcile.tables._distributions import (
    checked_for_rates,
    distributions_among,
    implied_means,
    quantile_columns,
)
from reconcile.tables._forecast_columns import (
    OutputColumns,
    fill_ratios,
    read_inputs,
    with_ratio_limits,
)
from reconcile.tables._options import TableOptions
from reconcile.tables._past_table import (
    PastTable,
    free_columns,
    place_groups,
    read_actuals,
    read_joint_ratios,
    read_past_table,
)


class ForecastTable(NamedTuple):
    """A table of forecasts, once it is read. Its `inputs` are by model and ratio."""

    frame: AnyFrame
    rows: Rows
    inputs: dict[str, Inputs]
    output: OutputColumns

    def solved(self, problems: Iterable[tuple[Hashable, GridProblem]]) -> dict[str, Array]:
        """Return the reconciled columns, given the problems of these rows."""
        columns = self.output.empty(len(self.frame))
        self.solve_into(columns, problems)
        return columns

    def solve_into(
        self, columns: dict[str, Array], problems: Iterable[tuple[Hashable, GridProblem]]
    ) -> None:
        """Write the results of the problems, and then the ratios, into these rows of `columns`."""
        output = self.output
        solve_all(problems, output.intervals, columns, output.combined, output.quantiles)
        fill_ratios(columns, self.rows, self.inputs, output.ratios)


@dataclass(frozen=True)
class FittedTable:
    """The fitted state of a `TableReconciler`, which the command uses directly.

    Attributes
    ----------
    schema : Schema
    models : list of str
    groups : dict of Group
        By their keys. A table without groups has the one key None.
    distributions : tuple of str
        The models that are given as quantiles.
    """

    schema: Schema
    models: list[str]
    groups: dict[Hashable, Group]
    distributions: tuple[str, ...] = ()

    @staticmethod
    def of(past: PastTable, options: TableOptions) -> "FittedTable":
        """Fit to a table that is read already."""
        warn_of_complete_shares(options.ratio_parts, past.columns.measures.get)
        groups = fit_groups(past.groups(options), options.n_jobs)
        return FittedTable(past.schema, past.columns.models, groups, past.distributions)

    def output_columns(self, table: Frame, frame: AnyFrame, options: TableOptions) -> OutputColumns:
        """Return which columns a table of forecasts will gain, or have replaced."""
        self.require_same_outputs(options)
        models = self._models_in(table, frame, options)
        require_measures(options.ratio_parts, models, "this table's fitted forecasts")
        return OutputColumns(models, list(frame.columns), options, self.distributions)

    def read(self, table: Frame, options: TableOptions, rows: Rows | None = None) -> ForecastTable:
        """Read a table of forecasts as the history was read, unless its `rows` are at hand."""
        frame = as_frame(table)
        output = self.output_columns(table, frame, options)
        if rows is None:
            rows = self.schema.read(frame)
        inputs = read_inputs(frame, output.models, options, self.distributions, rows)
        return ForecastTable(frame, rows, inputs, output)

    def problems(
        self, forecasts: ForecastTable, options: TableOptions
    ) -> Iterator[tuple[Hashable, GridProblem]]:
        """Yield each output column on each grid, after its group's key."""
        problems = self._unchecked_problems(forecasts, options)
        return checked_for_rates(problems, forecasts.inputs, self.groups, options)

    def _unchecked_problems(
        self, forecasts: ForecastTable, options: TableOptions
    ) -> Iterator[tuple[Hashable, GridProblem]]:
        for key, rows in forecasts.rows.by_group():
            with in_group(key):
                group = self._group_for(key, rows, forecasts.inputs, options)
                problems = group.problems(rows, forecasts.inputs, options.absent, options.spread)
                problems = [
                    KnownProblem(**problem.fields()) if problem.model in options.known else problem
                    for problem in problems
                ]
                ratios = options.ratio_outputs()
                if group.joint and options.spread != "size":  # Their solve has their limits.
                    ratios = {name: ratios[name] for name in ratios if name not in group.joint}
                problems = with_ratio_limits(problems, rows, forecasts.inputs, ratios)
            while problems:  # Each holds its arrays once it is solved, so let go of it.
                yield key, problems.pop(0)

    def require_same_outputs(self, options: TableOptions) -> None:
        """Refuse a column that has been asked for since the fit, and so was not learnt."""
        group = next(iter(self.groups.values()))
        learnt = group.outputs
        changed = [name for name in options.joint_ratios() if name not in (group.joint or {})]
        changed += [name for name in group.joint or {} if name not in options.joint_ratios()]
        for name, (_, reconciler) in options.outputs_to_learn(self.models).items():
            if name not in learnt or (
                has_intervals(reconciler) and not has_intervals(learnt[name].reconciler)
            ):
                changed.append(name)
        if changed:
            raise ValueError(
                f"The arguments that make the column {changed[0]!r} have changed since the fit. "
                "Call fit again."
            )

    def _group_for(
        self, key: Hashable, rows: Rows, inputs: dict[str, Inputs], options: TableOptions
    ) -> Group:
        """Return the group with a key. It may be new, or have quantiles that `fit` did not see."""
        models = [name for name in inputs if name not in options.ratio_parts]
        distributions = tuple(model for model in models if inputs[model].quantiles is not None)
        if key not in self.groups:
            outputs = options.outputs_to_learn(models, distributions)
            return stand_in_group(self.schema, rows, outputs, options.combine, key, distributions)
        unseen = [model for model in distributions if model not in self.distributions]
        if not unseen:
            return self.groups[key]
        outputs = replace(options, combine=None).outputs(unseen, unseen)
        return self.groups[key].with_distributions(outputs)

    def _models_in(self, table: Frame, frame: AnyFrame, options: TableOptions) -> list[str]:
        """Return the models that a table has, and warn of columns that `fit` did not see."""
        present = self._present_models(list(frame.columns), options)
        if options.names_models or not present:
            return self.models
        quantiles = distributions_among(present, frame.columns, options, self.distributions)
        in_use = {name for columns in quantiles.values() for name in columns.names}
        in_use |= {*quantiles, *self.schema.roles}
        free = free_columns(table, frame, self.schema, options)
        unseen = [name for name in free if name not in in_use]
        if unseen:
            text = f"fit saw no column {listed(unseen)}, which is left as it is." + advice(
                " Silence this with ",
                setting("models"),
                advice(", or name the ends of a base interval in ", setting("intervals")),
                ".",
            )
            if quantile_columns(unseen, replace(options, quantiles="auto")):
                text += advice(
                    " To reconcile quantiles, name them in ",
                    setting("quantiles"),
                    advice(", or the actuals of each distribution in ", setting("target")),
                    ".",
                )
            warn(AssumptionWarning(text, kind="unseen_column", subject=unseen, override="models"))
        return present

    def _present_models(self, columns: list[str], options: TableOptions) -> list[str]:
        """Return the fitted models among some columns. If there is none, any quantiles serve."""
        quantiles = distributions_among(self.models, columns, options, self.distributions)
        points = [model for model in self.models if model not in self.distributions]
        present = [
            model
            for model in self.models
            if model in quantiles or (model in points and model in columns)
        ]
        if not present and not options.names_models:
            found = quantile_columns(columns, options)
            present = [quantile.mean for quantile in found if quantile.mean not in columns]
        if not present and self.distributions:
            raise ValueError(
                "fit saw no point forecasts, and this table has no quantiles, such as P10 and P90."
                + advice(" Name its quantiles in ", setting("quantiles"), ".")
                + advice(
                    " For point forecasts, fit on past ones, or name them in ",
                    setting("models"),
                    ".",
                )
            )
        return present


def fit_table(table: Frame, schema: Schema, options: TableOptions) -> FittedTable:
    """Read a table of past actuals and forecasts, and fit each of its groups."""
    if not is_dask(table):
        return fit_past(read_past_table(table, schema, options), options)
    sample = read_past_table(_dask.first_group(table, schema.by), schema, options)
    schema = sample.schema
    models = sample.columns.models
    if sample.columns.forecasts:  # Without any, every group awaits quantiles alike.
        options = replace(options, models=models)

    def fit_partition(partition: Frame) -> dict[Hashable, Group]:
        if not len(partition):
            return {}
        past = read_past_table(partition, schema, options)
        return fit_groups(past.groups(options), options.n_jobs)

    groups = _dask.fit_partitions(table, schema.by, fit_partition)
    return FittedTable(schema, models, groups, sample.distributions)


def fit_past(past: PastTable, options: TableOptions) -> FittedTable:
    """Fit a whole history that has been read, and check its end.

    Only the largest group is checked. A faulty export shows there too, and among many small groups
    some have always just closed.
    """
    fitted = FittedTable.of(past, options)
    key = max(fitted.groups, key=lambda key: fitted.groups[key].past.largest_actual())
    with in_group(key):
        warn_of_surprising_past(fitted.groups[key].past, fitted.groups[key].clock)
    return fitted


def frame_of(table: Frame, by: list[str]) -> AnyFrame:
    """Return a table as a frame. For a Dask DataFrame, that has its columns but no rows."""
    if is_dask(table):
        return _dask.empty_frame(table, by)
    return as_frame(table)


def updated_table(fitted: FittedTable, table: Frame, options: TableOptions) -> FittedTable:
    """Return what a fit on the earlier rows and these would give. `fitted` stays as it is."""
    fitted.require_same_outputs(options)
    frame = as_frame(table)
    rows = fitted.schema.read(frame)
    columns = _read_columns(fitted, frame, options)
    outputs = options.outputs_to_learn(fitted.models, fitted.distributions)

    groups = dict(fitted.groups)
    for key, group_rows in rows.by_group():
        if key in groups:
            group = replace(groups[key], outputs=outputs, joint=options.joint_ratios())
            with in_group(key):
                groups[key] = with_later_rows(group, group_rows, columns)
        else:
            placed = place_groups(fitted.schema, group_rows, columns.actuals, {})
            past = PastTable(fitted.schema, group_rows, columns, placed, fitted.distributions)
            past.check(options)
            groups |= past.groups(options)
    unfitted = {key: group for key, group in groups.items() if not group.learnt}
    return replace(fitted, groups=groups | fit_groups(unfitted, options.n_jobs))


def _read_columns(fitted: FittedTable, frame: AnyFrame, options: TableOptions) -> PastColumns:
    """Read the actuals, and the models that have had past forecasts or have them now."""
    distributions = distributions_among(fitted.models, frame.columns, options, fitted.distributions)
    forecasts = {}
    for model in fitted.models:
        if model in distributions:
            if any(name in frame.columns for name in distributions[model].names):
                forecasts[model] = implied_means(frame, distributions[model])
        elif model in frame.columns and model not in fitted.distributions:
            forecasts[model] = numbers_of(frame, model, "the forecasts")
    earlier = next(iter(fitted.groups.values())).past.forecasts()
    lacking = [model for model in fitted.models if model in earlier and model not in forecasts]
    if lacking:
        raise ValueError(
            f"These rows have no forecasts of {listed(lacking)}, as the earlier ones had. Add the "
            "columns; they may be null."
        )
    forecasts |= read_joint_ratios(frame, fitted.schema, options)
    actuals = read_actuals(frame, fitted.models, options)
    return PastColumns.of(fitted.models, forecasts, actuals, options.targets_of(fitted.models))
