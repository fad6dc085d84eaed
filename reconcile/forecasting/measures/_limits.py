"""Which measure each override and limit in the caller's table is for."""

from collections.abc import Mapping

import numpy as np

from reconcile._frames import label_texts
from reconcile._messages import listed, suggestion
from reconcile._reading import numbers_of
from reconcile._typing import AnyFrame
from reconcile.exceptions import InputError
from reconcile.forecasting._options import MEASURE
from reconcile.forecasting._outlook import NamedLimits
from reconcile.hierarchy import encode
from reconcile.linalg import Array


def limits_by_measure(
    frame: AnyFrame, named: NamedLimits, measures: list[str], *, is_listed: bool
) -> dict[str, dict[str, Array]]:
    """Return the columns that are `named`, by measure and then by argument, with NaN for none.

    Unless the targets are listed, a column "measure" is the caller's own.
    """
    places = None
    if is_listed and MEASURE in frame.columns:
        places = measure_of_rows(frame, measures)
    limits: dict[str, dict[str, Array]] = {}
    for argument, names in named.items():
        for measure, values in _by_measure(frame, argument, names, measures, places).items():
            limits.setdefault(measure, {})[argument] = values
    return limits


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
    frame: AnyFrame,
    argument: str,
    names: str | Mapping[str, str],
    measures: list[str],
    places: Array | None,
) -> dict[str, Array]:
    """Read one argument's columns. `places` has the measure of each row, if the table says it."""

    def numbers(name: str) -> Array:
        return numbers_of(frame, name, f"{argument}=", is_limit=True)

    if isinstance(names, Mapping):
        for measure in names:
            require_measure(measure, measures, f"{argument}=")
        by_measure = {measure: numbers(name) for measure, name in names.items()}
        if places is None:
            return by_measure
        return {
            measure: np.where((places < 0) | (places == measures.index(measure)), values, np.nan)
            for measure, values in by_measure.items()
        }
    values = numbers(names)
    if places is not None:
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
