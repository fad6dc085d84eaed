"""Reads a forecast that was saved, long or wide, with its intervals."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._engine.backtests import Scored
from reconcile._messages import listed
from reconcile._reading import (
    NIXTLA_END,
    Interval,
    QuantileColumns,
    base_intervals,
    find_quantiles,
    quantile_intervals,
)
from reconcile._reading.time import Grain
from reconcile.cli._options import ORIGIN, Reading
from reconcile.cli.files import RESULT_SHEET, read_files
from reconcile.forecasting import MEASURE
from reconcile.linalg import Array

_LEAST_SUM = 0.9  # Of its parts. A ratio of two or more series is well below that.
_OUR_COLUMN = re.compile(r"(forecast|statistical|base)(?:[-_ ](lo|hi)[-_ ]([\d.]+))?", re.I)


class SavedForecast(NamedTuple):
    """The rows of a file's finest grain.

    Attributes
    ----------
    name : str
        The file's.
    keys : DataFrame of shape (rows, keys)
    times : Series of shape (rows,)
    origins : Series of shape (rows,), or None
        When each forecast was made, if the file has several rounds.
    forecasts : dict of Scored
        By column, each with its widest interval.
    quantiles : dict of dict of arrays
        For a forecast that is the middle of a distribution, its quantiles by column.
    """

    name: str
    keys: pd.DataFrame
    times: pd.Series
    origins: pd.Series | None
    forecasts: dict[str, Scored]
    quantiles: dict[str, dict[str, Array]]


def read_saved_forecast(reading: Reading, path: Path) -> SavedForecast:
    """Read each column of forecasts, or those of `--model`."""
    files = read_files(reading, None, path, usual_sheet=RESULT_SHEET)
    reading = files.reading
    (source,) = files.sources
    beside = source.wide_columns(files.values[0])
    table = source.table.assign(**beside)
    models = [*files.values, *(name for name in beside if not NIXTLA_END.fullmatch(name))]
    spelling = _our_spelling([*models, *filter(NIXTLA_END.fullmatch, table.columns)])
    table = table.rename(columns=spelling)
    models = [
        spelling[name] for name in models if not NIXTLA_END.fullmatch(spelling[name])
    ] or models
    if MEASURE in source.shown and MEASURE not in reading.keys and source.wide is None:
        table = table[_is_of_measure(source.shown[MEASURE], reading.target, path.name)]
        _require_sums(table[reading.keys], table[models[-1]], path.name)
    if reading.grain is not None:
        lengths = {label: Grain.of(str(label)).length for label in table[reading.grain].unique()}
        table = table[table[reading.grain].map(lengths) == min(lengths.values())]
    numbers = [name for name in table if name in models or NIXTLA_END.fullmatch(name)]
    columns = {name: table[name].to_numpy(dtype=np.float64) for name in numbers}
    forecasts = {name: _scored(name, base_intervals(name, columns), columns) for name in models}
    quantiles = {}
    distributions = [] if reading.models else find_quantiles(models)
    meant = [found for found in distributions if found.mean == f"{reading.target}_mean"]
    for found in distributions:
        middle = None
        if found in meant or not meant:  # The others are those of another measure.
            middle = _middle_of(found, models, path.name)
            (alone,) = find_quantiles(found.names)
            central = quantile_intervals(alone.mean, found.names)
            forecasts[middle] = _scored(middle, central + base_intervals(middle, columns), columns)
            quantiles[middle] = {name: columns[name] for name in found.names}
        for name in {*found.names, found.mean} - {middle}:
            forecasts.pop(name, None)
    keys, times = table[reading.keys], table[reading.time]
    return SavedForecast(path.name, keys, times, table.get(ORIGIN), forecasts, quantiles)


def _middle_of(found: QuantileColumns, models: list[str], file_name: str) -> str:
    """Return the column that stands for a distribution: its mean, or else its median."""
    if found.mean in models:
        return found.mean
    if 0.5 in found.probabilities:
        return found.names[found.probabilities.index(0.5)]
    others = [name for name in models if name not in found.names]
    if len(others) == 1:
        return others[0]
    raise ValueError(
        f"{file_name} has the quantiles {listed(found.names)}, but neither their mean nor their "
        "median. Add one, as reconcile run does, or name the forecast in --model."
    )


def _scored(name: str, intervals: list[Interval], columns: Mapping[str, Array]) -> Scored:
    """Give a forecast the widest of some intervals; of equal ones, the first."""
    if not intervals:
        return Scored(columns[name])
    widest = max(intervals, key=lambda interval: interval.coverage)
    return Scored(columns[name], columns[widest.lower], columns[widest.upper], widest.coverage)


def _is_of_measure(measures: pd.Series, target: str | None, file_name: str) -> Array:
    """Mark the rows of the measure that `--target` names, in a file that has several."""
    is_meant: Array = (measures == target).to_numpy(dtype=bool) | (measures.nunique() == 1)
    if not is_meant.any():
        raise ValueError(
            f"{file_name} has the measures {listed(measures.unique())}. Score one at a time, and "
            "name it in --target."
        )
    return is_meant


def _require_sums(keys: pd.DataFrame, forecasts: pd.Series, file_name: str) -> None:
    """Refuse a ratio, whose actuals would be summed."""
    total = forecasts[keys.isna().all(axis=1)].abs().sum()
    if 0 < total < _LEAST_SUM * abs(forecasts[keys.notna().all(axis=1)].sum()):
        raise ValueError(
            f"{file_name}: that measure does not add up, as a ratio does not. Score the two "
            "measures that it is made of."
        )


def _our_spelling(names: list[str]) -> dict[str, str]:
    """Give our own columns their names back, after someone has tidied the headers."""
    spelling = {name: name for name in names}
    for name in names:
        ours = _OUR_COLUMN.fullmatch(name)
        if ours is not None:
            respelt = "-".join(filter(None, ours.groups())).lower()
            if respelt not in spelling.values():
                spelling[name] = respelt
    return spelling
