"""Measures that are their own actuals in `target`. They are known ahead, and so are kept."""

from collections.abc import Collection

import numpy as np

from reconcile._engine import GridProblem, Group, KnownProblem, Output
from reconcile._messages import counted, warn
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import reciprocal
from reconcile.reconcilers import MinTReconciler
from reconcile.tables._options import TableOptions
from reconcile.tables._targets import known_measures

_FAR = 200  # Times a series' past mean. Thousands are off by more, and growth by less.


def outputs_to_learn(
    options: TableOptions, models: list[str], distributions: Collection[str] = ()
) -> dict[str, Output]:
    """Return the outputs of some models. A known measure has no errors to learn from."""
    known = known_measures(options.target)
    for ratio in options.joint_ratios().values():
        for measure in options.ratio_parts[ratio.name]:
            if measure in known:
                raise ValueError(
                    f"{measure!r} is its own actuals in target=, so it is known, but a "
                    "RatioReconciler moves both measures. Use MinTReconciler."
                )
    outputs = options.outputs(models, distributions)
    for name, output in outputs.items():
        if output.model in known:
            outputs[name] = Output(output.model, MinTReconciler(covariance="struc"))
    return outputs


def with_known_kept(
    problems: list[GridProblem], group: Group, options: TableOptions
) -> list[GridProblem]:
    """Return the problems, with those of known measures made to keep their figures."""
    known = known_measures(options.target)
    for problem in problems:
        if problem.model in known:
            _warn_of_series_in_other_units(problem, group)
    return [
        KnownProblem(**problem.fields()) if problem.model in known else problem
        for problem in problems
    ]


def _warn_of_series_in_other_units(problem: GridProblem, group: Group) -> None:
    """Warn if some series are far from their past. If all are, the engine has warned already."""
    rows = problem.grid.rows
    if rows.times.kind is not None:  # Longer periods have larger figures.
        return
    past_nodes = group.schema.nodes(rows.keys, group.past.hierarchy)
    past_sizes = group.past.of_model(problem.model).sizes(past_nodes).sizes[rows.series]
    factors = np.abs(problem.inputs.base[rows.position]) * reciprocal(past_sizes)
    is_compared = factors > 0
    is_far = is_compared & ((factors > _FAR) | (factors < 1 / _FAR))
    if is_far.any() and not is_far[is_compared].all():
        row = int(is_far.argmax())
        count = int(is_far.sum())
        factor = float(factors[row])
        text = (
            f"In {counted(count, 'row')}, {problem.model!r} is far from the series' past values: "
            f"{rows.text(row)} is {factor:.3g} times their mean. Give all series the same units."
        )
        warn(UnreliableWarning(text, kind="other_units", subject=problem.model, factor=factor))
