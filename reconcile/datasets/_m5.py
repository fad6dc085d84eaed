"""Hierarchies of any size with the shape of the M5 retail competition."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from reconcile._messages import require_count
from reconcile._typing import Seed
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Constraints, chunks, require_memory

_FORMULA = "state/store * category/department/item"
# As in M5: ten stores in three states, and seven departments in three categories.
_STATE_OF_STORE = np.repeat([1, 2, 3], [4, 3, 3])
_CATEGORY_OF_DEPARTMENT = np.repeat([1, 2, 3], [3, 2, 2])

_FLOATS_PER_ITEM = 500  # An allowance of memory for building the hierarchy of an item's 14 series.

# The generated data. A bottom series' "scale" is the deviation of its own shocks.
_SPREAD_OF_LOG_SCALES = 0.5
_LARGEST_LOADING = 0.6  # On the shock that all series share, in units of the scale.
_MEAN_OVER_SCALE = 10  # Far enough from zero that only intermittent series turn negative.
_NOISE_OVER_SURPRISE = 0.5  # The ratio of their deviations, at every node.


def _m5_keys(n_items: int) -> pd.DataFrame:
    """Return a row for each bottom series: every item in every store, numbered from 1."""
    n_items = require_count("n_items", n_items)
    require_memory(
        _FLOATS_PER_ITEM * n_items, f"A hierarchy of {n_items:,} items", "Ask for fewer."
    )
    n_stores = len(_STATE_OF_STORE)
    n_departments = len(_CATEGORY_OF_DEPARTMENT)
    store, item = np.divmod(np.arange(n_stores * n_items), n_items)
    department = item * n_departments // n_items
    return pd.DataFrame(
        {
            "state": _STATE_OF_STORE[store],
            "store": store + 1,
            "category": _CATEGORY_OF_DEPARTMENT[department],
            "department": department + 1,
            "item": item + 1,
        }
    )


def make_m5_hierarchy(n_items: int = 3049) -> CrossSectionalHierarchy:
    """Return `n_items` items in 7 departments and 10 stores, with M5's 12 levels.

    From 7 items on, it has 14 n_items + 154 series.

    >>> make_m5_hierarchy(700).n_nodes
    9954
    """
    return CrossSectionalHierarchy.from_keys(_m5_keys(n_items), _FORMULA)


def make_m5(
    n_items: int = 3049,
    *,
    n_residuals: int = 100,
    n_forecasts: int = 28,
    intermittent: float = 0.0,
    random_state: Seed = 0,
) -> Bunch:
    """Return an M5-shaped `hierarchy` with `residuals`, `base` and `actual` arrays.

    Errors are drawn, not made by a model: each node has its share of the bottom series' errors,
    which have a factor in common, and noise of its own.

    Parameters
    ----------
    n_items : int, default 3049
        The number of items, as in `make_m5_hierarchy`.
    n_residuals, n_forecasts : int
        The number of rows of past errors, and the number of rows of forecasts.
    intermittent : float, default 0.0
        The share of bottom series whose mean is zero. About half of their reconciled forecasts are
        negative.
    random_state : int, Generator or None, default 0
        Seeds the data.

    Returns
    -------
    Bunch
        `residuals` has shape (n_residuals, nodes). `base` and `actual` have shape
        (n_forecasts, nodes).
    """
    hierarchy = make_m5_hierarchy(n_items)
    rng = np.random.default_rng(random_state)
    n_residuals = require_count("n_residuals", n_residuals)
    n_forecasts = require_count("n_forecasts", n_forecasts)
    n_rows = n_residuals + 2 * n_forecasts
    require_memory(n_rows * hierarchy.n_nodes, "This data set", "Ask for fewer items or rows.")

    scales = rng.lognormal(0.0, _SPREAD_OF_LOG_SCALES, (hierarchy.n_bottom, 1))
    loadings = rng.uniform(0.0, _LARGEST_LOADING, scales.shape)
    sells_steadily = rng.random(scales.shape) >= intermittent
    means = np.where(sells_steadily, _MEAN_OVER_SCALE * scales, 0.0)
    model = _ErrorModel(hierarchy.constraints, scales, loadings)

    residuals = model.draw(n_residuals, rng)
    # An actual is its mean plus the surprise, so the base forecast is the mean less the noise.
    actual = np.empty((n_forecasts, hierarchy.n_nodes))
    errors = model.draw(n_forecasts, rng, surprises_out=actual)
    actual += hierarchy.constraints.complete(means).T
    return Bunch(hierarchy=hierarchy, residuals=residuals, base=actual - errors, actual=actual)


class _ErrorModel:
    """Draws forecast errors. Each is a surprise in the actuals, plus noise in the forecast.

    Surprises add up. That of a bottom series is scale × (its own shock + loading × a shock that all
    share). The noise is independent at every node, which is why base forecasts do not add up.

    Parameters
    ----------
    constraints : Constraints
    scales, loadings : arrays of shape (bottom nodes, 1)
    """

    def __init__(self, constraints: Constraints, scales: Array, loadings: Array) -> None:
        self._constraints = constraints
        self._scales = scales
        self._loadings = loadings
        separate_variances = constraints.complete(scales**2)
        shared_variances = constraints.complete(scales * loadings) ** 2
        surprise_deviations = np.sqrt(separate_variances + shared_variances)
        self._noise_deviations = _NOISE_OVER_SURPRISE * surprise_deviations

    def draw(
        self, n_rows: int, rng: np.random.Generator, surprises_out: Array | None = None
    ) -> Array:
        """Return errors of shape (rows, nodes), and write their surprises to `surprises_out`."""
        n_nodes = self._constraints.n_nodes
        errors = np.empty((n_rows, n_nodes))
        for rows in chunks(n_rows, n_nodes):
            n_drawn = rows.stop - rows.start
            shocks = rng.standard_normal((len(self._scales), n_drawn))
            shocks += self._loadings * rng.standard_normal(n_drawn)
            surprises = self._constraints.complete(self._scales * shocks)
            noise = rng.standard_normal(surprises.shape)
            noise *= self._noise_deviations
            np.add(surprises.T, noise.T, out=errors[rows])
            if surprises_out is not None:
                surprises_out[rows] = surprises.T
        return errors
