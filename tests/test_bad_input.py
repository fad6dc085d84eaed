import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import TOTAL
from scipy import sparse
from sklearn.covariance import OAS
from sklearn.exceptions import NotFittedError

from reconcile import CrossSectionalHierarchy, MinTReconciler, TemporalHierarchy

KEYS = {"state": ["a"], "zone": ["b"]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((5, 4)), "4 columns but the hierarchy has 3 nodes"),
        (np.ones((3, 9)), r"pass \w+\.T"),
        (np.ones((2, 2, 3)), "2-D table"),
        (np.ones((0, 3)), "no rows"),
        ([[1, 2, np.inf]], "infinite value in row 0, column 2"),
        ([[1, 2, -np.inf], [np.nan] * 3], "infinite"),
        ([["1", "2", "3"]], "text"),
        ([[1, 2, 3], [1, 2]], "unequal length"),
        (pd.DataFrame({"T": [1], "A": [1]}), "missing: 'B'"),
        (pd.DataFrame({"T": [1], "A": [1], "b": [1]}), "missing: 'B'; unknown: 'b'"),
        (pd.DataFrame(np.ones((1, 3))), "by position, pass an array"),
        (pd.DataFrame(np.ones((1, 3)), columns=list("TAA")), "repeated labels: 'A'"),
        (pd.DataFrame({"T": [1], "A": [1], "B": ["x"]}), "text or dates in 'B'"),
        (pl.DataFrame({"T": [1], "A": [1], "B": ["x"]}), "text or dates in 'B'"),
    ],
)
def test_bad_tables(data, message):
    with pytest.raises(ValueError, match=message):
        MinTReconciler(TOTAL, "wls").fit(data)
    with pytest.raises(ValueError, match=message):
        MinTReconciler(TOTAL, "ols").fit().transform(data)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TemporalHierarchy(12, [5]), "Order 5 does not divide the period 12"),
        (lambda: TemporalHierarchy(0), "period must be a whole number"),
        (
            lambda: CrossSectionalHierarchy.from_parents({"a": "b", "b": "a"}),
            "cycle: 'a', 'b', 'a'",
        ),
        (lambda: CrossSectionalHierarchy.from_keys(KEYS, "state/zoen"), r"character 7.*'zone'\?"),
        (lambda: CrossSectionalHierarchy.from_keys(KEYS, "(state/zone"), "closing bracket"),
        (lambda: CrossSectionalHierarchy([[1, 1]], names=list("TAA")), "repeated: 'A'"),
        (lambda: CrossSectionalHierarchy([[1, np.nan]]), "NaN or infinite weights"),
        (lambda: CrossSectionalHierarchy.from_summing_matrix([[1, 1, 0], [1, 0, 1]]), r"pass S\.T"),
        (lambda: MinTReconciler().fit(), "needs a hierarchy"),
        (lambda: MinTReconciler(TOTAL).fit(), r"fit\(residuals\)"),
        (lambda: MinTReconciler(TOTAL, "shrr").fit(), r"Did you mean 'shr'\?"),
        (lambda: MinTReconciler(TOTAL, [1, -1, 1]).fit(), "negative.*'A'"),
        (lambda: MinTReconciler(TOTAL, 2 - np.eye(3)).fit(), "not positive semi-definite"),
        (lambda: MinTReconciler(TOTAL, "ols", along="temporal").fit(), "nothing to enforce"),
        (lambda: MinTReconciler(TOTAL).fit(np.ones((4, 3)), np.ones((5, 3))), "4 rows.*5"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_failed_fit_leaves_nothing_usable():
    reconciler = MinTReconciler(TOTAL, "ols").fit()
    with pytest.raises(ValueError, match="residuals"):
        reconciler.set_params(covariance="shr").fit()
    with pytest.raises(NotFittedError):
        reconciler.transform([12, 4, 5])


def test_dense_matrices_that_would_not_fit_are_refused():
    flat = CrossSectionalHierarchy(sparse.csr_array(np.ones((1, 10**6))))
    residuals = np.random.default_rng(0).normal(size=(3, flat.n_nodes))
    fitted = MinTReconciler(flat).fit(residuals)
    for ask in (
        fitted.projection_matrix,
        lambda: fitted.covariance_estimator_.covariance_,
        lambda: MinTReconciler(flat, OAS()).fit(residuals),
    ):
        with pytest.raises(MemoryError, match=r"would need [\d,]+\.\d GB"):
            ask()
