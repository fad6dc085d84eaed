"""Which of a table's models are distributions, each given as several columns of quantiles.

Such a model is named for its column of means in the result, which is most often "mean".
"""

from collections.abc import Collection

import numpy as np

from reconcile._engine import Inputs, Quantiles
from reconcile._messages import RecordedAssumption, listed, warn
from reconcile._schema import (
    QuantileColumns,
    Rows,
    find_quantiles,
    numbers_of,
    read_named_quantiles,
)
from reconcile._typing import AnyFrame
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array
from reconcile.probabilistic import sorted_quantiles
from reconcile.tables._options import TableOptions


def quantile_columns(columns: Collection[str], options: TableOptions) -> list[QuantileColumns]:
    """Return the sets of quantiles that `quantiles` names, or that the columns' names suggest."""
    named = read_named_quantiles(options.quantiles)
    if named is not None:
        return [named]
    if options.quantiles is None:
        return []
    taken = [*options.limit_columns, *options.interval_ends]
    return find_quantiles(name for name in columns if name not in taken)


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


def read_distribution(frame: AnyFrame, columns: QuantileColumns, rows: Rows | None) -> Inputs:
    """Read one model's quantiles. The `rows` of the whole table name any that cross."""
    values = np.array([numbers_of(frame, name, "quantiles=") for name in columns.names])

    def names_of(positions: Array) -> list[str]:
        assert rows is not None
        return rows.keys.take(np.unique(rows.series[positions])).to_names()

    values = sorted_quantiles(values, None if rows is None else names_of)
    return Inputs.of_quantiles(Quantiles(values, np.array(columns.probabilities)))


def record_distribution(columns: QuantileColumns) -> None:
    """Note how some columns are read."""
    text = (
        f"{listed(columns.names)} are the quantiles at {listed(columns.probabilities)} of one "
        f"distribution. Its mean adds up, and is written to {columns.mean!r}."
    )
    names = list(columns.names)
    warn(RecordedAssumption(text, kind="quantiles", subject=names, override="quantiles"))


def record_awaited_quantiles(model: str) -> None:
    """Note that a history with no forecasts can only serve quantiles."""
    text = f"There are no past forecasts for {model!r}, so those to come are taken to be quantiles."
    warn(RecordedAssumption(text, kind="quantiles", subject=model, override="models"))


def warn_of_quantiles_as_models(columns: QuantileColumns, points: list[str]) -> None:
    """Warn that quantiles are reconciled one by one, since there are point forecasts too."""
    example = dict(zip(columns.names[:3], columns.probabilities, strict=False))
    text = (
        f"{listed(columns.names)} are named like quantiles, but beside {listed(points)} each is "
        "reconciled as a model of its own, and they may cross. For one distribution, name them as "
        f"in quantiles={example}. quantiles=None silences this."
    )
    names = list(columns.names)
    warn(AssumptionWarning(text, kind="quantiles_as_models", subject=names, override="quantiles"))
