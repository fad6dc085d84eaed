"""`AutoReconciler.partial_fit` equals a fit on all the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close, random_problem
from sklearn.model_selection import PredefinedSplit
from small_problems import random_history

import reconcile as rc
from reconcile.covariance import DiagonalCovariance, ShrinkageCovariance
from reconcile.exceptions import InputError


@pytest.mark.parametrize("kind", ["crossed", "temporal"])
def test_batches_give_the_choice_and_the_forecasts_of_one_fit(kind):
    hierarchy, errors, base = random_problem(kind, 0, 40)
    errors[:12, hierarchy.bottom[0]] = np.nan
    errors[20] = np.nan
    whole = rc.AutoReconciler(hierarchy).fit(errors)
    auto = rc.AutoReconciler(hierarchy)
    for batch in np.split(errors, [15, 39]):
        batch = batch.copy()
        auto = pickle.loads(pickle.dumps(auto)).partial_fit(batch)
        batch[:] = 0  # The caller may reuse the array.
    assert auto.summary() == whole.summary()
    assert_close(auto.transform(base), whole.transform(base))


def test_forecasts_and_actuals_are_kept_for_candidates_that_need_them():
    hierarchy, base, actual = random_history()
    auto = rc.AutoReconciler(hierarchy, candidates=["wls", rc.TopDownReconciler()])
    expected = auto.fit(base, actual).cv_results_["mean_test_score"]
    auto.fit(base[:9], actual[:9]).partial_fit(base[9:], actual[9:])
    assert_close(auto.cv_results_["mean_test_score"], expected)


def test_later_frames_are_matched_by_label():
    hierarchy, errors, base = random_problem("tree", 0, 20)
    frame = pd.DataFrame(errors, columns=hierarchy.names)
    auto = rc.AutoReconciler(hierarchy).fit(frame[:10]).partial_fit(frame.iloc[10:, ::-1])
    base = pd.DataFrame(base, columns=hierarchy.names)
    assert_close(auto.transform(base), rc.AutoReconciler(hierarchy).fit(frame).transform(base))


def test_a_call_that_fails_changes_nothing():
    hierarchy, errors, base = random_problem("tree", 0, 20)
    auto = rc.AutoReconciler(hierarchy).fit(errors[:10])
    before = auto.transform(base)
    with pytest.raises(ValueError, match="columns"):
        auto.partial_fit(errors[10:, 1:])
    with pytest.raises(InputError, match="past errors"):
        auto.partial_fit()
    with pytest.raises(ValueError, match="n_splits"):
        auto.set_params(cv=50).partial_fit(errors[10:])
    assert_close(auto.transform(base), before)
    auto.set_params(cv=None).partial_fit(errors[10:])
    assert_close(auto.transform(base), rc.AutoReconciler(hierarchy).fit(errors).transform(base))


def forgetful_candidates(half_life):
    kinds = (DiagonalCovariance, ShrinkageCovariance)
    return [rc.MinTReconciler(covariance=kind(half_life=half_life)) for kind in kinds]


def test_candidates_that_all_forget_bound_the_memory():
    hierarchy, errors, base = random_problem("tree", 0, 300)
    auto = rc.AutoReconciler(hierarchy, candidates=forgetful_candidates(2), combine=False)
    expected = auto.fit(errors).transform(base)
    auto.fit(errors[:100]).partial_fit(errors[100:290]).partial_fit(errors[290:])
    assert_close(auto.transform(base), expected)
    assert errors[0].tobytes() not in pickle.dumps(auto)
    assert errors[-1].tobytes() in pickle.dumps(auto)
    with pytest.raises(InputError, match="Call fit on all the rows"):
        auto.set_params(candidates=forgetful_candidates(5)).partial_fit(errors[:1])


def test_a_splitter_sees_every_row_of_forgetful_candidates():
    hierarchy, errors, _ = random_problem("tree", 0, 100)
    splitter = PredefinedSplit(np.arange(100) // 50)
    auto = rc.AutoReconciler(hierarchy, candidates=forgetful_candidates(2), cv=splitter)
    assert "100 rows" in auto.fit(errors).summary()


def test_one_that_lacks_its_rows_asks_for_a_fit():
    hierarchy, errors, _ = random_problem("tree", 0, 20)
    mean = rc.AverageReconciler([rc.AutoReconciler(hierarchy)]).fit(errors)
    with pytest.raises(InputError, match="Call fit on all the rows"):
        mean.reconcilers_[0].partial_fit(errors)
