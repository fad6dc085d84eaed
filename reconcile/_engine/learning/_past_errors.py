"""The size of each model's past errors: what weights a combination, and widens later steps."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from reconcile._messages import advice, counted, setting, warn
from reconcile._reading import Rows
from reconcile._reading.time import RowTimes
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array, reciprocal

_LEAST_RELATIVE_SQUARE = 1e-9  # So that a model with no error gets nearly all the weight, not NaN.


class PastErrors:
    """One model's mean squared errors by series and kind of period, and their growth by step.

    `errors`, `nodes` and `steps` have an item for each past row: its error or NaN, its series, and
    how far ahead it was forecast.
    """

    def __init__(
        self, errors: Array, times: RowTimes, nodes: Array, n_series: int, steps: Array | None
    ) -> None:
        is_known = ~np.isnan(errors)
        squares = errors[is_known] ** 2
        self._kinds = times.kinds().values.tolist()
        kinds = times.kinds().codes[is_known]
        cell = nodes[is_known] * len(self._kinds) + kinds
        counts = np.bincount(cell, minlength=n_series * len(self._kinds))
        means = np.bincount(cell, squares, len(counts)) * reciprocal(counts)
        means[counts == 0] = np.nan
        # The last row and column serve series and kinds that the history lacks.
        self._squares = np.pad(means.reshape(n_series, -1), (0, 1), constant_values=np.nan)
        # For each kind: the steps that were seen, and their squares relative to all steps'.
        self._growth: dict[int, tuple[Array, Array]] = {}
        if steps is None:
            return
        has_size = means[cell] > 0
        relative = pd.Series((squares * reciprocal(means[cell]))[has_size])
        by_step = relative.groupby([kinds[has_size], steps[is_known][has_size]]).mean()
        for kind, growth in by_step.groupby(level=0):
            seen_steps = growth.index.get_level_values(1).to_numpy()
            self._growth[int(kind)] = (seen_steps, growth.to_numpy())

    @property
    def has_steps(self) -> bool:
        """Whether the errors are of more than one step ahead."""
        return any(len(seen_steps) > 1 for seen_steps, _ in self._growth.values())

    def squares(self, times: RowTimes, nodes: Array) -> Array:
        """Return the mean square for each of some new rows, or NaN."""
        return self._squares[nodes, self._kinds_of(times)]

    def deviations(self, times: RowTimes, nodes: Array, steps: Array) -> Array:
        """Return the root mean square for each new row, at its own step.

        One factor for each step serves all series, since each has few errors at any one step.
        """
        squares = self.squares(times, nodes)
        kinds = self._kinds_of(times)
        for kind, (seen_steps, growth) in self._growth.items():
            is_of_kind = kinds == kind
            squares[is_of_kind] *= np.interp(steps[is_of_kind], seen_steps, growth)
            reach = int(seen_steps[-1])
            if steps[is_of_kind].max(initial=0) > reach:
                warn_of_narrow_intervals(reach)
        return np.sqrt(squares)

    def _kinds_of(self, times: RowTimes) -> Array:
        kinds = times.kinds()
        return pd.Index(self._kinds, dtype=object).get_indexer(kinds.values)[kinds.codes]


def warn_of_narrow_intervals(reach: int) -> None:
    """Say that the errors of the step `reach` stand in for those of all later ones."""
    text = (
        f"The past errors reach {counted(reach, 'step')} ahead, so the intervals of later steps "
        "are too narrow."
        + advice(
            " Fit on a backtest that reaches further, with a cutoff column, or add the base "
            "models' intervals to the table (see ",
            setting("intervals"),
            ").",
        )
    )
    warn(UnreliableWarning(text, kind="narrow_intervals", override="intervals", reach=reach))


def combined_forecast(
    forecasts: Mapping[str, Array],
    deviations: Mapping[str, Array],
    errors: Mapping[str, PastErrors],
    rows: Rows,
    nodes: Array,
) -> tuple[Array, Array | None]:
    """Return the models' weighted mean, and that of the `deviations` if any model has them.

    All are columns of the whole table. The results are NaN outside `rows`.
    """
    n_table_rows = len(next(iter(forecasts.values())))
    values = np.array([column[rows.position] for column in forecasts.values()])
    squares = np.full(values.shape, np.nan)
    spreads = np.full(values.shape, np.nan)
    for index, model in enumerate(forecasts):
        if model in errors:
            squares[index] = errors[model].squares(rows.times, nodes)
        if model in deviations:
            spreads[index] = deviations[model][rows.position]
    weights = inverse_error_weights(values, squares)
    mean = rows.as_column(weighted_mean(values, weights), n_table_rows)
    if not deviations:
        return mean, None
    return mean, rows.as_column(weighted_mean(spreads, weights), n_table_rows)


def inverse_error_weights(forecasts: Array, squares: Array) -> Array:
    """Weight arrays of shape (models, rows) by inverse mean squared error.

    A null forecast takes no part, and a model with no past errors counts as the worst.
    """
    is_present = ~np.isnan(forecasts)
    squares = np.where(is_present, squares, np.nan)
    worst = np.nan_to_num(np.fmax.reduce(squares, axis=0))
    relative = np.where(np.isnan(squares), 1.0, squares * reciprocal(worst))
    weights = is_present / np.maximum(relative, _LEAST_RELATIVE_SQUARE)
    weights = np.where(worst > 0, weights, is_present)
    return weights * reciprocal(weights.sum(axis=0))


def weighted_mean(values: Array, weights: Array) -> Array:
    """Return the weighted mean, along the first axis, of the values that are not null."""
    weights = weights * ~np.isnan(values)
    total_weight = weights.sum(axis=0)
    mean = (np.nan_to_num(values) * weights).sum(axis=0) * reciprocal(total_weight)
    return np.where(total_weight > 0, mean, np.nan)
