"""What the user has set on an `MLForecast`, and how a new fit keeps to that."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

if TYPE_CHECKING:
    from mlforecast import MLForecast

# Boosting libraries also take lists as text, such as "1,0,-1", "[[0,1],[2]]" or "0:1,2:-1".
_NUMBERS_AS_TEXT = re.compile(r"(?=.*\d)(?=.*[,:(\[])[-+\d\s.,:()\[\]]+")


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
