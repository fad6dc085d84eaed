"""Regressors for every series, from their values at the bottom."""

import numpy as np
import pandas as pd

from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, reciprocal


def node_means(series: CrossSectionalHierarchy, bottom: Array) -> Array:
    """Turn shape (periods, bottom series) into (periods, nodes): each sum takes its parts' mean."""
    totals = series.constraints.complete(np.nan_to_num(bottom).T).T
    counts = series.constraints.complete(1.0 - np.isnan(bottom).T).T
    return np.where(counts != 0, totals * reciprocal(counts), np.nan)


def without_gaps(past: Array, future: Array | None) -> Array:
    """Join a regressor's past and future, and give each gap the value before it."""
    filled = pd.DataFrame(past).ffill().bfill().fillna(0.0).to_numpy()
    if future is None:
        return filled
    return pd.DataFrame(np.vstack([filled, future])).ffill().to_numpy()
