"""Measures that are their own actuals in `target`. They are known ahead, and so are kept."""

from collections.abc import Collection

from reconcile._engine import GridProblem, KnownProblem, Output
from reconcile.reconcilers import MinTReconciler
from reconcile.tables._options import TableOptions
from reconcile.tables._targets import known_measures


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


def with_known_kept(problems: list[GridProblem], options: TableOptions) -> list[GridProblem]:
    """Return the problems, with those of known measures made to keep their figures."""
    known = known_measures(options.target)
    return [
        KnownProblem(**problem.fields()) if problem.model in known else problem
        for problem in problems
    ]
