"""A regressor of text, in the two forms that models take: labels, or a column for each value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile.linalg import Array, require_memory

MIXED = "(mixed)"
MOST_INDICATORS = 30  # More columns than this would rarely have the rows to learn from.
_LEAST_VARIANCE = 1e-7  # Less than that of a million codes, of which one differs.


class Category(NamedTuple):
    """A category regressor, for the series and the periods of a `Panel`.

    Attributes
    ----------
    values : list of str
    codes : array of shape (finest periods, bottom series)
        Places among the `values`, or NaN.
    commonest : int array
        The codes that get an indicator column.
    is_static : bool
        It never changes within a bottom series.
    mean_of : function
        From an array like `codes` to its means, of shape (periods, nodes).
    nodes : int array of shape (series,)
    """

    values: list[str]
    codes: Array
    commonest: Array
    is_static: bool
    mean_of: Callable[[Array], Array]
    nodes: Array

    @property
    def is_flag(self) -> bool:
        """Whether the history has just two values, so that it says what a boolean would."""
        return len(self.commonest) == 2

    def labels(self, periods: Array, series: Array) -> pd.Categorical:
        """Return the value in some cells. It is `MIXED` where their parts have several."""
        cells = (periods, self.nodes[series])
        mean = self.mean_of(self.codes)[cells]
        variance = self.mean_of(self.codes**2)[cells] - mean**2
        codes = np.where(variance > _LEAST_VARIANCE, len(self.values), np.round(mean)).astype(int)
        names = [*self.values, MIXED]
        in_order = pd.Index(sorted(set(names)))
        labels = pd.Categorical.from_codes(in_order.get_indexer(names)[codes], in_order)
        # An unused category can cost a tree its split on a rare one.
        return labels.remove_unused_categories()

    def shares(self) -> dict[str, Array]:
        """Return the share of the parts that have each common value, of shape (periods, series)."""
        n_values = len(self.commonest) * len(self.codes) * len(self.nodes)
        require_memory(n_values, "A column for each category", "Name fewer in regressors=.")
        is_gap = np.isnan(self.codes)
        shares = {}
        for code in self.commonest:
            has_value = np.where(is_gap, np.nan, self.codes == code)
            shares[self.values[code]] = self.mean_of(has_value)[:, self.nodes]
        return shares


def commonest_codes(codes: Array, values: list[str]) -> Array:
    """Return the codes that get an indicator column, the commonest first."""
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(values))
    by_count = np.lexsort((np.array(values), -counts))
    return by_count[counts[by_count] > 0][:MOST_INDICATORS]
