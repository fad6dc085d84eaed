"""The shrinkage that cross-validation chooses."""

import numpy as np
from oracle import random_problem

from reconcile.covariance import ShrinkageCovariance


def test_cross_validated_shrinkage_follows_the_truth():
    hierarchy, correlated, _ = random_problem("temporal", 0, 2000)
    independent = np.random.default_rng(0).normal(size=(30, hierarchy.n_nodes))
    chosen = [
        ShrinkageCovariance("cv").fit(e, hierarchy=hierarchy).shrinkage_
        for e in (correlated, independent)
    ]
    assert chosen[0] <= 0.08 < 0.6 <= chosen[1]


def test_shrinkage_is_cross_validated_on_known_errors_alone():
    hierarchy, errors, _ = random_problem("tree", 0, 400)
    gappy = errors.copy()
    gappy[:, hierarchy.bottom[0]] = np.where(
        np.arange(400) % 4, gappy[:, hierarchy.bottom[0]], np.nan
    )
    chosen = [
        ShrinkageCovariance("cv").fit(e, hierarchy=hierarchy).shrinkage_ for e in (errors, gappy)
    ]
    assert max(chosen) <= 0.25
