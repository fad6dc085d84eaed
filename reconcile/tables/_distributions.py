"""Which of a table's models are distributions, each given as several columns of quantiles.

Such a model is named for its column of means in the result, which is most often "mean".
"""

from collections import deque
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from reconcile._engine import GridProblem, Group, Inputs, Quantiles
from reconcile._messages import RecordedAssumption, advice, listed, setting, warn
from reconcile._reading import (
    MEAN,
    QuantileColumns,
    RateEvidence,
    Rows,
    find_quantiles,
    numbers_of,
    object_to_summing,
    pooled_evidence,
    quantiles_of_ratios,
    rate_evidence,
)
from reconcile._typing import AnyFrame
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array
from reconcile.probabilistic import quantile_moments, sorted_quantiles
from reconcile.tables._options import TableOptions

_Problems: TypeAlias = Iterator[tuple[Hashable, GridProblem]]


def quantile_columns(columns: Collection[str], options: TableOptions) -> list[QuantileColumns]:
    """Return the sets of quantiles that `quantiles` names, or that the columns' names suggest."""
    named = options.named_quantiles
    if named is not None:
        return [named]
    others = quantiles_of_other_measures(columns, options)
    return [found for found in _found_by_name(columns, options) if found not in others]


def quantiles_of_other_measures(
    columns: Collection[str], options: TableOptions
) -> list[QuantileColumns]:
    """Return the other sets of quantiles, if one set has the name of the only target.

    Beside sales_P10, volume_P10 is no forecast of the target "sales".
    """
    if options.names_models or options.target is None:
        return []
    found = _found_by_name(columns, options)
    others = [quantiles for quantiles in found if quantiles.mean != f"{options.target}_{MEAN}"]
    return others if len(others) < len(found) else []


def warn_of_other_measures(others: list[QuantileColumns], options: TableOptions) -> None:
    """Say that some quantiles are left alone, since they have no actuals."""
    names = [name for quantiles in others for name in quantiles.names]
    example = {f"{options.target}_{MEAN}": options.target}
    example |= {quantiles.mean: quantiles.mean.removesuffix(f"_{MEAN}") for quantiles in others}
    text = (
        f"{listed(names)} are left as they are, since other quantiles are named for "
        f"{options.target!r}."
        + advice(
            " To reconcile them too, name the actuals of each, as in ",
            setting("target", example),
            ".",
        )
    )
    warn(AssumptionWarning(text, kind="left_alone", subject=names, override="target"))


def _found_by_name(columns: Collection[str], options: TableOptions) -> list[QuantileColumns]:
    if options.quantiles is None or options.names_quantiles:
        return []
    taken = [*options.limit_columns, *options.interval_ends]
    free = [name for name in columns if name not in taken]
    of_ratios = [found.names for found in ratio_quantiles(free, options).values()]
    sets = find_quantiles(free, options.named_forecasts)
    return [found for found in sets if found.names not in of_ratios]


def ratio_quantiles(columns: Collection[str], options: TableOptions) -> dict[str, QuantileColumns]:
    """Return by ratio its own quantiles, which do not add up and so are no model."""
    named = options.named_quantiles
    taken = {*options.limit_columns, *options.named_forecasts, *(named.names if named else [])}
    return quantiles_of_ratios((name for name in columns if name not in taken), options.ratio_parts)


def distributions_among(
    models: Collection[str],
    columns: Collection[str],
    options: TableOptions,
    known: Collection[str] = (),
) -> dict[str, QuantileColumns]:
    """Return by name the `models` that are distributions, in a table with these `columns`.

    A column called "mean" is a point forecast, unless that model is `known` to be a distribution.
    """
    return {
        found.mean: found
        for found in quantile_columns(columns, options)
        if found.mean in models
        and (options.names_quantiles or found.mean in known or found.mean not in columns)
    }


def read_distribution(frame: AnyFrame, columns: QuantileColumns, rows: Rows) -> Inputs:
    """Read one model's quantiles. The `rows` of the whole table name any that cross."""

    def names_of(positions: Array) -> list[str]:
        return rows.keys.take(np.unique(rows.series[positions])).to_names()

    values = sorted_quantiles(_values_of(frame, columns), names_of)
    return Inputs.of_quantiles(Quantiles(values, np.array(columns.probabilities)))


def implied_means(frame: AnyFrame, columns: QuantileColumns) -> Array:
    """Return the means of quantiles that are not handed back, and so may cross without a word."""
    values = _values_of(frame, columns)
    ordered = np.sort(values.T, axis=1)  # NaN is last.
    values.T[~np.isnan(values.T)] = ordered[~np.isnan(ordered)]
    return quantile_moments(values, np.array(columns.probabilities))[0]


def _values_of(frame: AnyFrame, columns: QuantileColumns) -> Array:
    return np.array([numbers_of(frame, name, setting("quantiles")) for name in columns.names])


def record_distribution(columns: QuantileColumns) -> None:
    """Note how some columns are read."""
    text = (
        f"{listed(columns.names)} are the quantiles at {listed(columns.probabilities)} of one "
        f"distribution. Its mean adds up, and is written to {columns.mean!r}."
    )
    names = list(columns.names)
    warn(RecordedAssumption(text, kind="quantiles", subject=names, override="quantiles"))


def warn_of_replaced_mean(frame: AnyFrame, columns: QuantileColumns) -> None:
    """Warn if the table has figures of its own in the column that the means are written to."""
    mean = columns.mean
    if mean not in frame.columns or frame.get_column(mean).is_null().all():
        return
    text = (
        f"The table's own {mean!r} is not used, and is replaced by the reconciled mean of "
        f"{listed(columns.names)}. To keep it, rename it."
        + advice(" To reconcile it in place of the quantiles, name it in ", setting("models"), ".")
    )
    warn(AssumptionWarning(text, kind="quantiles", subject=mean, override="models"))


def record_awaited_quantiles(model: str) -> None:
    """Note that a history with no forecasts can only serve quantiles."""
    text = f"There are no past forecasts for {model!r}, so those to come are taken to be quantiles."
    warn(RecordedAssumption(text, kind="quantiles", subject=model, override="models"))


def warn_of_quantiles_as_models(names: list[str], probabilities: Sequence[float]) -> None:
    """Warn that some columns are reconciled one by one. The `probabilities` are for the advice."""
    example = dict(zip(names[:3], probabilities, strict=False))
    text = (
        f"{listed(names)} are named like quantiles, but each is reconciled as a model of its own, "
        "and they may cross."
        + advice(" For one distribution, name them as in ", setting("quantiles", example), ".")
        + advice(" ", setting("quantiles", None), " silences this.")
    )
    warn(AssumptionWarning(text, kind="quantiles_as_models", subject=names, override="quantiles"))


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
