"""Reads the numbers of a table of forecasts, as the engine takes them."""

from collections.abc import Collection
from functools import cache

import numpy as np

from reconcile._engine import Inputs
from reconcile._messages import RecordedAssumption, listed, setting, warn
from reconcile._reading import (
    Rows,
    base_intervals,
    numbers_of,
    quotient,
    warn_of_far_limits,
    warn_of_other_units,
)
from reconcile._typing import AnyFrame
from reconcile.linalg import Array
from reconcile.tables._distributions import (
    distributions_among,
    ratio_quantiles,
    read_distribution,
    warn_of_replaced_mean,
)
from reconcile.tables._options import TableOptions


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
