"""The interval wrappers give advice that works, and their errors and warnings carry facts."""

import numpy as np
import pytest
from oracle import TOTAL

import reconcile as rc
from reconcile.exceptions import FallbackWarning, UnreliableWarning
from reconcile.probabilistic import (
    BootstrapReconciler,
    ConformalReconciler,
    CopulaReconciler,
    GaussianReconciler,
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


@pytest.mark.parametrize(
    ("n_rows", "category", "kind"),
    [(4, FallbackWarning, "too_few_to_hold_out"), (8, UnreliableWarning, "rough_intervals")],
)
def test_a_warning_of_few_rows_has_their_number(n_rows, category, kind):
    with pytest.warns(category) as caught:
        GaussianReconciler(STRUC).fit(RESIDUALS[:n_rows])
    assert [(record.message.kind, record.message.n_rows) for record in caught] == [(kind, n_rows)]


def test_a_warning_of_negative_actuals_has_the_series():
    actual = TOTAL.aggregate(np.array([[5.0, -1.0], [4.0, 3.0]] * 20))
    with pytest.warns(UnreliableWarning) as caught:
        CopulaReconciler(STRUC).fit(actual + RESIDUALS, actual)
    assert caught[0].message.kind == "negative_actuals"
    assert caught[0].message.subject == ["B"]
