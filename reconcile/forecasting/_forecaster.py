"""From a history of bottom series to forecasts that add up, in one estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from reconcile._messages import (
    counted,
    held_back,
    listed,
    once_each,
    require_count,
    warn,
    with_progress,
)
from reconcile._steps import capabilities_of, has_intervals, unwrap_search, with_settings
from reconcile._typing import AnyFrame, Frame, Names
from reconcile._validation import read_probabilities
from reconcile.forecasting._base_forecasts import FEWEST_PERIODS, BaseForecasts
from reconcile.forecasting._coarse import with_begun_period, with_finer_sums
from reconcile.forecasting._overrides import ROLES, limit_column, reopened_rows, with_closed_sums
from reconcile.forecasting._panel import Forecast, Panel
from reconcile.forecasting._sales import Sales
from reconcile.forecasting._tables import long_tables, result_table, with_actuals
from reconcile.forecasting._timeline import Timeline, timelines
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, require_memory
from reconcile.model_selection import AutoReconciler
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler
from reconcile.tables import (
    TableReconciler,
    as_frame,
    as_list,
    evaluate,
    grain_label,
    is_lazy,
    shown,
)

_BASE_COVERAGE = 0.8
_RESULT_COLUMNS = {"base", "forecast", "grain"}
_WORKING_COLUMNS = {"ds", "y", "low", "high", *ROLES}


class ReconciledForecaster(BaseEstimator):
    """Sums a table of bottom series up, has other libraries forecast every series, and reconciles.

    A date with no row is a zero, from a series' first row on. A bottom series whose zeros at the
    end are too many for chance has closed, and stays zero. If the history is never negative, nor
    are the forecasts and intervals. Where a model fails, the mean of recent periods stands in.

    Parameters
    ----------
    forecaster : optional
        A statsforecast model or a list of them, an `MLForecast`, a function `(table, h, freq)` from
        and to Nixtla's columns, or a dict of these by grain. By default `AutoETS`, with the usual
        season. Several models are weighted by their past errors. Those errors come from a backtest,
        for a model that has no honest fitted values.
    reconciler : reconciler, optional
        By default `AutoReconciler`.
    structure : str, CrossSectionalHierarchy or None
        As in `tables.aggregate`.
    freq : str or int
        The table's period: a pandas alias such as "D" or "MS", or 1 for period numbers.
    grains : list of str, optional
        Coarser periods to forecast too, such as `["week", "month"]`.
    time, target : str
        Other numeric columns are regressors, for the models that take them.
    coverage : float or list of float, optional
        Adds columns such as `forecast-lo-90`.
    n_jobs : int, optional
        How many processes fit statsforecast models.

    Attributes
    ----------
    hierarchy_ : CrossSectionalHierarchy
    closed_ : list of str
        The series that stay zero.

    Examples
    --------
    >>> def last(table, h, freq):
    ...     ends = table.groupby("unique_id").last().reset_index()
    ...     return pd.concat(ends.assign(ds=ends["ds"] + step) for step in range(1, h + 1))
    >>> sales = pd.DataFrame({"shop": ["A", "B"] * 30, "ds": np.arange(60) // 2, "y": range(60)})
    >>> ReconciledForecaster(last, structure="shop", freq=1).fit(sales).predict(1)
       shop  ds   base  forecast
    0  <NA>  30  117.0     117.0
    1     A  30   58.0      58.0
    2     B  30   59.0      59.0
    """

    def __init__(
        self,
        forecaster: object = None,
        reconciler: BaseEstimator | None = None,
        *,
        structure: str | CrossSectionalHierarchy | None,
        freq: str | int,
        grains: Names | None = None,
        time: str = "ds",
        target: str = "y",
        coverage: float | Sequence[float] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.forecaster = forecaster
        self.reconciler = reconciler
        self.structure = structure
        self.freq = freq
        self.grains = grains
        self.time = time
        self.target = target
        self.coverage = coverage
        self.n_jobs = n_jobs

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the default reconciler can be set too."""
        if self.reconciler is None and any(name.startswith("reconciler__") for name in params):
            params = {"reconciler": AutoReconciler()} | params
        return super().set_params(**params)

    def fit(self, X: Frame, y: None = None) -> Self:
        """Fit the base models to every sum of the long table X, which holds bottom series."""
        self.__dict__.pop("hierarchy_", None)
        if self.coverage is not None:
            read_probabilities(self.coverage, "coverage")
        if isinstance(self.reconciler, Mapping):
            raise TypeError(
                "reconciler must be one reconciler, not a dict. To compare several, call backtest "
                "on a forecaster with each."
            )
        frame = as_frame(X)
        self._table, self._is_lazy = frame.clone().to_native(), is_lazy(X)
        self._sales = sales = Sales(X, self.structure, self.freq, self.time, self.target)
        keys = set(sales.layout.keys)
        if clash := (_RESULT_COLUMNS & {*keys, self.time}) | (_WORKING_COLUMNS & keys):
            raise ValueError(
                f"The forecaster needs the column {listed(sorted(clash))} for itself. Rename yours."
            )
        if len(sales.dates) < FEWEST_PERIODS:
            raise ValueError(
                f"The history has {counted(len(sales.dates), 'period')}. Pass at least "
                f"{FEWEST_PERIODS}."
            )
        lines, self._is_closed = timelines(sales, as_list(self.grains), 0), sales.closed()
        if self._is_closed.all():
            self._is_closed[:] = False
        self._regressors = {name: sales.means(frame, name, sales.dates) for name in sales.others}
        self._models = {}
        for line in lines:
            if line.n_past >= FEWEST_PERIODS:
                panel = self._panel(line, sales.dates, None)
                forecaster = self._forecaster_for(line.label, lines)
                self._models[line.label] = BaseForecasts(
                    forecaster, panel, self.n_jobs, is_optional=line is not lines[0]
                )
        if not any(models.takes_regressors for models in self._models.values()):
            self._regressors = {}
        has_sold = np.nan_to_num(sales.values).any(axis=0)
        if len(
            ended := np.intersect1d(np.flatnonzero(self._is_closed & has_sold), sales.series.bottom)
        ):
            warn(
                f"{sales.series.labels.listed(ended)} have stopped selling, so they are forecast "
                "as zero."
            )
        self.closed_ = [sales.series.names[node] for node in np.flatnonzero(self._is_closed)]
        self.hierarchy_ = sales.series
        return self

    def predict(
        self,
        h: int,
        future: Frame | None = None,
        *,
        fixed: str | None = None,
        lower: str | None = None,
        upper: str | None = None,
    ) -> Any:
        """Return a long table of `base` and `forecast`, for the next `h` periods of `freq`.

        It has each coarser period that ends by then, including one that has begun.

        `future` is a long table. It gives the regressors, for the bottom series or with no keys
        for all of them. `fixed`, `lower` and `upper` name its columns of overrides and limits, for
        any series; a column "grain" places them at a coarser one.
        """
        return self.planned(h, future, fixed=fixed, lower=lower, upper=upper).result

    def planned(self, h: int, future: Frame | None = None, **limits: str | None) -> "Plan":
        """Internal. Return the forecasts, with the tables and the reconciler behind them."""
        check_is_fitted(self, "hierarchy_")
        sales, frame = self._sales, None if future is None else as_frame(future)
        require_memory(
            30 * require_count("h", h) * sales.series.n_nodes,
            f"Forecasting {h:,} periods",
            "Lower h.",
        )
        lines, is_open = timelines(sales, as_list(self.grains), h), np.flatnonzero(~self._is_closed)
        sales, has_grains = sales.bridged(min(line.first_open for line in lines)), len(lines) > 1
        parts = self._base_forecasts(sales, lines, frame, is_open)
        unfitted = [line.label for line in lines if line.label not in self._models]
        past, base, nodes = long_tables(sales, parts, is_open, _BASE_COVERAGE)
        given = {role: name for role, name in limits.items() if name is not None}
        for role, name in given.items():
            base[role] = limit_column(sales, frame, name, role, base, nodes, lines[0].label)
        is_reopened = reopened_rows(sales, base, nodes, self._is_closed, lines[0].label)
        is_live = ~self._is_closed[nodes] | is_reopened
        table = self._table_reconciler(has_grains, list(given), base)
        with held_back() as held:
            result = table.fit(past).transform(base[is_live]).reindex(base.index)
        # A grain with no forecasts needs no errors, and has had its own warning.
        told = [f"past errors at the grain {label!r}" for label in unfitted]
        for warning in {str(warning): warning for warning in held}.values():
            if not any(text in str(warning) for text in told):
                warn(warning)
        columns = {"grain": base["grain"].to_numpy()} if has_grains else {}
        columns["base"] = base["forecast"].to_numpy()
        for name in result.columns[result.columns.str.startswith("forecast")]:
            columns[name] = np.where(is_live, result[name], base["forecast"])
            if is_reopened.any():
                columns[name] = with_closed_sums(sales, lines, columns[name], self._is_closed)
        return Plan(
            result_table(sales, nodes, pd.Index(base["ds"]), columns, is_lazy=self._is_lazy),
            table,
            past,
            base[is_live],
            result[is_live],
        )

    def backtest(self, h: int, n_windows: int = 3, *, metrics: Names | None = None) -> pd.DataFrame:
        """Refit before each of the last `n_windows` stretches of `h` periods, and score them.

        This returns the table of `tables.evaluate`, by level and grain, relative to `base`. Below 1
        is a gain. The metrics are by default "rmse", and "coverage" if there are intervals.
        """
        check_is_fitted(self, "hierarchy_")
        sales, frame, tested = self._sales, as_frame(self._table), []
        first = len(sales.dates) - require_count("h", h) * require_count("n_windows", n_windows)
        if first < FEWEST_PERIODS:
            raise ValueError(
                f"{n_windows} windows of {h} leave too few of the {len(sales.dates):,} periods to "
                "learn from. Ask for fewer."
            )
        period, lines = (
            sales.place(frame, sales.dates)[1],
            timelines(sales, as_list(self.grains), 0),
        )
        actuals = {line.label: (line.dates, line.panel(sales, {}).values) for line in lines}
        with once_each():
            for cut in with_progress(range(first, len(sales.dates), h), n_windows, "Backtest"):
                # The last dates before the cut may have no sale, and so no row.
                steps = cut + h - 1 - int(period[period < cut].max())
                future = (
                    frame[np.flatnonzero(period >= cut + h - steps)].to_native()
                    if self._regressors
                    else None
                )
                fitted = clone(self).fit(frame[np.flatnonzero(period < cut)].to_native())
                tested.append(
                    with_actuals(
                        sales, as_frame(fitted.predict(steps, future)), actuals, self.target
                    ).assign(cutoff=cut)
                )
        return evaluate(
            pd.concat(tested),
            structure=self.structure,
            models=["base", "forecast"],
            base="base",
            metrics=metrics or ["rmse", *["coverage"] * (self.coverage is not None)],
            by=["level", *["grain"] * (len(lines) > 1)],
            time=self.time,
            target=self.target,
            markers=[],
        )

    def _base_forecasts(
        self, sales: Sales, lines: list[Timeline], future: AnyFrame | None, is_open: Array
    ) -> list[tuple[Timeline, Forecast]]:
        parts: list[tuple[Timeline, Forecast]] = []
        failed, young = {}, {}
        for line in (line for line in lines if line.steps):
            panel = self._panel(line, lines[0].dates, future, lines[0].steps)
            forecast = Forecast.empty(panel, line.steps)
            if line.label in self._models:
                forecast, has_failed = self._models[line.label].forecast(panel, line.steps)
                if parts:
                    # A model that the user chose keeps its own number in `base`.
                    if self._forecaster_for(line.label, lines) is None:
                        forecast = with_begun_period(
                            line, forecast, lines[0].season, sales, is_open
                        )
                    forecast, is_young = with_finer_sums(
                        line, forecast, parts[0][1], sales, is_open
                    )
                    young[line.label], has_failed = is_open[is_young], has_failed & ~is_young
                failed[line.label] = is_open[has_failed]
            parts.append((line, forecast))
        unfitted = [line.label for line, _ in parts if line.label not in self._models]
        _warn_of_fallbacks(sales.series, failed, young, unfitted)
        return parts

    def _forecaster_for(self, label: str, lines: list[Timeline]) -> object:
        if not isinstance(self.forecaster, Mapping):
            return self.forecaster
        by_grain, known = (
            {grain_label(str(name)): one for name, one in self.forecaster.items()},
            [line.label for line in lines],
        )
        by_grain = {known[0] if name == self.freq else name: one for name, one in by_grain.items()}
        if unknown := [name for name in by_grain if name not in known]:
            raise ValueError(
                f"forecaster has the grain {listed(unknown)}, but the grains are {listed(known)}."
            )
        return by_grain.get(label)

    def _panel(
        self, line: Timeline, dates: pd.Index, future: AnyFrame | None, steps: int = 0
    ) -> Panel:
        regressors = {}
        for name, past in self._regressors.items():
            table = pd.DataFrame(past).ffill().bfill().fillna(0.0).to_numpy()
            if steps:
                if future is None or name not in future.columns:
                    raise ValueError(
                        f"The models use the column {name!r} as a regressor. Pass its future "
                        "values, as in predict(h, future); or drop it before fit."
                    )
                ahead = self._sales.means(future, name, dates[-steps:])
                if np.isnan(ahead).all():
                    raise ValueError(
                        f"future has no value of {name!r} from {shown(dates[-steps])} on. Check "
                        "its dates."
                    )
                table = pd.DataFrame(np.vstack([table, ahead])).ffill().to_numpy()
            regressors[name] = table
        return line.panel(self._sales, regressors).of(np.flatnonzero(~self._is_closed))

    def _table_reconciler(
        self, has_grains: bool, limits: list[str], base: pd.DataFrame
    ) -> TableReconciler:
        given = AutoReconciler() if self.reconciler is None else self.reconciler
        is_nonnegative = (
            not (self._sales.values < 0).any() and self.hierarchy_.constraints.is_nonnegative
        )
        if is_nonnegative:
            given = with_settings(given, nonnegative=True)
            if not capabilities_of(unwrap_search(given)).bounded:
                base["lower"], limits = np.fmax(base.get("lower", 0.0), 0.0), [*limits, "lower"]
        if self.coverage is not None and not has_intervals(given):
            given = (CopulaReconciler if is_nonnegative else GaussianReconciler)(given)
        table = TableReconciler(
            given,
            structure=self.structure
            if self.structure is not None or has_grains
            else self.hierarchy_,
            models="forecast",
            markers=[],
            origin=None,
            grain="grain" if has_grains else None,
            absent="zero",
            intervals={"forecast": ("low", "high", _BASE_COVERAGE)},
        )
        coverage = {} if self.coverage is None else {"coverage": self.coverage}
        return table.set_params(**{role: role for role in limits}, **coverage)


class Plan(NamedTuple):
    result: Any
    reconciler: TableReconciler
    past: pd.DataFrame
    base: pd.DataFrame
    reconciled: pd.DataFrame


def _warn_of_fallbacks(
    series: CrossSectionalHierarchy,
    failed: dict[str, Array],
    young: dict[str, Array],
    unfitted: list[str],
) -> None:
    def named(by_grain: dict[str, Array]) -> str:
        return " and ".join(
            counted(len(nodes), "series")
            + f" by {label}" * bool(label)
            + f" ({series.labels.listed(nodes)})"
            for label, nodes in by_grain.items()
            if len(nodes)
        )

    messages = []
    if text := named(failed):
        messages.append(f"A model failed on {text}, where the mean of recent periods stands in.")
    if text := named(young):
        messages.append(
            f"There are too few whole periods of {text}, so finer forecasts are summed."
        )
    if unfitted:
        messages.append(
            f"The history has too few periods of {listed(unfitted)} to forecast, so those are sums "
            "of the finer forecasts, and have no intervals."
        )
    if messages:
        warn(" ".join(messages))
