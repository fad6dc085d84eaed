"""Finds the one row that a caller means by a series and a time, and says why it moved."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from reconcile._engine import GridProblem, explain_position
from reconcile._frames import label_text, label_texts
from reconcile._messages import counted, require_choice, setting
from reconcile._reading import Rows, Schema, column_of, series_named
from reconcile._reading.time import Coded, grain_label, is_at
from reconcile._typing import AnyFrame, Frame
from reconcile.hierarchy import encode
from reconcile.linalg import Array
from reconcile.tables._fitted_table import FittedTable
from reconcile.tables._options import RatioOutput, TableOptions


def explain_row(
    fitted: FittedTable,
    table: Frame,
    options: TableOptions,
    series: str | Mapping[str, object] | None,
    time: object,
    model: str | None,
    where: Mapping[str, object],
) -> pd.DataFrame:
    """Return the causes of one row's change. The arguments are those of `explain`."""
    forecasts = fitted.read(table, options)
    frame, rows, inputs, output = forecasts
    if "measure" in where and "measure" not in frame.columns:  # As a forecaster's `explain` has it.
        raise ValueError("The table has no column 'measure'. Name a measure or a ratio in model=.")
    position = _find_row(frame, fitted.schema, rows, series, time, where)
    problems = [problem for _, problem in fitted.problems(forecasts, options)]
    names = [*dict.fromkeys(problem.output for problem in problems), *output.ratios]
    name = names[-1] if model is None else model
    require_choice("model", name, names)
    if name in output.ratios:
        ratio = output.ratios[name]
        own_forecast = inputs[ratio.name].base[position]
        return _explain_ratio(problems, position, ratio, own_forecast)
    return explain_position([problem for problem in problems if problem.output == name], position)


def _explain_ratio(
    problems: list[GridProblem],
    position: int,
    ratio: RatioOutput,
    own_forecast: float,
) -> pd.DataFrame:
    """Explain the ratio in one row by the causes that moved its two measures.

    From a / d to a' / d', it moves by (a' − a) / d' − (a / d)(d' − d) / d'. The cause "quotient" is
    the step from the ratio's `own_forecast`, if it has one, to a / d.
    """
    causes = {}
    base = {}
    for part in ratio.parts:
        of_part = [problem for problem in problems if problem.output == part]
        causes[part] = explain_position(of_part, position)
        base[part] = of_part[0].inputs.base[position]
    numerator, denominator = ratio.parts
    new_denominator = base[denominator] + causes[denominator]["change"].sum()
    if base[denominator] == 0 or np.isclose(new_denominator / base[denominator], 0):
        raise ValueError(
            f"{denominator!r} is zero in that row, so the ratio has no value to move from or "
            f"to. Explain {numerator!r} with model=."
        )
    base_quotient = base[numerator] / base[denominator]
    factors = {numerator: 1 / new_denominator, denominator: -base_quotient / new_denominator}
    changes = [
        (f"{part}: {cause}", factors[part] * change)
        for part in ratio.parts
        for cause, change in zip(causes[part]["cause"], causes[part]["change"], strict=True)
    ]
    if not np.isnan(own_forecast) and own_forecast != base_quotient:
        changes.append(("quotient", base_quotient - own_forecast))
    changes.sort(key=lambda cause_and_change: -abs(cause_and_change[1]))
    return pd.DataFrame(changes, columns=["cause", "change"])


def _find_row(
    frame: AnyFrame,
    schema: Schema,
    rows: Rows,
    series: str | Mapping[str, object] | None,
    time: object,
    where: Mapping[str, object],
) -> int:
    """Return the position of the row of a `series` at a `time`, with the values in `where`."""
    where = dict(where)
    if isinstance(series, Mapping):
        where |= {name: value for name, value in series.items() if name not in schema.keys}
    is_meant = series_named(rows.keys, series)[rows.series]
    is_meant &= is_at(rows.times.date, time, schema.spelling)
    for name, value in where.items():
        is_meant &= _has_value(frame, schema, rows, name, value)
    n_meant = int(is_meant.sum())
    if n_meant == 1:
        return int(is_meant.argmax())
    fix = "Check the time."
    if n_meant:
        fix = "Pick one by another column, as in " + setting("grain", "month") + "."
    found = f"The table has {counted(n_meant, 'row')} for {series!r} at {time!r}. "
    raise ValueError(found + fix)


def _has_value(frame: AnyFrame, schema: Schema, rows: Rows, name: str, value: object) -> Array:
    """Mark the rows with a value in a column. "grain" and "order" stand for those columns."""
    name = {"grain": schema.grain, "order": schema.order}.get(name) or name
    if name == schema.grain:
        kinds = rows.times.kinds()
        return np.asarray(kinds.values == grain_label(str(value)))[kinds.codes]
    if name == schema.origin and rows.times.origin is not None:
        return is_at(rows.times.origin, value, schema.spelling)
    codes, values = encode(column_of(frame, name, "explain"))
    index = pd.Index(list(values))
    if isinstance(index, pd.DatetimeIndex):
        return is_at(Coded(codes, index), value, schema.spelling) & (codes >= 0)
    is_equal = np.array(label_texts(index), dtype=object) == label_text(value)
    return np.append(is_equal, False)[codes]
