"""`MinTReconciler.partial_fit` equals a fit on all the rows."""

import gzip
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem
from sklearn.base import clone
from sklearn.covariance import LedoitWolf
from stored_samples import FOLDER, skip_unless_loadable

import reconcile as rc
from reconcile._steps import Columns, History
from reconcile.covariance import SHORT_NAMES, DiagonalCovariance, ShrinkageCovariance
from reconcile.exceptions import FallbackWarning, ReconcileWarning
from reconcile.reconcilers import fit_inner

COVARIANCES = {
    **{name: name for name in SHORT_NAMES if name != "wishart"},
    "centred wlsv": DiagonalCovariance(assume_centered=False),
    "forgetful wlsv": DiagonalCovariance(half_life=1),
    "centred, forgetful wls": DiagonalCovariance(pooled=False, assume_centered=False, half_life=3),
    "centred shr": ShrinkageCovariance(assume_centered=False),
    "forgetful shr": ShrinkageCovariance(half_life=1),
    "forgetful bdshr": ShrinkageCovariance(blocks="order", half_life=1),
    "outside": LedoitWolf(),
}


def with_gaps(errors):
    """Add a late starter, a node that stops, and a row with nothing."""
    errors = errors.copy()
    errors[:11, -1] = errors[-4:, 1] = errors[10] = np.nan
    return errors


def assert_equals_one_fit(reconciler, errors, base, cuts=(10, 11, 12, 25)):
    """Feed the rows in parts, by way of a pickle, and spoil each part once it is given."""
    with warnings.catch_warnings(action="ignore", category=ReconcileWarning):
        whole = clone(reconciler).fit(errors)
        updated = clone(reconciler)
        for part in np.split(errors.copy(), cuts):
            updated.partial_fit(part)
            part[:] = 99.0
            updated = pickle.loads(pickle.dumps(updated))
        expected = whole.covariance_estimator_.covariance_
        deviations = np.sqrt(np.diag(expected))
        scale = np.outer(deviations, deviations)
        assert_close(updated.covariance_estimator_.covariance_ / scale, expected / scale)
        assert_close(updated.transform(base), whole.transform(base), 1e-8)


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("kind", ["crossed", "temporal", "cross_temporal"])
def test_equals_one_fit(kind, name):
    hierarchy, errors, base = random_problem(kind, 0)
    reconciler = rc.MinTReconciler(hierarchy, COVARIANCES[name])
    assert_equals_one_fit(reconciler, with_gaps(errors), base)


@pytest.mark.parametrize(
    "name", ["wls", "shr", "forgetful wlsv", "forgetful shr", "forgetful bdshr"]
)
@pytest.mark.parametrize("along", ["temporal", "cross_sectional"])
def test_one_side_equals_one_fit(along, name):
    hierarchy, errors, base = random_problem("cross_temporal", 0)
    errors[:12, :: hierarchy.grid.width] = np.nan  # The coarsest order starts late.
    reconciler = rc.MinTReconciler(hierarchy, COVARIANCES[name], along=along)
    assert_equals_one_fit(reconciler, with_gaps(errors), base)


@pytest.mark.parametrize("name", ["ols", "wls", "shr", "forgetful wlsv", "forgetful shr"])
def test_the_guard_equals_that_of_one_fit(name):
    hierarchy, errors, base = random_problem("crossed", 0)
    base[0, -2] += 500
    reconciler = rc.MinTReconciler(hierarchy, COVARIANCES[name], robust=True, nonnegative=True)
    assert_equals_one_fit(reconciler, with_gaps(errors), base)


def test_wishart_and_cross_validation_equal_one_fit():
    _, errors, base = random_problem("tree", 0)
    for covariance in ("wishart", ShrinkageCovariance("cv")):
        reconciler = rc.MinTReconciler(rc.TemporalHierarchy(4), covariance)
        assert_equals_one_fit(reconciler, errors[:, :7], base[:, :7], cuts=[20])


def test_rows_are_read_back_from_the_blocks_of_each_order():
    hierarchy, errors, base = random_problem("cross_temporal", 0, 9)
    errors[0, 3] = np.nan
    assert_equals_one_fit(rc.MinTReconciler(hierarchy, "bdshr"), errors, base, cuts=[3, 4, 6])


@pytest.mark.parametrize("covariance", ["wls", "shr"])
def test_frames_and_actuals_after_a_fit(covariance):
    hierarchy, errors, base = random_problem("tree", 0)
    frame = pd.DataFrame(errors, columns=hierarchy.names)
    actuals = pd.DataFrame(
        hierarchy.aggregate(np.ones((30, hierarchy.n_bottom))), columns=frame.columns
    )
    fitted = rc.MinTReconciler(hierarchy, covariance).fit(frame[:10])
    assert fitted.partial_fit(frame.iloc[10:20, ::-1]) is fitted
    fitted.partial_fit((actuals - frame)[20:], actuals.iloc[20:, ::-1])
    assert_close(fitted.transform(base), clone(fitted).fit(errors).transform(base))
    assert list(fitted.feature_names_in_) == list(hierarchy.names)

    fitted.fit(errors[:10]).partial_fit(errors[10:15])
    assert_close(fitted.transform(base), clone(fitted).fit(errors[:15]).transform(base))


@pytest.mark.parametrize(
    "settings",
    [
        {"covariance": "wlsv"},
        {"covariance": "struc"},
        {"covariance": ShrinkageCovariance(half_life=2)},
        {"covariance": DiagonalCovariance(half_life=2), "robust": True},
    ],
)
def test_memory_stays_bounded(settings):
    hierarchy, errors, _ = random_problem("tree", 0, 600)
    fitted = rc.MinTReconciler(hierarchy, **settings).fit(errors[:50])
    size = len(pickle.dumps(fitted))
    for part in np.split(errors[50:], 11):
        fitted.partial_fit(part)
    assert len(pickle.dumps(fitted)) < 1.05 * size


def test_a_factor_is_not_stored_twice():
    hierarchy = rc.CrossSectionalHierarchy(np.ones((1, 2000)))
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(50, 2001)) + rng.normal(size=(50, 1))
    assert len(pickle.dumps(rc.MinTReconciler(hierarchy).fit(errors))) < 1.5 * errors.nbytes


@pytest.mark.parametrize("covariance", ["wls", "shr"])
@pytest.mark.parametrize("bad", [[[1, 2]], [[1, 2, np.inf]], [[1, 2, 1e200]], None])
def test_a_failed_call_changes_nothing(covariance, bad):
    errors = np.random.default_rng(0).normal(size=(9, 3))
    fitted = rc.MinTReconciler(TOTAL, covariance).fit(errors[:5])
    with pytest.raises(ValueError), np.errstate(all="ignore"):
        fitted.partial_fit(bad)
    fitted.partial_fit(errors[5:])
    assert_close(fitted.projection_matrix(), clone(fitted).fit(errors).projection_matrix())


def test_a_node_stops_borrowing_once_it_has_a_row():
    with pytest.warns(FallbackWarning, match="borrows"):
        fitted = rc.MinTReconciler(TOTAL, "wls").partial_fit([[2, 1, np.nan]])
    fitted.partial_fit([[2, 1, 3]])
    assert_close(fitted.covariance_estimator_.operator_.diagonal(), [4, 1, 9])


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("wls", {"covariance": "shr"}),
        ("ols", {"covariance": "wls"}),
        ("wls", {"robust": True}),
        ("wls", {"covariance__half_life": 5}),
        (ShrinkageCovariance(half_life=1), {"covariance__half_life": 5}),
        ("shr", {"hierarchy": rc.CrossSectionalHierarchy([[1, 2]])}),
    ],
)
def test_parameters_that_need_lost_rows_are_refused(before, after):
    errors = np.random.default_rng(0).normal(size=(30, 3))
    fitted = clone(rc.MinTReconciler(TOTAL, before)).fit(errors).set_params(**after)
    with pytest.raises(ValueError, match="Call fit on all the rows"):
        fitted.partial_fit(errors)


@pytest.mark.parametrize(("before", "after"), [("shr", "wls"), ("wls", "struc"), ("wls", "wls")])
def test_other_new_parameters_take_effect(before, after):
    errors = np.random.default_rng(0).normal(size=(30, 3))
    fitted = rc.MinTReconciler(TOTAL, before).fit(errors[:20])
    fitted.set_params(covariance=after, immutable="T").partial_fit(errors[20:])
    assert_close(fitted.transform([12, 4, 5]), clone(fitted).fit(errors).transform([12, 4, 5]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("covariance", ["wlsv", "shr"])
def test_a_pickle_of_an_earlier_release_says_what_to_do(covariance):
    pickled = gzip.decompress((FOLDER / "format_1.pickle.gz").read_bytes())
    skip_unless_loadable(pickled)
    stored = next(
        one
        for (one, *_), _ in pickle.loads(pickled)
        if type(one) is rc.MinTReconciler and str(one.covariance) == covariance
    )
    errors = np.random.default_rng(0).normal(size=(20, stored.n_features_in_))
    with pytest.raises(ValueError, match=r"release 1\.1 or earlier.*Call fit on all the rows"):
        stored.partial_fit(errors)
    stored.fit(errors[:10]).partial_fit(errors[10:])
    assert_close(stored.projection_matrix(), clone(stored).fit(errors).projection_matrix())


def test_a_subclass_learns_from_every_row():
    class Counting(rc.MinTReconciler):
        def learn(self, history):
            super().learn(history)
            self.total_ = history.y[:, 0].sum()

    fitted = Counting(TOTAL, "wls")
    for actual in ([[3, 1, 2]], [[9, 4, 5]]):
        fitted.partial_fit(np.zeros((1, 3)), actual)
    assert fitted.total_ == 12


def test_a_subclass_with_its_own_fit_needs_its_own_partial_fit():
    class Doubling(rc.MinTReconciler):
        def fit(self, X):
            return super().fit(2 * X)

    class Both(Doubling):
        def partial_fit(self, X):
            return super().partial_fit(2 * X)

    assert not hasattr(Doubling(TOTAL), "partial_fit")
    fitted = Both(TOTAL, "wls").partial_fit(np.ones((1, 3))).partial_fit(np.ones((1, 3)))
    assert_close(fitted.covariance_estimator_.operator_.diagonal(), [4, 4, 4])


@pytest.mark.slow
def test_a_diagonal_goes_on_from_a_dask_array():
    da = pytest.importorskip("dask.array")
    hierarchy, errors, base = random_problem("tree", 0)
    lazy = da.from_array(with_gaps(errors), chunks=(-1, 10))
    fitted = rc.MinTReconciler(hierarchy, COVARIANCES["centred, forgetful wls"])
    fitted.fit(lazy[:20]).partial_fit(lazy[20:])
    assert_close(fitted.transform(base), clone(fitted).fit(with_gaps(errors)).transform(base))
    with pytest.raises(ValueError, match="Dask"):
        rc.MinTReconciler(hierarchy).fit(lazy[:20]).partial_fit(errors[20:])


def test_a_fit_inside_a_wrapper_keeps_sums_but_no_rows():
    hierarchy, errors, base = random_problem("tree", 0)
    history = History(errors[:20])
    assert not fit_inner(rc.MinTReconciler(), history, Columns(hierarchy)).driver.can_update()
    inner = fit_inner(rc.MinTReconciler(covariance="wls"), history, Columns(hierarchy))
    assert inner.driver.can_update()
    inner.driver.update(History(errors[20:]))
    assert_close(inner.transform(base), clone(inner).fit(errors).transform(base))
