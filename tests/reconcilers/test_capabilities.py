"""What a reconciler claims is true of its settings."""

import numpy as np
import pytest
from oracle import assert_close, random_problem

import reconcile as rc
from reconcile.probabilistic import GaussianReconciler

ROBUST = rc.MinTReconciler(robust=True)


@pytest.mark.parametrize(
    "reconciler",
    [
        ROBUST,
        rc.AverageReconciler([ROBUST, rc.BottomUpReconciler()]),
        rc.ReconcilerPipeline([("mint", ROBUST)]),
        GaussianReconciler(ROBUST),
    ],
    ids=lambda reconciler: type(reconciler).__name__,
)
def test_a_guard_is_not_linear_but_keeps_its_matrices(reconciler):
    assert not reconciler.capabilities().linear
    assert reconciler.capabilities().has_matrix


def test_the_matrices_of_a_guard_are_those_of_ordinary_rows():
    hierarchy, errors, base = random_problem("crossed", 0)
    plain = rc.MinTReconciler(hierarchy).fit(errors)
    robust = rc.MinTReconciler(hierarchy, robust=True).fit(errors)
    assert not robust.capabilities().linear
    assert_close(robust.projection_matrix(), plain.projection_matrix())
    assert_close(robust.error_variance(), plain.error_variance())
    base[0, -1] += 1000
    assert np.abs(robust.transform(base[0]) - robust.projection_matrix() @ base[0]).max() > 100


def test_what_is_not_linear_anyway_gets_no_matrix_from_a_guard():
    assert not rc.HorizonWiseReconciler(ROBUST).capabilities().has_matrix
    assert not rc.AverageReconciler([ROBUST, rc.ConvexReconciler()]).capabilities().has_matrix
    assert not rc.MinTReconciler(covariance="size", robust=True).capabilities().has_matrix


def test_the_common_checks_find_a_guard_that_claims_to_be_linear():
    class Boastful(rc.MinTReconciler):
        def capabilities(self):
            return rc.MinTReconciler().capabilities()

    with pytest.raises(AssertionError, match="is_linear"):
        rc.check_reconciler(Boastful(robust=True), checks=["is_linear"])


@pytest.mark.parametrize(
    ("covariance", "takes_dask", "learns"),
    [("ols", True, False), ("shr", True, True), ("sshr", False, True), ("oasd", False, True)],
)
def test_mint_claims_what_its_covariance_can_do(covariance, takes_dask, learns):
    hierarchy, errors, _ = random_problem("temporal", 0)
    reconciler = rc.MinTReconciler(hierarchy, covariance)
    for abilities in (reconciler.capabilities(), reconciler.fit(errors).capabilities()):
        assert (abilities.takes_dask, abilities.learns) == (takes_dask, learns)
