"""The interval wrappers give advice that works, and their errors and warnings carry facts."""

import numpy as np
import pytest
from oracle import TOTAL

import reconcile as rc
from reconcile.exceptions import FallbackWarning
from reconcile.probabilistic import (
    BootstrapReconciler,
    ConformalReconciler,
    CopulaReconciler,
    GaussianReconciler,
    QuantileReconciler,
)

WRAPPERS = [GaussianReconciler, BootstrapReconciler, ConformalReconciler, CopulaReconciler]
STRUC = rc.MinTReconciler(TOTAL, "struc")
RESIDUALS = np.random.default_rng(0).normal(size=(40, 3))


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    "inner", [STRUC, rc.MinTReconciler(TOTAL), rc.HorizonWiseReconciler(STRUC)], ids=repr
)
def test_a_wrapper_with_no_residuals_says_that_the_intervals_need_them(wrapper, inner):
    with pytest.raises(ValueError, match=f"^{wrapper.__name__} learns from past errors") as caught:
        wrapper(inner).fit()
    error = caught.value
    assert error.kind == "needs_residuals"
    assert error.owner == wrapper.__name__
    assert error.is_for_intervals is True
    assert "struc" not in str(error)


@pytest.mark.parametrize(
    "reconciler",
    [rc.MinTReconciler(TOTAL), GaussianReconciler(rc.MinTReconciler(TOTAL), [2, 1, 1])],
    ids=repr,
)
def test_residuals_that_only_the_weights_need_are_not_for_intervals(reconciler):
    with pytest.raises(ValueError, match="^ShrinkageCovariance learns") as caught:
        reconciler.fit()
    assert caught.value.is_for_intervals is False


@pytest.mark.parametrize("covariance", ["shr", "struc"])
def test_the_advice_for_a_gaussian_with_no_residuals_works(covariance):
    with pytest.raises(ValueError, match="the base errors' variances"):
        GaussianReconciler(STRUC, covariance).fit()
    for fitted in (
        GaussianReconciler(STRUC, [2, 1, 1]).fit(),
        GaussianReconciler(STRUC, "shr").fit(RESIDUALS),
    ):
        lower, upper = fitted.predict_interval([3, 1, 2])
        assert (lower < upper).all()


@pytest.mark.parametrize("wrapper", [GaussianReconciler, BootstrapReconciler, CopulaReconciler])
def test_too_few_rows_to_hold_out_get_a_warning_with_their_number(wrapper):
    with pytest.warns(FallbackWarning) as caught:
        wrapper(STRUC).fit(RESIDUALS[:4])
    facts = [(record.message.kind, record.message.n_rows) for record in caught]
    assert facts == [("held_out_failed", 4)]


@pytest.mark.parametrize(
    "wrapper",
    [
        *(wrapper(rc.MinTReconciler(TOTAL, nonnegative=True)) for wrapper in WRAPPERS),
        CopulaReconciler(STRUC),
        QuantileReconciler(hierarchy=TOTAL),
    ],
    ids=repr,
)
def test_a_series_with_no_residuals_gets_one_warning_however_many_fits_meet_it(wrapper):
    with pytest.warns(FallbackWarning) as caught:
        wrapper.fit(RESIDUALS * [1, 1, np.nan])
    facts = [(record.message.kind, record.message.subject) for record in caught]
    assert facts == [("borrowed_variance", ["B"])]
