"""Timed runs that several cases share. Each returns (seconds, peak GB), and checks its answer."""

import numpy as np

import reconcile as rc
from benchmarks.checks import require_mint
from benchmarks.measure import peak_gb, timed
from reconcile.datasets import make_m5

INTERMITTENT = 0.2  # Leaves about a tenth of the bottom forecasts at zero.


def mint(hierarchy, residuals, base, covariance, repeats=3, **settings):
    def run():
        fitted = rc.MinTReconciler(hierarchy, covariance, **settings).fit(residuals)
        return fitted, fitted.transform(base)

    time, (fitted, result) = timed(run, repeats)
    memory = peak_gb()
    require_mint(fitted, base, result)
    return time, memory


def m5(n_items, covariance, repeats=3, nonnegative=False):
    data = make_m5(n_items, intermittent=INTERMITTENT * nonnegative)
    return mint(
        data.hierarchy, data.residuals, data.base, covariance, repeats, nonnegative=nonnegative
    )


def drawn_errors(hierarchy, n_rows):
    """Errors that grow with what a node sums, and share one factor."""
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(n_rows, hierarchy.n_nodes))
    errors += 0.5 * rng.normal(size=(n_rows, 1))
    errors *= np.sqrt(hierarchy.aggregate(np.ones(hierarchy.n_bottom)))
    return errors
