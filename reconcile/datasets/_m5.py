"""Hierarchies of any size with the shape of the M5 retail competition."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from reconcile._messages import require_count
from reconcile._typing import Seed
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, chunks, require_memory

FORMULA = "state/store * category/department/item"
_STATE_OF_STORE = np.repeat([1, 2, 3], [4, 3, 3])
_CATEGORY_OF_DEPARTMENT = np.repeat([1, 2, 3], [3, 2, 2])


def m5_keys(n_items: int) -> pd.DataFrame:
    n_items, n_stores = require_count("n_items", n_items), len(_STATE_OF_STORE)
    require_memory(500 * n_items, f"A hierarchy of {n_items:,} items", "Ask for fewer.")
    store, item = np.divmod(np.arange(n_stores * n_items), n_items)
    department = item * len(_CATEGORY_OF_DEPARTMENT) // n_items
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
    return CrossSectionalHierarchy.from_keys(m5_keys(n_items), FORMULA)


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
    which have a factor in common, and noise of its own. `intermittent` is the share of bottom
    series whose mean is zero, so that about half of their reconciled forecasts are negative.
    """
    hierarchy, rng = make_m5_hierarchy(n_items), np.random.default_rng(random_state)
    n_rows = require_count("n_residuals", n_residuals) + 2 * require_count(
        "n_forecasts", n_forecasts
    )
    require_memory(n_rows * hierarchy.n_nodes, "This data set", "Ask for fewer items or rows.")
    sums = hierarchy.constraints
    scale = rng.lognormal(0.0, 0.5, (hierarchy.n_bottom, 1))
    loading = rng.uniform(0.0, 0.6, scale.shape)
    mean = 10 * scale * (rng.random(scale.shape) >= intermittent)
    noise = 0.5 * np.sqrt(sums.complete(scale**2) + sums.complete(scale * loading) ** 2)

    def draw(count: int, surprises: Array | None = None) -> Array:
        errors = np.empty((count, hierarchy.n_nodes))
        for part in chunks(count, hierarchy.n_nodes):
            size = part.stop - part.start
            shocks = rng.standard_normal((len(scale), size)) + loading * rng.standard_normal(size)
            shared = sums.complete(scale * shocks)
            errors[part] = (shared + noise * rng.standard_normal(shared.shape)).T
            if surprises is not None:
                surprises[part] = shared.T
        return errors

    residuals, actual = draw(n_residuals), np.empty((n_forecasts, hierarchy.n_nodes))
    errors = draw(n_forecasts, actual)
    actual += sums.complete(mean).T
    return Bunch(hierarchy=hierarchy, residuals=residuals, base=actual - errors, actual=actual)
