"""Forecasts as a long table, in the form of the table that `fit` was given."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from reconcile._reading.time import write_like
from reconcile._typing import AnyFrame
from reconcile.forecasting._options import MEASURE
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting.history._sales import Sales


def forecast_table(sales: Sales, predictions: Mapping[str, Prediction], *, is_listed: bool) -> Any:
    """Return the rows of each measure in turn: keys, date, any grain, and its columns.

    If the measures were listed, their name stands before those columns.
    """
    frames = [
        _frame(sales, prediction, measure if is_listed else None)
        for measure, prediction in predictions.items()
    ]
    table = nw.maybe_reset_index(nw.concat(frames)) if len(frames) > 1 else frames[0]
    if sales.form.is_lazy:
        return table.lazy().to_native()
    return table.to_native()


def _frame(sales: Sales, prediction: Prediction, measure: str | None) -> AnyFrame:
    rows = prediction.rows
    time = sales.schema.time
    labels = nw.maybe_reset_index(nw.from_native(sales.form.labels)[rows.series])
    backend = labels.implementation
    dates = rows.times.date.values[rows.times.date.codes]
    columns = [write_like(nw.from_native(sales.form.time)[time], dates).alias(time)]
    if rows.times.kind is not None:
        grains = np.asarray(rows.times.kind.values)[rows.times.kind.codes]
        columns.append(nw.new_series("grain", grains.tolist(), backend=backend))
    if measure is not None:
        columns.append(nw.new_series(MEASURE, [str(measure)] * len(labels), backend=backend))
    for name, values in prediction.columns.items():
        column = nw.new_series(name, values, backend=backend)
        columns.append(column if backend.is_pandas() else column.fill_nan(None))
    names = [*sales.schema.keys, *(column.name for column in columns)]
    return labels.with_columns(*columns).select(*names)
