"""The one way from fitted models and the caller's table about the future to forecasts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._engine import explain_position
from reconcile._messages import require_choice, silenced
from reconcile._typing import Frame
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._future import Future, future_limits
from reconcile.forecasting._future_regressors import future_regressors, warn_of_newer_actuals
from reconcile.forecasting._lookup import SeriesName, row_position
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._prediction import Prediction, future_timelines, predict
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.planning._cells import read_cells
from reconcile.forecasting.planning._planned import finest_bottom, planned
from reconcile.linalg import Array


class Outlook(NamedTuple):
    """Forecasts, with and without a plan. `look_ahead` makes it.

    Attributes
    ----------
    history : SettledSales
        That of the fit, with a closed series added for each that only the plan has.
    prediction : Prediction
        The result, with rows for the nodes of `history`. Its `group` and `problems` are those of
        `reconciled`.
    reconciled : Prediction
        The forecasts before any plan, with rows for the nodes of the fit.
    fitted_nodes : int array of shape (nodes of the fit,)
        Their places among the nodes of `history`.
    """

    history: SettledSales
    prediction: Prediction
    reconciled: Prediction
    fitted_nodes: Array

    def explain(self, series: SeriesName, time: object, grain: str | None) -> pd.DataFrame:
        """Say why one row differs from its base: a frame of `cause` and `change`."""
        lines = self.prediction.lines
        position = row_position(self.history.sales, lines, series, time, grain)
        n_slots = sum(line.n_steps for line in lines)
        node, slot = divmod(position, n_slots)
        causes = pd.DataFrame({"cause": [], "change": []})
        before = 0.0
        if node in self.fitted_nodes:
            row = int(np.argmax(self.fitted_nodes == node)) * n_slots + slot
            before = self.reconciled.columns[FORECAST][row]
            if before != self.reconciled.columns["base"][row] or not self.history.is_closed[node]:
                causes = explain_position(self.reconciled.problems, row)
        change = self.prediction.columns[FORECAST][position] - before
        if not abs(change) > 0:
            return causes
        of_plan = pd.DataFrame({"cause": ["plan"], "change": [change]})
        if causes.empty:
            return of_plan
        return pd.concat([causes, of_plan], ignore_index=True)


def look_ahead(
    fitted: FittedModels,
    h: int,
    options: ForecastOptions,
    future: Frame | None = None,
    columns: Mapping[str, str | None] | None = None,
    spread: str = "errors",
) -> Outlook:
    """Forecast `h` periods. The arguments are as in `ReconciledForecaster.predict`.

    `columns` has the name that was given for each of "fixed", "lower" and "upper", or None.
    """
    require_choice("spread", spread, ("errors", "size"))
    history = fitted.history
    sales = history.sales
    lines = future_timelines(sales, h, options)
    named = {argument: name for argument, name in (columns or {}).items() if name is not None}
    if named and future is None:
        argument = next(iter(named))
        raise ValueError(
            f"{argument}= names a column of a long table. Pass that, as in predict(h, future, "
            f"{argument}=...)."
        )
    given = None
    if future is not None and (named or fitted.regressor_names):
        given = Future(future, sales)
    if future is not None and options.target not in named.values():
        warn_of_newer_actuals(future, sales, options.target)

    def forecast(lines: list[Timeline], limits: Mapping[str, Array]) -> Prediction:
        dates = lines[0].dates[lines[0].n_past :]
        regressors = future_regressors(given, fitted.regressor_names, history, dates)
        return predict(fitted, lines, options, regressors, limits)

    if spread == "errors" or given is None or not named:
        prediction = forecast(lines, future_limits(given, named, lines))
        return Outlook(history, prediction, prediction, np.arange(sales.series.n_nodes))

    cells = read_cells(given.placed(named, lines[0].label), history, lines)
    reconciled = forecast(lines, {})
    bottom = finest_bottom(reconciled, sales)
    if cells.n_steps > h:  # A total whose year goes on after the horizon has a share there too.
        with silenced():
            longer = forecast(future_timelines(sales, cells.n_steps, options), {})
        bottom = np.hstack([bottom, finest_bottom(longer, sales)[:, h:]])
    prediction = planned(reconciled, bottom, cells, history, options.intervals)
    return Outlook(cells.grown.history, prediction, reconciled, cells.grown.fitted_nodes)
