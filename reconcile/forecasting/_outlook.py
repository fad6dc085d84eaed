"""One target's request for forecasts, and the long table that answers it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._engine import explain_position
from reconcile._engine.plans import Planned
from reconcile._messages import require_choice, silenced
from reconcile._reading.time import write_like
from reconcile._typing import AnyFrame, Frame
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._future import Future, future_regressors
from reconcile.forecasting._lookup import SeriesName, row_position
from reconcile.forecasting._options import FORECAST, MEASURE, STATISTICAL, ForecastOptions
from reconcile.forecasting._prediction import Prediction, future_timelines, predict
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting._weights import future_rows
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.planning._planned import finest_bottom
from reconcile.linalg import SOLVER_ROUNDING, Array

# The argument `fixed`, `lower` or `upper`: a column's name, or one for each of some measures.
LimitColumns: TypeAlias = str | Mapping[str, str] | None
NamedLimits: TypeAlias = Mapping[str, str | Mapping[str, str]]  # Those that were given.


def forecast_table(sales: Sales, predictions: Mapping[str, Prediction], *, is_listed: bool) -> Any:
    """Return the rows of each measure in turn: keys, date, any grain, and its columns.

    If the measures were listed, their name stands before those columns.
    """
    frames = [
        _frame(sales, prediction, measure if is_listed else None)
        for measure, prediction in predictions.items()
    ]
    if len(frames) > 1:
        table = nw.maybe_reset_index(nw.concat(frames))
    else:
        table = frames[0]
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


class Outlook(NamedTuple):
    """One target's forecasts, with and without a plan.

    Attributes
    ----------
    history : SettledSales
        That of the fit, with a closed series added for each that only the plan has.
    prediction : Prediction
        The result, with rows for the nodes of `history`. Its `group` and `problems` are those of
        `reconciled`.
    reconciled : Prediction
        The reconciler's own forecasts, with rows for the nodes of the fit.
    fitted_nodes : int array of shape (nodes of the fit,)
        Their places among the nodes of `history`.
    planned : Planned or None
        The plan, if it was met pro rata.
    """

    history: SettledSales
    prediction: Prediction
    reconciled: Prediction
    fitted_nodes: Array
    planned: Planned | None = None

    def to_plans_end(self, options: ForecastOptions) -> "Outlook":
        """Return the finest forecasts, with and without the plan, to the end of its last cell."""
        assert self.planned is not None
        sales = self.history.sales
        statistical = self.planned.statistical
        lines = future_timelines(sales, statistical.bottom.shape[1], options)[:1]
        bottoms = {FORECAST: self.planned.bottom, STATISTICAL: statistical.bottom}
        columns = {name: (statistical.summing @ bottoms[name]).ravel() for name in bottoms}
        rows = future_rows(sales, lines)
        return self._replace(
            prediction=replace(self.prediction, lines=lines, rows=rows, columns=columns)
        )

    def explain(self, series: SeriesName, time: object, grain: str | None) -> pd.DataFrame:
        """Say why one row differs from its base: a frame of `cause` and `change`."""
        lines = self.prediction.lines
        position = row_position(self.history.sales, lines, series, time, grain)
        n_slots = sum(line.n_steps for line in lines)
        node, slot = divmod(position, n_slots)
        causes = pd.DataFrame({"cause": [], "change": []})
        before = 0.0
        emptied = 0.0
        if node in self.fitted_nodes:
            row = int(np.argmax(self.fitted_nodes == node)) * n_slots + slot
            before = self.reconciled.columns[FORECAST][row]
            if before != self.reconciled.columns["base"][row] or not self.history.is_closed[node]:
                causes = explain_position(self.reconciled.problems, row)
                emptied = _emptied(self.reconciled, row, causes)
        columns = self.prediction.columns
        statistical = columns.get(STATISTICAL, columns[FORECAST])[position]
        later = {
            "shut periods": emptied,
            "range of a ratio": statistical - before,
            "plan": columns[FORECAST][position] - statistical,
        }
        added = [(cause, change) for cause, change in later.items() if abs(change) > 0]
        if not added:
            return causes
        return pd.DataFrame([*causes.to_numpy().tolist(), *added], columns=["cause", "change"])


def _emptied(reconciled: Prediction, row: int, causes: pd.DataFrame) -> float:
    """Return what a row lost after the solve, when its shut periods were set back to zero."""
    base, forecast = (reconciled.columns[name][row] for name in ("base", FORECAST))
    rest = float(forecast - base - causes["change"].sum())
    is_rounding = abs(rest) <= SOLVER_ROUNDING * (abs(base) + causes["change"].abs().sum())
    return 0.0 if is_rounding or len(reconciled.lines) == 1 else rest


class Ahead(NamedTuple):
    """One request for forecasts: the `fitted` models, their `options`, and the `lines` to forecast.

    `given` is the caller's table about the future, if anything is needed from it.
    """

    fitted: FittedModels
    options: ForecastOptions
    lines: list[Timeline]
    given: Future | None

    @staticmethod
    def of(
        fitted: FittedModels,
        h: int,
        options: ForecastOptions,
        future: Frame | None = None,
        limit_names: Collection[str] = (),
    ) -> "Ahead":
        """`limit_names` are the columns of `future` that hold limits."""
        sales = fitted.history.sales
        lines = future_timelines(sales, h, options)
        given = None
        if future is not None and (limit_names or fitted.regressor_names):
            given = Future(future, sales)
        return Ahead(fitted, options, lines, given)

    def within(self, limits: Mapping[str, Array]) -> Outlook:
        """Reconcile within some limits, which are spread by the forecasts' errors."""
        history = self.fitted.history
        prediction = self._reconciled(self.lines, limits)
        return Outlook(history, prediction, prediction, np.arange(history.sales.series.n_nodes))

    def before_plan(self, n_steps: int) -> tuple[Prediction, Array]:
        """Reconcile. Also return the bottom forecasts, of shape (bottom series, `n_steps`).

        A total whose year goes on after the horizon needs more steps, as it has a share there too.
        """
        sales = self.fitted.history.sales
        h = self.lines[0].n_steps
        reconciled = self._reconciled(self.lines, {})
        bottom = finest_bottom(reconciled, sales)
        if n_steps > h:
            longer = self.trial(future_timelines(sales, n_steps, self.options), {})
            bottom = np.hstack([bottom, finest_bottom(longer, sales)[:, h:]])
        return reconciled, bottom

    def trial(self, lines: list[Timeline], limits: Mapping[str, Array]) -> Prediction:
        """Reconcile for another horizon or other limits, whose quirks are not the user's."""
        with silenced():
            return self._reconciled(lines, limits)

    def _reconciled(self, lines: list[Timeline], limits: Mapping[str, Array]) -> Prediction:
        dates = lines[0].dates[lines[0].n_past :]
        fitted = self.fitted
        regressors = future_regressors(self.given, fitted.regressor_names, fitted.history, dates)
        return predict(fitted, lines, self.options, regressors, limits)


def named_limits(
    future: Frame | None, columns: Mapping[str, LimitColumns] | None, spread: str
) -> NamedLimits:
    """Check the arguments about limits, and return those of the `columns` that were given."""
    require_choice("spread", spread, ("errors", "size"))
    named = {argument: name for argument, name in (columns or {}).items() if name is not None}
    if named and future is None:
        argument = next(iter(named))
        raise ValueError(
            f"{argument}= names a column of a long table. Pass that, as in predict(h, future, "
            f"{argument}=...)."
        )
    return named
