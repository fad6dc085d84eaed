"""Models that take a long table of all series: an `MLForecast`, or the user's own function."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from reconcile._messages import listed, silenced
from reconcile._migration import Stored
from reconcile._typing import Frame
from reconcile.forecasting.models._failures import quoted, working_series
from reconcile.forecasting.models._long_tables import Layout, free_name, read_results
from reconcile.forecasting.models._panel import ModelForecast, Panel
from reconcile.forecasting.models._source import Source, quietly
from reconcile.linalg import Array

if TYPE_CHECKING:
    from mlforecast import MLForecast

# Tried in turn: trees take categories, linear models numbers, and some a fixed set of columns.
_LAYOUTS = (
    Layout(with_regressors=True, with_keys=True, flags_as_shares=True),
    Layout(with_regressors=True, with_keys=True, as_numbers=True, flags_as_shares=True),
    Layout(with_regressors=True, as_numbers=True, flags_as_shares=True),
)


class Global(Stored, Source):
    """An `MLForecast`. Its fitted values are those of flexible models, and so of no use."""

    def __init__(self, model: "MLForecast") -> None:
        self._model = model
        self._layouts: tuple[Layout, ...] = _LAYOUTS
        self._takes_local_dates = True
        self._fitted: MLForecast | None = None
        self._series: Array | None = None  # Those that it was trained on, if not all.
        self._cause = ""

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
            keys = list(layout.key_columns(panel))
            try:
                self._fitted = self._unfitted(panel).fit(
                    layout.past_table(panel), static_features=keys
                )
            except Exception:
                if layout == self._layouts[-1]:
                    raise
            else:
                self._layouts = (layout,)
                return

    def _make_features(self, panel: Panel) -> None:
        layout = self._layouts[0]
        keys = list(layout.key_columns(panel))
        self._unfitted(panel).preprocess(layout.past_table(panel), static_features=keys)

    def _predict(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        """Forecast. Where a series is too short for a feature, and the model minds, it is NaN."""
        assert self._fitted is not None
        future = self._layouts[0].future_table(panel, n_steps)
        if future.shape[1] == 2:  # It has only the series and the dates.
            future = None
        try:
            table = self._fitted.predict(n_steps, X_df=future)
            return read_results(table, panel, n_steps, [], checks_dates=False)
        except Exception as error:
            filler = _FeatureFiller()
            table = self._fitted.predict(n_steps, X_df=future, before_predict_callback=filler)
            cause = quoted(error)
        is_short = pd.Index(panel.names).isin(self._fitted.ts.uids[filler.was_filled])
        results = read_results(table, panel, n_steps, [], checks_dates=False)
        for result in results:
            result.mean[:, is_short] = np.nan
        return [result._replace(cause=cause) for result in results]


class _FeatureFiller:
    """Puts zeros in place of the features that a series lacks, and marks that series."""

    def __init__(self) -> None:
        self.was_filled: Array = np.array(False)

    def __call__(self, features: pd.DataFrame) -> pd.DataFrame:
        numbers = features.select_dtypes("number")
        is_lacking = ~np.isfinite(numbers)
        self.was_filled = self.was_filled | is_lacking.any(axis=1).to_numpy()
        return features.assign(**numbers.mask(is_lacking, 0))


class Function(Stored, Source):
    """`function(table, h, freq)`. With an argument `X_df` for their future, it gets regressors."""

    def __init__(self, function: Callable[..., Frame]) -> None:
        self._function = function
        self._layout = Layout("X_df" in inspect.signature(function).parameters)

    def uses_regressors(self, n_periods: int) -> bool:
        return self._layout.with_regressors

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        """Find out whether it takes categories as they are, or only as numbers."""
        if self._layout.with_regressors and panel.categories:
            for as_numbers in (False, True):
                with suppress(Exception), silenced():
                    layout = self._layout._replace(as_numbers=as_numbers)
                    self._call(panel.until(len(panel.values) - 1), 1, layout)
                    self._layout = layout
                    break
        return self

    def forecast(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        try:
            return self._call(panel, n_steps, self._layout)
        except Exception as error:  # One series may have spoilt all.
            with silenced():
                working = working_series(
                    panel, lambda part: self._call(part, n_steps, self._layout)
                )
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
                np.hstack([part.mean for part in parts]), np.hstack([part.std for part in parts])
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
