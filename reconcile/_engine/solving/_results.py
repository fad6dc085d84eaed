"""Solves a table's problems, and gathers their results as columns."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from reconcile._engine._group import in_group
from reconcile._engine.learning._past_errors import warn_of_narrow_intervals
from reconcile._engine.solving._problem import GridProblem, check_result
from reconcile._messages import once_each
from reconcile._reading import Interval, QuantileColumns
from reconcile.linalg import Array


def solve_all(
    problems: Iterable[tuple[Hashable, GridProblem]],
    intervals: Mapping[str, list[Interval]],
    columns: Mapping[str, Array],
    combined: str | None = None,
    quantiles: Mapping[str, QuantileColumns] | None = None,
) -> None:
    """Write each problem's forecasts and intervals into its rows of `columns`.

    `problems` come with their groups' keys, and `intervals` are those wanted for each output. The
    column `combined` gets the models' mean, unless an output of that name replaces it. `quantiles`
    are the further columns of each output that is a distribution.
    """
    with once_each():
        for key, problem in problems:
            output = problem.output
            positions = problem.grid.rows.position
            if intervals[output] and problem.inputs.lacks_later_errors:
                warn_of_narrow_intervals(reach=1)
            wanted = _probabilities_by_column(intervals[output], (quantiles or {}).get(output))
            if problem.model == combined:
                columns[problem.model][positions] = problem.inputs.base[positions]
            with in_group(key):
                columns[output][positions] = problem.unchecked_forecasts()
                # A model that only serves a combination may lack whole levels.
                if combined in (None, problem.model):
                    check_result(problem.result, problem.grid, output, problem.fitted)
                if wanted and problem.has_quantiles:
                    ends = problem.quantiles(np.array(list(wanted.values())))
                    for name, values in zip(wanted, ends, strict=True):
                        columns[name][positions] = values


def _probabilities_by_column(
    intervals: list[Interval], quantiles: QuantileColumns | None
) -> dict[str, float]:
    wanted: dict[str, float] = {}
    for interval in intervals:
        wanted.update(zip(interval.ends, interval.probabilities, strict=True))
    if quantiles is not None:
        wanted.update(zip(quantiles.names, quantiles.probabilities, strict=True))
    return wanted
