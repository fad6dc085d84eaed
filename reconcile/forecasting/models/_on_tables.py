"""Models that take a long table of all series: an `MLForecast`, or the user's own function."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from reconcile._messages import RecordedAssumption, counted, listed, warn
from reconcile._migration import Stored
from reconcile._typing import Frame
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting.models._failures import quoted, working_series
from reconcile.forecasting.models._long_tables import Layout, free_name, read_results
from reconcile.forecasting.models._mlforecast_settings import (
    direct_steps,
    fit_settings,
    fit_with_keys_last,
    lost_settings,
    positional_settings,
)
from reconcile.forecasting.models._source import ModelForecast, Panel, Source, quietly
from reconcile.linalg import Array

if TYPE_CHECKING:
    from mlforecast import MLForecast

# Tried in turn: trees take categories, linear models numbers, and some a fixed set of columns.
_LAYOUTS = (
    Layout(with_regressors=True, with_keys=True, flags_as_shares=True),
    Layout(with_regressors=True, with_keys=True, as_numbers=True, flags_as_shares=True),
    Layout(with_regressors=True, as_numbers=True, flags_as_shares=True),
)
_LAYOUTS_WITHOUT_KEYS = (Layout(with_regressors=True, flags_as_shares=True), _LAYOUTS[-1])


class Global(Stored, Source):
    """An `MLForecast`. Its fitted values are those of flexible models, and so of no use."""

    # Older pickles refit in `predict`, and keep their answers only if they do so as they did.
    _follows_settings = False
    _direct: "MLForecast | None" = None  # It has a model for each of the first steps.

    def __init__(self, model: "MLForecast") -> None:
        self._model = model
        self._layouts: tuple[Layout, ...] = _LAYOUTS
        if positional_settings(model):
            self._layouts = _LAYOUTS_WITHOUT_KEYS
        self._follows_settings = True
        self._takes_local_dates = True
        self._fitted: MLForecast | None = None
        self._series: Array | None = None  # Those that it was trained on, if not all.
        self._cause = ""

    @property
    def name(self) -> str:
        return "MLForecast"

    def uses_regressors(self, n_periods: int) -> bool:
        return True

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        panel = self._apart_from_its_features(self._with_its_dates(panel))
        self._series = None
        self._cause = ""
        with quietly():
            try:
                self._train(panel)
            except Exception as error:
                self._require_history_for_features(panel, error)
                working = working_series(panel, self._make_features)
                if len(working) in (0, panel.has_begun.sum()):
                    raise
                self._train(panel.take(working))
                self._series = working
                self._cause = quoted(error)
        return self

    def forecast(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        panel = self._with_its_dates(panel)
        with quietly():
            if self._series is None:
                return self._predict(panel, n_steps)
            results = self._predict(panel.take(self._series), n_steps)
        return [result.placed_in(panel, self._series, self._cause) for result in results]

    def report(self, panel: Panel) -> None:
        positional = positional_settings(self._model)
        if positional and panel.keys:
            text = (
                f"The MLForecast's setting {listed(positional)} may refer to features by their "
                "positions, so the keys and the level are not added to its features."
            )
            warn(RecordedAssumption(text, kind="no_key_features", subject=positional))
        columns = set(panel.regressor_order)
        if self._layouts[0].with_keys:
            columns |= panel.keys.keys()
        lost = lost_settings(self._model, columns)
        if lost:
            text = (
                f"The MLForecast was fitted with {listed(lost)}, but is fitted again without that. "
                "To keep it, pass as forecaster a function that fits the model and predicts."
            )
            warn(AssumptionWarning(text, kind="fit_settings", subject=lost, override="forecaster"))

    def _with_its_dates(self, panel: Panel) -> Panel:
        """Drop the zone of days and longer periods. The library takes a day for 24 hours."""
        is_daily_or_longer = panel.grain is not None and not panel.grain.is_subdaily
        if self._takes_local_dates and is_daily_or_longer:
            return panel._replace(dates=panel.dates.tz_localize(None))
        return panel

    def _apart_from_its_features(self, panel: Panel) -> Panel:
        """Rename a key that is named like one of the model's features. Refuse such a regressor."""
        features = set(self._model.ts.features)
        clashes = [name for name in (*panel.regressors, *panel.categories) if name in features]
        if clashes:
            raise ValueError(
                f"The history's column {listed(clashes)} is a regressor, but the MLForecast makes "
                "a feature of that name itself. Drop or rename the column, or name the other "
                "regressors in regressors=."
            )
        taken = features | panel.keys.keys()
        keys = {
            free_name(key, taken) if key in features else key: values
            for key, values in panel.keys.items()
        }
        return panel._replace(keys=keys)

    def _unfitted(self, panel: Panel) -> "MLForecast":
        model = deepcopy(self._model)
        model.ts.freq = panel.freq
        return model

    def _train(self, panel: Panel) -> None:
        """Train with the first layout that the model takes, and keep to that from then on."""
        for layout in self._layouts:
            try:
                self._train_with(layout, panel)
            except Exception:
                if layout == self._layouts[-1]:
                    raise
            else:
                self._layouts = (layout,)
                return

    def _train_with(self, layout: Layout, panel: Panel) -> None:
        keys = list(layout.key_columns(panel))
        table = layout.past_table(panel)
        if not self._follows_settings:
            self._fitted = self._unfitted(panel).fit(table, static_features=keys)
            return
        regressors = [name for name in panel.regressor_order if name in table]
        table = table[[*regressors, *table.columns.drop(regressors)]]
        settings = fit_settings(self._model)
        self._fitted = fit_with_keys_last(self._unfitted(panel), table, keys, settings)
        n_direct = direct_steps(self._model)
        if n_direct is not None:
            settings["max_horizon"] = n_direct
            self._direct = fit_with_keys_last(self._unfitted(panel), table, keys, settings)

    def _require_history_for_features(self, panel: Panel, error: Exception) -> None:
        """Name the features that no period has, if those are why training raised an `error`."""
        if not fit_settings(self._model).get("dropna", True):
            return
        layout = self._layouts[0]
        try:
            table = self._unfitted(panel).preprocess(
                layout.past_table(panel),
                static_features=list(layout.key_columns(panel)),
                dropna=False,
            )
        except Exception:
            return
        empty = [
            name for name in table if name in self._model.ts.features and pd.isna(table[name]).all()
        ]
        if empty and len(table):
            raise ValueError(
                f"The MLForecast's feature {listed(empty)} needs a longer history than "
                f"{counted(len(panel.values), 'period')}, so no row is left to learn from. Use "
                "shorter lags, or pass a longer history."
            ) from error

    def _make_features(self, panel: Panel) -> None:
        layout = self._layouts[0]
        keys = list(layout.key_columns(panel))
        self._unfitted(panel).preprocess(layout.past_table(panel), static_features=keys)

    def _predict(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        """Forecast directly as far as the user's model did, and recursively from there on."""
        assert self._fitted is not None
        results = self._predict_with(self._fitted, panel, n_steps)
        if self._direct is not None:
            assert self._direct.ts.max_horizon is not None
            n_direct = min(n_steps, self._direct.ts.max_horizon)
            first_steps = self._predict_with(self._direct, panel, n_direct)
            for result, direct in zip(results, first_steps, strict=True):
                result.mean[:n_direct] = direct.mean
        return results

    def _predict_with(
        self, fitted: "MLForecast", panel: Panel, n_steps: int
    ) -> list[ModelForecast]:
        """Forecast. Where a series is too short for a feature, and the model minds, it is NaN."""
        future = self._layouts[0].future_table(panel, n_steps)
        if future.shape[1] == 2:  # It has only the series and the dates.
            future = None
        try:
            table = fitted.predict(n_steps, X_df=future)
            return read_results(table, panel, n_steps, [], checks_dates=False)
        except Exception as error:
            filler = _FeatureFiller()
            table = fitted.predict(n_steps, X_df=future, before_predict_callback=filler)
            cause = quoted(error)
        is_short = pd.Index(panel.names).isin(fitted.ts.uids[filler.was_filled])
        results = read_results(table, panel, n_steps, [], checks_dates=False)
        for result in results:
            result.mean[:, is_short] = np.nan
        return [result._replace(cause=cause) for result in results]


class _FeatureFiller:
    """Puts zeros in place of the features that a series lacks, and marks that series."""

    def __init__(self) -> None:
        self.was_filled: Array = np.array(False)

    def __call__(self, features: pd.DataFrame | Array) -> pd.DataFrame | Array:
        if isinstance(features, np.ndarray):
            return np.asarray(self(pd.DataFrame(features).infer_objects().rename(columns=str)))
        numbers = features.select_dtypes("number")
        is_lacking = ~np.isfinite(numbers)
        self.was_filled = self.was_filled | is_lacking.any(axis=1).to_numpy()
        return features.assign(**numbers.mask(is_lacking, 0))


class Function(Stored, Source):
    """`function(table, h, freq)`. With an argument `X_df` for their future, it gets regressors."""

    may_return_features = True

    def __init__(self, function: Callable[..., Frame]) -> None:
        self._function = function
        self._layout = Layout("X_df" in inspect.signature(function).parameters)

    @property
    def name(self) -> str:
        return getattr(self._function, "__name__", "function")

    def uses_regressors(self, n_periods: int) -> bool:
        return self._layout.with_regressors

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        """Find out whether it takes categories as they are, or only as numbers."""
        if self._layout.with_regressors and panel.categories:
            for as_numbers in (False, True):
                with suppress(Exception):
                    layout = self._layout._replace(as_numbers=as_numbers)
                    self._call(panel.until(len(panel.values) - 1), 1, layout)
                    self._layout = layout
                    break
        return self

    def forecast(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        try:
            return self._call(panel, n_steps, self._layout)
        except Exception as error:  # One series may have spoilt all.
            working = working_series(panel, lambda part: self._call(part, n_steps, self._layout))
            if not len(working):
                raise
            cause = quoted(error)
        try:
            results = self._call(panel.take(working), n_steps, self._layout)
        except Exception:  # It takes each of them, but not all together.
            return self._call_for_each(panel, working, n_steps, cause)
        return [result.placed_in(panel, working, cause) for result in results]

    def _call_for_each(
        self, panel: Panel, series: Array, n_steps: int, cause: str
    ) -> list[ModelForecast]:
        by_series = [
            self._call(panel.take(part), n_steps, self._layout) for part in series[:, None]
        ]
        joined = [
            ModelForecast(
                np.hstack([part.mean for part in parts]),
                np.hstack([part.std for part in parts]),
                name=parts[0].name,
            )
            for parts in zip(*by_series, strict=False)
        ]
        return [result.placed_in(panel, series, cause) for result in joined]

    def _call(self, panel: Panel, n_steps: int, layout: Layout) -> list[ModelForecast]:
        past = layout.past_table(panel)
        given = [name for name in past.columns if name != "y"]
        if layout.with_regressors:
            future = layout.future_table(panel, n_steps)
            table = self._function(past, n_steps, panel.freq, X_df=future)
        else:
            table = self._function(past, n_steps, panel.freq)
        return read_results(table, panel, n_steps, given, checks_dates=True)
