"""The two-step and the iterative reconciler."""

import numpy as np
import oracle
import pytest
from oracle import TOTAL, assert_close, random_problem
from sklearn.exceptions import ConvergenceWarning

import reconcile as rc
from reconcile.exceptions import ConvergenceError


def test_two_step_weighted_by_order():
    hierarchy, errors, base = random_problem("cross_temporal", 0)
    in_time = rc.MinTReconciler(hierarchy, "wlsv", along="temporal").fit(errors).transform(base)
    past = hierarchy.unstack(errors)
    mean = sum(k * oracle.mint_matrix("shr", past[k], hierarchy.cross_sectional) for k in past)
    expected = {k: rows @ mean.T / sum(past) for k, rows in hierarchy.unstack(in_time).items()}
    result = rc.TwoStepReconciler(hierarchy, average="weighted").fit(errors).transform(base)
    assert_close(result, hierarchy.stack(expected))


@pytest.mark.parametrize("heuristic", [rc.TwoStepReconciler, rc.IterativeReconciler])
@pytest.mark.parametrize("first", ["temporal", "cross_sectional"])
def test_heuristics(heuristic, first):
    for kind, name in (("tree", "shr"), ("temporal", "wlsv")):
        hierarchy, errors, base = random_problem(kind, 0)
        expected = base @ oracle.mint_matrix(name, errors, hierarchy).T
        assert_close(heuristic(hierarchy, first=first).fit(errors).transform(base), expected)
    hierarchy, errors, base = random_problem("cross_temporal", 0, level=0.2)
    free = heuristic(hierarchy, first=first).fit(errors).transform(base)
    result = heuristic(hierarchy, first=first, nonnegative=True).fit(errors).transform(base)
    assert free.min() < 0 == result.min()
    assert_close(
        result, rc.MinTReconciler(hierarchy, "wlsv", nonnegative=True).fit(errors).transform(free)
    )


def test_iterative_path_tolerance_and_choice():
    hierarchy, errors, base = random_problem("cross_temporal", 0)
    fitted = rc.IterativeReconciler(hierarchy, "acov", first="auto").fit(errors)
    scores = {
        first: rc.IterativeReconciler(hierarchy, "acov", first=first).fit(errors).score(errors)
        for first in ("temporal", "cross_sectional")
    }
    assert fitted.first_ == max(scores, key=scores.get)
    path = fitted.incoherence_path(base)
    assert path.iloc[0, 2:].max() == pytest.approx(hierarchy.incoherence(base))
    assert path.iloc[-1, 2:].max() <= 1e-10 * np.abs(base).max()
    assert len(fitted.incoherence_path(1e9 * base)) == len(path)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert hierarchy.incoherence(fitted.set_params(max_iter=1).transform(base)) < 1e-10


def test_iterative_divergence_is_an_error():
    hierarchy = rc.CrossTemporalHierarchy(TOTAL, rc.TemporalHierarchy(2))
    rng = np.random.default_rng(0)
    with pytest.raises(ConvergenceError, match="diverges"):
        for _ in range(50):
            errors = rng.normal(size=(4, 9)) * rng.lognormal(size=9)
            rc.IterativeReconciler(hierarchy, "sam", "sam").fit(errors).transform(np.arange(9))
