"""Which measure each override and limit in the caller's table is for."""

from collections.abc import Mapping
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from reconcile._frames import label_texts
from reconcile._messages import listed, suggestion
from reconcile._schema import as_frame, numbers_of
from reconcile._typing import AnyFrame, Frame
from reconcile.exceptions import InputError
from reconcile.forecasting._options import MEASURE
from reconcile.forecasting._outlook import LimitColumns
from reconcile.hierarchy import encode
from reconcile.linalg import Array


class SplitLimits(NamedTuple):
    """The caller's `table`, with a column added for each measure's limits of each kind.

    `columns` has their names, by measure and then by "fixed", "lower" or "upper".
    """

    table: Frame
    columns: dict[str, dict[str, str]]


def split_limits(
    future: Frame, named: Mapping[str, LimitColumns], measures: list[str]
) -> SplitLimits:
    """Split the columns that are `named` by their argument. The rows keep their places."""
    frame = as_frame(future)
    columns: dict[str, dict[str, str]] = {}
    added = []
    for argument, names in named.items():
        for measure, values in _by_measure(frame, argument, names, measures).items():
            name = f"{argument}= for {measure}"
            columns.setdefault(measure, {})[argument] = name
            added.append(nw.new_series(name, values, backend=frame.implementation))
    return SplitLimits(nw.maybe_reset_index(frame).with_columns(*added).to_native(), columns)


def measure_of_rows(frame: AnyFrame, measures: list[str]) -> Array:
    """Return the place of each row's measure among `measures`, or −1."""
    codes, values = encode(frame.get_column(MEASURE))
    place_of_text = {text: place for place, text in enumerate(label_texts(measures))}
    return np.array([*(place_of_text.get(text, -1) for text in label_texts(values)), -1])[codes]


def require_measure(name: object, measures: list[str], where: str) -> None:
    if name not in measures:
        close = suggestion(str(name), map(str, measures))
        raise ValueError(f"{where} names {name!r}, but the measures are {listed(measures)}.{close}")


def _by_measure(
    frame: AnyFrame, argument: str, names: LimitColumns, measures: list[str]
) -> dict[str, Array]:
    def numbers(name: str) -> Array:
        return numbers_of(frame, name, f"{argument}=", is_limit=True)

    if names is None:
        return {}
    if isinstance(names, Mapping):
        for measure in names:
            require_measure(measure, measures, f"{argument}=")
        by_measure = {measure: numbers(name) for measure, name in names.items()}
        if MEASURE not in frame.columns:
            return by_measure
        places = measure_of_rows(frame, measures)
        return {
            measure: np.where((places < 0) | (places == measures.index(measure)), values, np.nan)
            for measure, values in by_measure.items()
        }
    values = numbers(names)
    if MEASURE in frame.columns:
        places = measure_of_rows(frame, measures)
        _require_known(frame, np.flatnonzero(~np.isnan(values) & (places < 0)), names, measures)
        return {
            measure: np.where(places == place, values, np.nan)
            for place, measure in enumerate(measures)
        }
    if names in measures:
        return {names: values}
    if len(measures) == 1:
        return {measures[0]: values}
    raise ValueError(
        f"{argument}={names!r} may be for any of {listed(measures)}. Add a column {MEASURE!r} to "
        f"future, or pass {argument}={{{measures[-1]!r}: {names!r}}}."
    )


def _require_known(frame: AnyFrame, rows: Array, name: str, measures: list[str]) -> None:
    if len(rows):
        given = frame.get_column(MEASURE)[int(rows[0])]
        fault = f"Its {MEASURE!r} is {given!r}, and must be one of {listed(measures)}."
        text = f"Row {rows[0]} of future has a {name!r}. {fault}"
        raise InputError(text, kind="plan_measure", rows=rows.tolist(), fault=fault)
