"""The object through which wrappers drive a reconciler leaves the reconciler itself plain."""

import copy
import gc
import inspect
import weakref

import numpy as np
import pytest
from oracle import TOTAL, assert_close
from sklearn.exceptions import NotFittedError

import reconcile as rc
from reconcile.exceptions import InfeasibleError, UnreliableWarning
from reconcile.probabilistic import (
    BootstrapReconciler,
    ConformalReconciler,
    CopulaReconciler,
    GaussianReconciler,
)

ERRORS = np.random.default_rng(0).normal(size=(60, 3))
BASE = np.array([[10.0, 4, 5]])
WRAPPERS = [GaussianReconciler, BootstrapReconciler, ConformalReconciler, CopulaReconciler]
MAKERS = {
    "mint": lambda: rc.MinTReconciler(TOTAL),
    "auto": lambda: rc.AutoReconciler(TOTAL),
    "pipeline": lambda: rc.ReconcilerPipeline([("mint", rc.MinTReconciler(TOTAL))]),
    "gaussian": lambda: GaussianReconciler(rc.AutoReconciler(TOTAL)),
    "copula": lambda: CopulaReconciler(rc.MinTReconciler(TOTAL)),
}


@pytest.mark.parametrize("name", MAKERS)
def test_the_driver_is_the_only_internal_member(name):
    members = inspect.getmembers(type(MAKERS[name]()))
    docs = {member: inspect.getdoc(value) or "" for member, value in members if member[0] != "_"}
    assert [member for member in docs if docs[member].startswith("Internal")] == ["driver"]


@pytest.mark.parametrize("name", MAKERS)
def test_a_fitted_reconciler_is_freed_without_the_garbage_collector(name):
    gc.disable()
    try:
        fitted = MAKERS[name]().fit(ERRORS)
        fitted.transform(BASE)
        reference = weakref.ref(fitted)
        del fitted
        assert reference() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("name", ["mint", "auto", "gaussian"])
def test_refitting_a_shallow_copy_leaves_the_original_alone(name):
    fitted = MAKERS[name]().fit(ERRORS)
    expected = fitted.transform(BASE)
    other = copy.copy(fitted).fit(ERRORS * [1, 2, 3])
    assert not np.allclose(other.transform(BASE), expected)
    assert_close(fitted.transform(BASE), expected)


def test_a_failed_refit_leaves_it_unfitted():
    mint = rc.MinTReconciler(TOTAL).fit(ERRORS)
    with pytest.raises(ValueError, match="learns from past errors") as caught:
        mint.fit()
    assert caught.value.kind == "needs_residuals"
    with pytest.raises(NotFittedError):
        mint.transform(BASE)


@pytest.mark.filterwarnings("ignore:In row 0")  # Nothing in the history explains the lift.
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("parent", [rc.MinTReconciler, rc.BottomUpReconciler, rc.AutoReconciler])
def test_a_subclass_keeps_its_hooks_inside_a_wrapper(parent, wrapper):
    class Lifted(parent):
        def learn(self, history):
            super().learn(history)
            self.lift_ = np.array([200.0, 100, 100])

        def reconcile(self, batch):
            return super().reconcile(batch) + self.lift_

    expected = Lifted(TOTAL).fit(ERRORS).transform(BASE)
    assert expected.min() > 100
    lower, upper = wrapper(Lifted(TOTAL)).fit(ERRORS).predict_interval(BASE)
    assert np.all((lower < expected) & (expected < upper) & (upper - lower < 20))


def test_a_reconciler_with_no_hierarchy_of_its_own_takes_the_outer_one():
    class Sums(rc.Reconciler):
        def __init__(self):
            pass

        def reconcile(self, batch):
            return self.hierarchy_.aggregate(batch.values[:, self.hierarchy_.bottom])

    mean = rc.AverageReconciler([Sums(), rc.BottomUpReconciler(TOTAL)])
    assert_close(mean.fit().transform(BASE), [[9, 4, 5]])


def test_errors_and_warnings_about_a_row_carry_it():
    mint = rc.MinTReconciler(TOTAL).fit(ERRORS)
    with pytest.raises(InfeasibleError) as error:
        mint.transform([[9, 4, 5]] * 2, fixed=[[9, 4, 5], [9, 4, 4]])
    assert (error.value.kind, error.value.row) == ("infeasible_row", 1)
    with pytest.warns(UnreliableWarning) as caught:
        rc.TopDownReconciler(TOTAL).fit().transform([[9, 4, 5], [9, 100, -99.9]])
    assert [(found.message.kind, found.message.row) for found in caught] == [
        ("cancelling_shares", 1)
    ]
