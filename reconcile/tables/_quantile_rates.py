"""Refuses to sum the quantiles of a rate, where `fit` has seen no quantiles to judge."""

from collections import deque
from collections.abc import Hashable, Iterator, Mapping
from typing import TypeAlias

from reconcile._engine import GridProblem, Group, Inputs
from reconcile._messages import setting
from reconcile._reading import RateEvidence, object_to_summing, pooled_evidence, rate_evidence
from reconcile.tables._options import TableOptions

_Problems: TypeAlias = Iterator[tuple[Hashable, GridProblem]]


def checked_for_rates(
    problems: _Problems,
    inputs: Mapping[str, Inputs],
    groups: Mapping[Hashable, Group],
    options: TableOptions,
) -> _Problems:
    """Yield the problems, after a look at as many of them as it takes to judge the quantiles."""
    seen: deque[tuple[Hashable, GridProblem]] = deque()

    def from_the_start() -> Iterator[GridProblem]:
        yield from (problem for _, problem in list(seen))
        for key, problem in problems:
            seen.append((key, problem))
            yield problem

    for model in _unjudged(inputs, groups, options):
        found = pooled_evidence(_evidence_of(model, from_the_start()))
        if found.is_rate:
            # Forecasts of actuals that add up may only be poor ones.
            of_actuals = pooled_evidence(_of_actuals(model, group) for group in groups.values())
            overrule = "name their columns in " + setting("quantiles")
            overrule += f", and {model!r} in " + setting("models")
            object_to_summing({model: found}, overrule, may_refuse=not of_actuals.is_amount)
    while seen:  # Each holds its arrays once it is solved, so let go of it.
        yield seen.popleft()
    yield from problems


def _unjudged(
    inputs: Mapping[str, Inputs], groups: Mapping[Hashable, Group], options: TableOptions
) -> list[str]:
    """Return the distributions that had no past quantiles, unless an argument says they add up."""
    if options.models is not None or options.target is None:
        return []
    judged = {*next(iter(groups.values())).past.forecasts()}
    judged.update(part for ratio in options.ratio_parts.values() for part in ratio)
    return [
        model
        for model, given in inputs.items()
        if given.quantiles is not None and model not in judged
    ]


def _evidence_of(model: str, problems: Iterator[GridProblem]) -> Iterator[RateEvidence]:
    output = None  # With several reconcilers, the same rows would count once for each.
    for problem in problems:
        if problem.model == model and output in (None, problem.output):
            output = problem.output
            means = problem.grid.wide(problem.inputs.base)
            yield rate_evidence(problem.fitted.hierarchy_.constraints, means)


def _of_actuals(model: str, group: Group) -> RateEvidence:
    past = group.past
    actuals = past.histories[model].y if model in past.histories else past.actuals
    if actuals is None:
        return RateEvidence()
    return rate_evidence(past.hierarchy.constraints, actuals)
