"""One statsforecast model on one series: what we ask of it, and the regressors that it gets."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np

from reconcile._reading import deviation_of_width
from reconcile.forecasting.models._failures import quoted
from reconcile.forecasting.models._panel import Panel
from reconcile.forecasting.models._seasons import stages
from reconcile.linalg import Array

_LEVEL = 80  # The interval that a model is asked for. Only its width is used.


class StatsModel(Protocol):
    """What we use of a statsforecast model."""

    uses_exog: bool

    def new(self) -> Self: ...
    def fit(self, y: Array, X: Array | None) -> Self: ...
    def predict_in_sample(self) -> Mapping[str, Array]: ...
    def predict(
        self, h: int, X: Array | None, level: list[int] | None = None
    ) -> Mapping[str, Array]: ...
    def forward(
        self, y: Array, h: int, X: Array | None, X_future: Array | None
    ) -> Mapping[str, Array]: ...


class Features(NamedTuple):
    """The regressors of a panel, as numbers.

    Attributes
    ----------
    columns : list of arrays of shape (periods, series)
    category : int array of shape (columns,)
        Which category each column indicates a value of, or −1 for a number.
    """

    columns: list[Array]
    category: Array

    @staticmethod
    def of(panel: Panel) -> "Features":
        columns = list(panel.regressors.values())
        category_of_column = [-1] * len(columns)
        for position, category in enumerate(panel.categories.values()):
            if not category.is_static:  # A model of one series could learn nothing from it.
                shares = category.shares()
                columns += shares.values()
                category_of_column += [position] * len(shares)
        return Features(columns, np.array(category_of_column, dtype=int))

    def of_series(self, series: int, used: Array | None = None) -> Array | None:
        """Return all or some of one series' columns, with shape (periods, columns)."""
        if used is None:
            used = np.arange(len(self.columns))
        if not len(used):
            return None
        return np.column_stack([self.columns[column][:, series] for column in used])


class SeriesFit(NamedTuple):
    """A fitted `model`, or None; the `columns` of `Features` that it took, or None for all.

    `cause` is the error of the model that was asked for, if that has failed.
    """

    model: StatsModel | None
    columns: Array | None
    cause: str = ""


def fit_series(
    models: list[StatsModel], values: Array, features: Array | None, category: Array
) -> SeriesFit:
    """Fit the first of some models that works. `values` are NaN before the series begins."""
    cause = ""
    for model in models:
        try:
            return fit_or_raise(model, values, features, category)._replace(cause=cause)
        except Exception as error:
            cause = cause or quoted(error)
    return SeriesFit(None, np.array([], dtype=int), cause)


def fit_or_raise(
    model: StatsModel, values: Array, features: Array | None, category: Array
) -> SeriesFit:
    """Fit a copy of a model, with the first choice of regressors from which it can forecast."""
    known = np.flatnonzero(~np.isnan(values))
    past_features = np.empty((len(known), 0)) if features is None else features[known]
    errors = []
    for columns in _choices_of_columns(past_features, category):
        chosen = past_features[:, columns] if len(columns) else None
        try:
            fitted = model.new().fit(values[known], chosen)
            first = fitted.predict(1, X=rows_of(chosen, -1, None))["mean"]
            if not np.isfinite(np.asarray(first, dtype=float)).all():
                raise ValueError(f"{model} gave a forecast that is not a finite number.")
        except Exception as error:
            errors.append(error)
        else:
            return SeriesFit(fitted, columns)
    raise errors[0]


def mean_and_std(fitted: StatsModel, n_steps: int, future: Array | None) -> tuple[Array, Array]:
    """Return a model's forecasts, and the deviations that its interval implies."""
    ends = fitted.predict(n_steps, X=future, level=[_LEVEL])
    width = np.asarray(ends[f"hi-{_LEVEL}"]) - np.asarray(ends[f"lo-{_LEVEL}"])
    return np.asarray(ends["mean"]), deviation_of_width(width, _LEVEL / 100)


def mean_and_std_in_stages(
    fitted: StatsModel, n_steps: int, future: Array | None, first_length: int
) -> tuple[Array, Array]:
    """Do the same with fixed lengths, since simulated intervals depend on the length asked for."""
    mean = np.empty(n_steps)
    std = np.empty(n_steps)
    for first, length in stages(n_steps, first_length):
        padded = None
        if future is not None:  # The values past `n_steps` bear only on steps that are dropped.
            padded = future[np.minimum(np.arange(length), n_steps - 1)]
        stage_mean, stage_std = mean_and_std(fitted, length, padded)
        mean[first:length] = stage_mean[first:n_steps]
        std[first:length] = stage_std[first:n_steps]
    return mean, std


def rows_of(features: Array | None, start: int, stop: int | None) -> Array | None:
    return None if features is None else features[start:stop]


def _choices_of_columns(features: Array, category: Array) -> list[Array]:
    """Return the sets of columns to try in turn.

    First come all the numbers, as statsforecast itself would pass them. One that is constant
    repeats the intercept, which some models cannot bear, and others need at least one column.
    """
    varies = (features != features[:1]).any(axis=0)
    is_needed = varies.copy()
    for position in np.unique(category[category >= 0]):
        # The indicators of a category sum to 1, so one of them says nothing new.
        is_needed[np.flatnonzero(varies & (category == position))[:1]] = False
    masks = [is_needed | (category < 0), is_needed, np.ones(len(category), dtype=bool)]
    distinct = {mask.tobytes(): mask for mask in masks}
    return [np.flatnonzero(mask) for mask in distinct.values()]
