"""The size of each model's past errors: what weights a combination, and widens later steps."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile.linalg import Array, reciprocal
from reconcile.tables._case import Inputs
from reconcile.tables._rows import Rows


class PastErrors:
    """Mean squares by series and kind of period, and how they grow with the step ahead."""

    def __init__(
        self, errors: Array, rows: Rows, nodes: Array, n_series: int, steps: Array | None
    ) -> None:
        kinds, at = rows.kinds(), ~np.isnan(errors)
        self._kinds, squares = kinds.values.tolist(), errors[at] ** 2
        cell, size = nodes[at] * len(self._kinds) + kinds.codes[at], n_series * len(self._kinds)
        counts = np.bincount(cell, minlength=size)
        means = np.where(counts > 0, np.bincount(cell, squares, size) * reciprocal(counts), np.nan)
        # The last row and column serve series and kinds that the history lacks.
        self._squares = np.pad(means.reshape(n_series, -1), (0, 1), constant_values=np.nan)
        self._growth: dict[int, tuple[Array, Array]] = {}
        if steps is not None:
            relative = pd.Series(squares * reciprocal(means[cell]))[means[cell] > 0]
            by_step = relative.groupby(
                [one[at][means[cell] > 0] for one in (kinds.codes, steps)]
            ).mean()
            for kind, own in by_step.groupby(level=0):
                self._growth[int(kind)] = own.index.get_level_values(1).to_numpy(), own.to_numpy()

    @property
    def has_steps(self) -> bool:
        return any(len(steps) > 1 for steps, _ in self._growth.values())

    def squares(self, rows: Rows, nodes: Array) -> Array:
        return self._squares[nodes, self._kinds_of(rows)]

    def deviations(self, rows: Rows, nodes: Array, steps: Array) -> Array:
        """One factor for each step serves all series, since each has few errors at any one step."""
        squares, kinds = self.squares(rows, nodes), self._kinds_of(rows)
        for kind, (seen, growth) in self._growth.items():
            squares[kinds == kind] *= np.interp(steps[kinds == kind], seen, growth)
            if steps[kinds == kind].max(initial=0) > seen[-1]:
                warn(
                    f"The past errors reach {counted(int(seen[-1]), 'step')} ahead, so later "
                    "intervals are too narrow."
                )
        return np.sqrt(squares)

    def _kinds_of(self, rows: Rows) -> Array:
        kinds = rows.kinds()
        return pd.Index(self._kinds, dtype=object).get_indexer(kinds.values)[kinds.codes]


def combination(
    inputs: Mapping[str, Inputs], errors: Mapping[str, PastErrors], rows: Rows, nodes: Array
) -> Inputs:
    """Return the weighted mean of the models' forecasts, and of their deviations."""
    first, unknown = next(iter(inputs.values())), np.full(len(nodes), np.nan)
    forecasts = np.array([own.base[rows.position] for own in inputs.values()])
    weights = inverse_error_weights(
        forecasts,
        np.array(
            [errors[model].squares(rows, nodes) if model in errors else unknown for model in inputs]
        ),
    )
    std = None
    if any(own.std is not None for own in inputs.values()):
        each = [unknown if own.std is None else own.std[rows.position] for own in inputs.values()]
        std = rows.column(weighted_mean(np.array(each), weights), len(first.base))
    return first._replace(
        base=rows.column(weighted_mean(forecasts, weights), len(first.base)), std=std
    )


def inverse_error_weights(forecasts: Array, squares: Array) -> Array:
    """Weight (models, rows) by inverse mean squared error. A null forecast takes no part."""
    present, squares = ~np.isnan(forecasts), np.where(np.isnan(forecasts), np.nan, squares)
    worst = np.nan_to_num(np.fmax.reduce(squares, axis=0))
    # A model with no past errors at a series counts as its worst one.
    weights = present / np.maximum(
        np.where(np.isnan(squares), 1.0, squares * reciprocal(worst)), 1e-9
    )
    weights = np.where(worst > 0, weights, present)
    return weights * reciprocal(weights.sum(axis=0))


def weighted_mean(values: Array, weights: Array) -> Array:
    """Return the weighted mean of the values that are not null."""
    weights = weights * ~np.isnan(values)
    total = weights.sum(axis=0)
    return np.where(
        total > 0, (np.nan_to_num(values) * weights).sum(axis=0) * reciprocal(total), np.nan
    )
