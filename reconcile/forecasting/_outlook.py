"""The one way from fitted models and the caller's table about the future to forecasts."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from reconcile._engine import explain_position
from reconcile._messages import require_choice, silenced
from reconcile._schema import Rows
from reconcile._typing import Frame
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._future import Future, Placed, future_limits
from reconcile.forecasting._future_regressors import future_regressors, warn_of_newer_actuals
from reconcile.forecasting._lookup import SeriesName, row_position
from reconcile.forecasting._options import FORECAST, STATISTICAL, ForecastOptions
from reconcile.forecasting._prediction import Prediction, future_timelines, predict
from reconcile.forecasting._rows import future_rows
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.planning._cells import Cells, place_cells
from reconcile.forecasting.planning._planned import finest_bottom, planned
from reconcile.linalg import Array

# The argument `fixed`, `lower` or `upper`: a column's name, or one for each of some measures.
LimitColumns: TypeAlias = str | Mapping[str, str] | None
_ROUNDING = 1e-6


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
        The reconciler's own forecasts, with rows for the nodes of the fit.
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
    is_rounding = abs(rest) <= _ROUNDING * (abs(base) + causes["change"].abs().sum())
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
        future: Frame | None,
        limit_names: Collection[str],
    ) -> "Ahead":
        """`limit_names` are the columns of `future` that hold limits."""
        sales = fitted.history.sales
        lines = future_timelines(sales, h, options)
        given = None
        if future is not None and (limit_names or fitted.regressor_names):
            given = Future(future, sales)
        if future is not None and options.target not in limit_names:
            warn_of_newer_actuals(future, sales, options.target)
        return Ahead(fitted, options, lines, given)

    def rows(self) -> Rows:
        return future_rows(self.fitted.history.sales, self.lines)

    def limits(self, columns: Mapping[str, str]) -> dict[str, Array]:
        """Read the `columns` that are named by their argument, each with shape (nodes, slots)."""
        return future_limits(self.given, dict(columns), self.lines)

    def placed(self, columns: Mapping[str, str]) -> Placed:
        """Read the `columns` that are named by their argument, as the rows of a plan."""
        assert self.given is not None
        return self.given.placed(dict(columns), self.lines[0].label)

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
            with silenced():
                longer = self._reconciled(future_timelines(sales, n_steps, self.options), {})
            bottom = np.hstack([bottom, finest_bottom(longer, sales)[:, h:]])
        return reconciled, bottom

    def meeting(
        self, cells: Cells, statistical: Prediction, bottom: Array
    ) -> tuple[Outlook, Array]:
        """Meet a plan with the results of `before_plan`. Also return the value of each cell."""
        history = self.fitted.history
        prediction, sums = planned(statistical, bottom, cells, history, self.options.intervals)
        return Outlook(cells.grown.history, prediction, statistical, cells.grown.fitted_nodes), sums

    def _reconciled(self, lines: list[Timeline], limits: Mapping[str, Array]) -> Prediction:
        dates = lines[0].dates[lines[0].n_past :]
        fitted = self.fitted
        regressors = future_regressors(self.given, fitted.regressor_names, fitted.history, dates)
        return predict(fitted, lines, self.options, regressors, limits)


def named_limits(
    future: Frame | None, columns: Mapping[str, LimitColumns] | None, spread: str
) -> dict[str, str | Mapping[str, str]]:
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


def look_ahead(
    fitted: FittedModels,
    h: int,
    options: ForecastOptions,
    future: Frame | None = None,
    columns: Mapping[str, LimitColumns] | None = None,
    spread: str = "errors",
) -> Outlook:
    """Forecast `h` periods. The arguments are as in `ReconciledForecaster.predict`.

    `columns` has the name that was given for each of "fixed", "lower" and "upper", or None.
    """
    named = {}
    for argument, name in named_limits(future, columns, spread).items():
        if isinstance(name, Mapping):
            raise TypeError(f"With one target, {argument}= is the name of a column; got {name!r}.")
        named[argument] = name
    ahead = Ahead.of(fitted, h, options, future, named.values())
    if spread == "errors" or not named:
        return ahead.within(ahead.limits(named))
    cells = place_cells(ahead.placed(named), fitted.history, ahead.lines)
    cells.refuse_repeats()
    return ahead.meeting(cells, *ahead.before_plan(cells.n_steps))[0]
