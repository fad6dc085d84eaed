"""An `MLForecast`: one model for all series, fitted again as the user has set it up."""

import re
from collections.abc import Mapping
from copy import deepcopy
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from reconcile._messages import RecordedAssumption, counted, listed, warn
from reconcile._migration import Stored
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting.models._long_tables import Layout, free_name, read_results
from reconcile.forecasting.models._source import (
    ModelForecast,
    Panel,
    Source,
    quietly,
    quoted,
    working_series,
)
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

# Boosting libraries also take lists as text, such as "1,0,-1", "[[0,1],[2]]" or "0:1,2:-1".
_NUMBERS_AS_TEXT = re.compile(r"(?=.*\d)(?=.*[,:(\[])[-+\d\s.,:()\[\]]+")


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


def positional_settings(model: "MLForecast") -> list[str]:
    """Return the names of the estimators' settings that may refer to features by position.

    Those are all that hold a list of numbers. A trial cannot tell: LightGBM ends the process if
    such a list is too short, and ignores the features that a list of groups leaves out.
    """
    names = [
        name
        for estimator in model.models.values()
        if hasattr(estimator, "get_params")
        for name, value in estimator.get_params(deep=True).items()
        if _lists_numbers(value)
    ]
    if fit_settings(model).get("as_numpy"):
        names.append("as_numpy")
    return list(dict.fromkeys(names))


def fit_settings(model: "MLForecast") -> dict[str, Any]:
    """Return the arguments of the model's last `fit` that hold for any table and any horizon."""
    if not hasattr(model, "models_"):
        return {}
    return {name: getattr(model.ts, name) for name in ("dropna", "keep_last_n", "as_numpy")}


def direct_steps(model: "MLForecast") -> int | None:
    """Return the `max_horizon` of the model's last fit, if that trained a model for every step."""
    if not hasattr(model, "models_") or _skips_steps(model):
        return None
    n_steps: int | None = model.ts.max_horizon
    return n_steps


def lost_settings(model: "MLForecast", columns: set[str]) -> list[str]:
    """Return the arguments of the last `fit` that a fit on a table of `columns` cannot follow."""
    if not hasattr(model, "models_"):
        return []
    # The library lists the series' names among these, even if they are no feature.
    static = set(model.ts.static_features_.columns) - {model.ts.id_col}
    static.update(model.ts.static_features or ())
    is_lost = {
        "weight_col": getattr(model.ts, "weight_col", None) is not None,
        "horizons": _skips_steps(model),
        "horizon_features": bool(getattr(model.ts, "horizon_features_", None)),
        "static_features": not static <= columns,
    }
    return [name for name, lost in is_lost.items() if lost]


def fit_with_keys_last(
    model: "MLForecast", table: pd.DataFrame, keys: list[str], settings: dict[str, Any]
) -> "MLForecast":
    """Fit a model in place. The library itself would put the `keys` before the lags."""
    if not keys:
        return model.fit(table, static_features=[], **settings)
    estimators = model.models
    model.models = {name: _KeysLast(estimator, keys) for name, estimator in estimators.items()}
    model.fit(table, static_features=keys, **settings)
    # From here on the library keeps the order itself, so a pickle holds only its own objects.
    model.models = estimators
    model.models_ = _unwrapped(model.models_)
    if not model.ts.as_numpy:
        model.ts.features_order_ = _keys_last(model.ts.features_order_, keys)
    return model


class _KeysLast(BaseEstimator):
    """Trains an `estimator` with the columns `keys` moved to the end."""

    def __init__(self, estimator: Any, keys: list[str]) -> None:
        self.estimator = estimator
        self.keys = keys

    def fit(self, X: Any, y: Any, **settings: Any) -> Self:
        self.estimator.fit(self._ordered(X), y, **settings)
        return self

    def predict(self, X: Any) -> Any:
        return self.estimator.predict(self._ordered(X))

    def _ordered(self, X: Any) -> Any:
        if not isinstance(X, pd.DataFrame):
            return X
        return X[_keys_last(list(X.columns), self.keys)]


def _keys_last(features: list[str], keys: list[str]) -> list[str]:
    return sorted(features, key=lambda name: name in keys)


def _unwrapped(fitted: Any) -> Any:
    """Take out the estimators, which a direct model holds by name and then by step."""
    if isinstance(fitted, dict):
        return {name: _unwrapped(part) for name, part in fitted.items()}
    if isinstance(fitted, list):
        return [_unwrapped(part) for part in fitted]
    return fitted.estimator


def _skips_steps(model: "MLForecast") -> bool:
    steps = getattr(model.ts, "_horizons", None)
    return steps is not None and len(steps) != model.ts.max_horizon


def _lists_numbers(value: object) -> bool:
    """Tell whether a value is, or holds, a slice or a collection of numbers."""
    if isinstance(value, str):
        return _NUMBERS_AS_TEXT.fullmatch(value) is not None
    if isinstance(value, Mapping):
        return _lists_numbers(list(value)) or any(map(_lists_numbers, value.values()))
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return _lists_numbers(value.tolist())
    if isinstance(value, list | tuple | set | frozenset | range):
        return any(isinstance(item, Real | np.bool_) or _lists_numbers(item) for item in value)
    return isinstance(value, slice)
