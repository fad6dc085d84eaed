"""What a covariance says of itself, and the facts that its warnings carry."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from sklearn.base import clone

import reconcile as rc
from reconcile.covariance import (
    SHORT_NAMES,
    CovarianceEstimator,
    FixedCovariance,
    LearntCovariance,
    make_covariance,
)
from reconcile.exceptions import FallbackWarning, UnreliableWarning
from reconcile.linalg import DiagonalMatrix

TOTAL = rc.CrossSectionalHierarchy([[1, 1]], names=["total", "a", "b"])


class Ones(CovarianceEstimator):
    needs_residuals = False
    has_units = False

    def estimate(self, residuals, hierarchy):
        return DiagonalMatrix(np.ones(hierarchy.n_nodes))


class Growing(Ones):
    grows_with_period = True


class Cyclic(Ones):
    needs_cycles = True


def reconciled_month(covariance):
    """Reconcile a February of 84 with its 28 days of 1 each, and return the month."""
    days = pd.DataFrame({"ds": pd.date_range("2023-02-01", periods=28), "grain": "day", "f": 1.0})
    month = days[:1].assign(grain="month", f=84.0)
    reconciler = rc.TableReconciler(
        rc.MinTReconciler(covariance=covariance), structure=None, grain="grain", target=None
    )
    return reconciler.fit_transform(pd.concat([month, days], ignore_index=True))["f"][0]


def test_which_covariances_need_cycles():
    names = {name for name in SHORT_NAMES if make_covariance(name).needs_cycles}
    assert names == {"acov", "sar1", "har1", "strar1", "ssam", "sshr", "wishart"}
    assert FixedCovariance([1, 1, 1]).needs_cycles


def test_a_calendar_follows_the_flags_of_a_users_covariance():
    assert_close(reconciled_month(Ones()), 84 - 56 / 29)
    assert_close(reconciled_month(Growing()), 56)
    with pytest.raises(ValueError, match="no meaning on a calendar"):
        reconciled_month(Cyclic())


@pytest.mark.parametrize(("name", "month"), [("csstr", 84 - 56 / 29), ("testr", 56)])
def test_names_without_residuals_on_a_calendar(name, month):
    assert_close(reconciled_month(name), month)


def test_a_learnt_matrix_is_shared_and_needs_no_residuals_again():
    matrix = DiagonalMatrix(np.array([4.0, 1.0, 1.0]))
    reconciler = clone(rc.MinTReconciler(TOTAL, LearntCovariance(matrix, has_units=True))).fit()
    assert reconciler.covariance_estimator_.operator_ is matrix
    assert_close(reconciler.transform([12, 4, 5]), [10, 4.5, 5.5])


def test_a_borrowed_variance_names_its_series():
    with pytest.warns(FallbackWarning) as caught:
        make_covariance("wls").fit([[2, 1, np.nan]], hierarchy=TOTAL)
    assert caught[0].message.kind == "borrowed_variance"
    assert caught[0].message.subject == ["b"]


def test_a_singular_sample_gives_its_size():
    with pytest.warns(UnreliableWarning) as caught:
        make_covariance("sam").fit([[2, 1, 3], [1, 0, 2]], hierarchy=TOTAL)
    warning = caught[0].message
    assert (warning.kind, warning.n_nodes, warning.n_rows) == ("singular_covariance", 3, 2)
