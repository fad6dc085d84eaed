"""Scores forecasts against actuals, pooled over groups of rows. Arrays have shape (rows,)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import advice, listed, require_choice, setting
from reconcile._reading import as_list
from reconcile._typing import Names
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Mask

METRICS = ("rmse", "mse", "mae", "bias", "coverage", "pinball")
NOT_RELATIVE = ("bias", "coverage")
# The command's metrics. Each is the mean of this loss, over the mean size of the actuals.
_LOSS_OF_SHARE = {"wape": "mae", "relative_bias": "bias"}

_SHARE_OF_ACTUALS = 0.7  # A forecast of zero has errors of 1 in these units.
_TIMES_THE_BEST = 2  # On sparse series, even good forecasts have errors as large as the actuals.


class Scored(NamedTuple):
    """One model's forecasts, and the ends and the coverage of its interval, if it has one.

    If it has `quantiles`, by their probabilities, the pinball loss is taken at all of them.
    """

    forecast: Array
    lower: Array | None = None
    upper: Array | None = None
    coverage: float = np.nan
    quantiles: Mapping[float, Array] | None = None

    @property
    def scored_quantiles(self) -> Mapping[float, Array]:
        """What the pinball loss is taken at: the quantiles, or else the ends of the interval."""
        if self.quantiles is not None:
            return self.quantiles
        if self.lower is None or self.upper is None:
            return {}
        tail = (1 - self.coverage) / 2
        return {tail: self.lower, 1 - tail: self.upper}


def mean_losses(
    metric: str, models: Mapping[str, Scored], actual: Array, groupings: list[Any]
) -> pd.DataFrame:
    """Return each model's mean loss in each group of rows. A grouping labels every row.

    Only the rows that have an actual and every model's forecast count.
    """
    is_scored = ~np.isnan(actual)
    for model in models.values():
        is_scored &= ~np.isnan(model.forecast)
    loss = _LOSS_OF_SHARE.get(metric, metric)
    losses = {name: _losses(loss, model, actual)[is_scored] for name, model in models.items()}
    # As series, since pandas takes a list that is as long as the table for its rows' labels.
    labels = [pd.Series(grouping[is_scored]) for grouping in groupings or [np.zeros(len(actual))]]
    means = pd.DataFrame(losses).groupby(labels, observed=True).mean()
    if metric in _LOSS_OF_SHARE:
        sizes = pd.Series(np.abs(actual[is_scored])).groupby(labels, observed=True).mean()
        return means.div(sizes.where(sizes > 0), axis=0)
    if metric == "rmse":
        return means**0.5
    return means


def score_table(
    metrics: list[str],
    models: Mapping[str, Scored],
    actual: Array,
    groupings: Mapping[str, Any],
    base: str | None,
) -> pd.DataFrame:
    """Return a row for each group and metric, and a column for each model, relative to `base`."""
    by_metric = {}
    for metric in metrics:
        means = mean_losses(metric, models, actual, list(groupings.values()))
        if means.empty:
            raise ValueError(
                f"No row has both an actual and forecasts of all of {listed(models)}."
                + advice(" Pick some with ", setting("models"), ".")
            )
        if base is not None and metric not in NOT_RELATIVE:
            means = means.div(means[base], axis=0)
        by_metric[metric] = means
    names = list(groupings)
    table = pd.concat(by_metric, names=["metric", *(names or ["all"])]).reset_index()
    table = table.sort_values(names, kind="stable", ignore_index=True)
    categories = [name for name in names if isinstance(groupings[name], pd.Categorical)]
    return table[[*names, "metric", *models]].astype(dict.fromkeys(categories, object))


def _losses(metric: str, model: Scored, actual: Array) -> Array:
    errors = model.forecast - actual
    if metric == "bias":
        return errors
    if metric == "mae":
        return np.abs(errors)
    if metric in ("mse", "rmse"):
        return errors**2
    if metric == "pinball" and (quantiles := model.scored_quantiles):
        losses = (_pinball(actual - values, share) for share, values in quantiles.items())
        return sum(losses, np.zeros(len(actual))) / len(quantiles)
    if model.lower is None or model.upper is None:
        return np.full(len(actual), np.nan)
    over_lower = actual - model.lower
    over_upper = actual - model.upper
    is_covered = (over_lower >= 0) & (over_upper <= 0)
    return np.where(np.isnan(over_lower + over_upper), np.nan, is_covered)


def _pinball(excess: Array, probability: float) -> Array:
    """Return the loss of a quantile that the actual exceeds by `excess`."""
    return excess * (probability - (excess < 0))


def non_forecasts(errors: Array, actuals: Array) -> Mask:
    """Mark the columns whose errors are as large as the actuals, and far above the best column's.

    `errors` has a leading axis for the columns, and then the shape of `actuals`. Only the cells
    that all columns have count.
    """
    is_shared = ~np.isnan(errors).any(axis=0)
    with np.errstate(over="ignore"):
        sizes = np.linalg.norm(errors[:, is_shared], axis=1)
        of_actuals = np.linalg.norm(actuals[is_shared])
    is_large: Mask = sizes > _SHARE_OF_ACTUALS * of_actuals
    return is_large & (sizes > _TIMES_THE_BEST * sizes.min())


def read_metrics(metrics: Names) -> list[str]:
    """Check the argument `metrics`."""
    for metric in as_list(metrics):
        require_choice("metrics", metric, METRICS)
    return as_list(metrics)


def level_labels(series: CrossSectionalHierarchy, nodes: Array) -> pd.Categorical:
    """Return the level of each of some nodes, ordered from the top."""
    return pd.Categorical.from_codes(series.labels.level_of_node[nodes], list(series.labels.levels))
