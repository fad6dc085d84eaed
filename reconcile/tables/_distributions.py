"""Which of a table's models are distributions, each given as several columns of quantiles.

Such a model is named for its column of means in the result, which is most often "mean".
"""

from collections.abc import Collection, Sequence

import numpy as np

from reconcile._engine import Inputs, Quantiles
from reconcile._messages import RecordedAssumption, advice, listed, setting, warn
from reconcile._reading import (
    MEAN,
    QuantileColumns,
    Rows,
    find_quantiles,
    numbers_of,
    quantiles_of_ratios,
)
from reconcile._typing import AnyFrame
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array
from reconcile.probabilistic import quantile_moments, sorted_quantiles
from reconcile.tables._options import TableOptions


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
