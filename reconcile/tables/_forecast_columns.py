"""The columns of a table of forecasts: those that are read, those that are written, and ratios."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from reconcile._engine import CellLimits, GridProblem, Inputs, reconciled_ratio, solve_measures
from reconcile._messages import RecordedAssumption, listed, setting, warn
from reconcile._reading import (
    Interval,
    QuantileColumns,
    Rows,
    base_intervals,
    numbers_of,
    quotient,
    stem_of,
    warn_of_far_limits,
    warn_of_other_units,
)
from reconcile._steps import has_intervals
from reconcile._typing import AnyFrame
from reconcile.linalg import Array
from reconcile.tables._distributions import (
    distributions_among,
    ratio_quantiles,
    read_distribution,
    warn_of_replaced_mean,
)
from reconcile.tables._options import RatioOutput, TableOptions


def read_inputs(
    frame: AnyFrame,
    models: list[str],
    options: TableOptions,
    distributions: Collection[str],
    rows: Rows,
) -> dict[str, Inputs]:
    """Read each model's forecasts, the deviations from its widest interval, and its limits.

    The ratios follow the models. One that is no column of the table has null forecasts. The
    models in `distributions` are known to be quantiles, and `rows` serve to name any that cross.
    """

    @cache  # Most often, all the models share their limits.
    def limit_column(argument: str, name: str) -> Array:
        return numbers_of(frame, name, setting(argument), is_limit=True)

    def with_limits(model: str, given: Inputs) -> Inputs:
        names = options.limits_of(model)
        limits = {argument: limit_column(argument, name) for argument, name in names.items()}
        return given._replace(
            fixed=limits.get("fixed"), lower=limits.get("lower"), upper=limits.get("upper")
        )

    given_quantiles = distributions_among(models, frame.columns, options, distributions)
    inputs = {}
    for model in models:
        if model in given_quantiles:
            warn_of_replaced_mean(frame, given_quantiles[model])
            given = read_distribution(frame, given_quantiles[model], rows)
            inputs[model] = with_limits(model, given)
            continue
        base = numbers_of(frame, model, "the forecasts")
        intervals = base_intervals(model, frame.columns, options.intervals)
        std = None
        if intervals:
            std = intervals[-1].deviations(frame)
            text = f"{listed(intervals[-1].ends)} show how sure {model!r} is of each forecast."
            warn(
                RecordedAssumption(text, kind="base_interval", subject=model, override="intervals")
            )
        inputs[model] = with_limits(model, Inputs(base, std))
    for ratio, parts in options.ratio_parts.items():
        base = np.full(len(frame), np.nan)
        if ratio in frame.columns:
            base = numbers_of(frame, ratio, setting("ratios"))
        inputs[ratio] = with_limits(ratio, Inputs(base))
        quotients = quotient(*(inputs[part].base for part in parts))
        warn_of_other_units(ratio, base, quotients)
        warn_of_far_limits(ratio, inputs[ratio]._asdict(), quotients)
    for ratio, quantiles in ratio_quantiles(frame.columns, options).items():
        names = list(quantiles.names)
        text = (
            f"{listed(names)} are left as they are. The ratio {ratio!r} is the quotient of two "
            "reconciled measures, and has no quantiles."
        )
        warn(RecordedAssumption(text, kind="left_alone", subject=names))
    return inputs


class OutputColumns:
    """The result's columns for some `models`, in a table that has `columns`.

    The models in `distributions` are known to be given as quantiles.

    Attributes
    ----------
    models : list of str
    combined : str or None
        The name of the models' combination.
    intervals : dict of lists of Interval, by output
        A probabilistic output has one for each coverage, and rewrites a base one that is named.
    quantiles : dict of QuantileColumns, by output
        Those of each distribution. It has intervals too only if `coverage` was passed.
    ratios : dict of RatioOutput, by output
    names : list of str
        Every column that is written, in order.
    """

    def __init__(
        self,
        models: list[str],
        columns: list[str],
        options: TableOptions,
        distributions: Collection[str],
    ) -> None:
        self.models = models
        self.combined = options.combine
        self.intervals: dict[str, list[Interval]] = {}
        self.quantiles: dict[str, QuantileColumns] = {}
        self.names: list[str] = []
        options.require_free_name(columns)
        named = options.intervals or {}
        outputs = options.outputs(models)
        given_quantiles = distributions_among(models, columns, options, distributions)
        if options.combine is not None and options.combine not in outputs:
            self.names.append(options.combine)
        for name, (model, reconciler) in outputs.items():
            intervals = []
            wants_intervals = has_intervals(reconciler)
            if model in given_quantiles:
                self.quantiles[name] = _named_for_output(given_quantiles[model], name)
                self.names += self.quantiles[name].names
                wants_intervals = options.names_coverage
            if wants_intervals:
                stem = stem_of(name, columns)
                intervals = [Interval.named_for(stem, share) for share in options.coverages]
                if name in named:
                    intervals.append(Interval(*named[model]))
            self.intervals[name] = intervals
            self.names += [name, *(end for interval in intervals for end in interval.ends)]
        self.ratios = options.ratio_outputs()
        self.names += self.ratios

    def empty(self, n_rows: int) -> dict[str, Array]:
        """Return each column, full of NaN."""
        return {name: np.full(n_rows, np.nan) for name in self.names}


def _named_for_output(given: QuantileColumns, output: str) -> QuantileColumns:
    """Keep the quantiles' names. Beside the output "mean/shr" they are "P10/shr" and so on."""
    method = output.removeprefix(given.mean)
    if not method:
        return given
    return QuantileColumns(output, [f"{name}{method}" for name in given.names], given.probabilities)


def with_ratio_limits(
    problems: list[GridProblem],
    rows: Rows,
    inputs: Mapping[str, Inputs],
    ratios: Mapping[str, RatioOutput],
) -> list[GridProblem]:
    """Return one group's problems, with the limits of the ratios put on their measures.

    `inputs` are by model and by ratio, and `ratios` by output column.
    """
    limits = {name: _limits_in(inputs[ratio.name], rows) for name, ratio in ratios.items()}
    if not any(of_ratio.are_given for of_ratio in limits.values()):
        return problems
    parts = {name: ratio.parts for name, ratio in ratios.items()}
    measures = dict.fromkeys(measure for ratio in parts.values() for measure in ratio)
    for problem in problems:
        limits[problem.output] = _limits_in(problem.inputs, rows)
    problems = list(problems)

    def solve(output: str, within: CellLimits) -> Array:
        n_table_rows = len(problems[0].inputs.base)
        fixed, lower, upper = (
            None if values is None else rows.as_column(values, n_table_rows) for values in within
        )
        column = np.full(n_table_rows, np.nan)
        for index, problem in enumerate(problems):
            if problem.output == output:
                own = problem.inputs
                limited = own._replace(fixed=fixed, lower=lower, upper=upper)
                if within is not limits[output]:
                    limited = limited._replace(own_limits=(own.fixed, own.lower, own.upper))
                problems[index] = replace(problem, inputs=limited)
                column[problem.grid.rows.position] = problems[index].unchecked_forecasts()
        return column[rows.position]

    solve_measures(measures, parts, limits, solve, rows.text)
    return problems


def fill_ratios(
    columns: Mapping[str, Array],
    rows: Rows,
    inputs: Mapping[str, Inputs],
    ratios: Mapping[str, RatioOutput],
) -> None:
    """Write each ratio into these rows of `columns`, where its measures are reconciled already."""
    for name, ratio in ratios.items():
        numerator, denominator = (columns[part][rows.position] for part in ratio.parts)
        fixed = _limits_in(inputs[ratio.name], rows).fixed
        values = reconciled_ratio(name, numerator, denominator, fixed, rows.text)
        columns[name][rows.position] = values


def _limits_in(inputs: Inputs, rows: Rows) -> CellLimits:
    columns = (inputs.fixed, inputs.lower, inputs.upper)
    return CellLimits(*(None if column is None else column[rows.position] for column in columns))
