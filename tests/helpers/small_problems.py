"""Small hierarchies, histories and reconcilers that tests of several packages share."""

import numpy as np
from oracle import TOTAL, random_problem

import reconcile as rc
from reconcile import MinTReconciler
from reconcile.probabilistic import ScoreOptimalReconciler

PAIRS = rc.CrossSectionalHierarchy.from_parents(dict(zip("ABCabcdef", "TTTAABBCC", strict=True)))
DORMANT = [3, 8, 9]
TREE = rc.CrossSectionalHierarchy([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]])
BASE = [12, 4, 5]


def dormant_errors(seed, n_rows=60):
    rng = np.random.default_rng(seed)
    errors = PAIRS.aggregate(2 * rng.normal(size=(n_rows, 6))) + rng.normal(size=(n_rows, 10))
    errors[:, DORMANT] = 1e-4 * rng.normal(size=(n_rows, 3))
    return errors


def ols(**settings):
    return rc.MinTReconciler(TOTAL, "ols", **settings).fit()


def run(reconciler, base, **options):
    return reconciler.fit().transform(base, **options)


def mint(covariance="ols", residuals=None, base=BASE, hierarchy=TOTAL, **settings):
    return MinTReconciler(hierarchy, covariance, **settings).fit(residuals).transform(base)


def random_history(kind="crossed", n_rows=60):
    hierarchy, errors, _ = random_problem(kind, 0, n_rows)
    actual = hierarchy.aggregate(
        np.random.default_rng(1).normal(20, 5, (n_rows, hierarchy.n_bottom))
    )
    return hierarchy, actual - errors, actual


def covered(actual, interval):
    return ((interval[0] <= actual) & (actual <= interval[1])).mean(axis=0)


def errors_of(hierarchy, n_rows, seed=0):
    rng = np.random.default_rng(seed)
    shared = hierarchy.aggregate(rng.normal(size=(n_rows, hierarchy.n_bottom)))
    return shared + 0.5 * rng.normal(size=shared.shape)


def one_sum_history(n_rows, seed=0, sizes=(1, 1), bias=0):
    rng = np.random.default_rng(seed)
    actual = TOTAL.aggregate((50 + 5 * rng.normal(size=(n_rows, 2))) * sizes)
    return actual + rng.normal(size=actual.shape) * [1, *sizes] - bias, actual


def score_optimal_reconciler(**settings):
    return ScoreOptimalReconciler(TOTAL, random_state=0, **settings)
