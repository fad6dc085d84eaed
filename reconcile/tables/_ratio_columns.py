"""A table's ratios: each is the quotient of two reconciled columns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reconcile._engine import (
    CellLimits,
    GridProblem,
    Inputs,
    reconciled_ratio,
    solve_measures,
)
from reconcile._reading import Rows
from reconcile.linalg import Array
from reconcile.tables._options import RatioOutput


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
