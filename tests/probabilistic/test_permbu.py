"""`reorder_draws` with a hierarchy."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL

import reconcile as rc
from reconcile.probabilistic import reorder_draws

CASE = json.loads((Path(__file__).parent / "reference" / "permbu.json").read_text())
TREE = rc.CrossSectionalHierarchy(CASE["aggregation"], names=list("TUVabcde"))


def test_it_matches_the_reference_from_bottom_draws_or_from_all():
    got = reorder_draws(CASE["bottom_draws"], CASE["residuals"], hierarchy=TREE)
    np.testing.assert_allclose(got, CASE["expected"], atol=1e-9)
    with_uppers = np.hstack([np.full((8, 3), np.nan), CASE["bottom_draws"]])
    rows = np.stack([with_uppers, with_uppers[::-1]], axis=1)
    got = reorder_draws(rows, CASE["residuals"], hierarchy=TREE)
    np.testing.assert_allclose(got.swapaxes(0, 1), [CASE["expected"]] * 2, atol=1e-9)


def test_frames_are_matched_by_label():
    residuals = pd.DataFrame(CASE["residuals"], columns=TREE.names).iloc[:, ::-1]
    bottom = pd.DataFrame(CASE["bottom_draws"], columns=list("abcde")).iloc[:, ::-1]
    got = reorder_draws(bottom, residuals, hierarchy=TREE)
    np.testing.assert_allclose(got, CASE["expected"], atol=1e-9)
    got = reorder_draws(bottom.assign(V=0, U=0, T=0), residuals, hierarchy=TREE)
    np.testing.assert_allclose(got[:, ::-1], CASE["expected"], atol=1e-9)


@pytest.mark.parametrize("n_draws", [150, 2050])
def test_sums_get_the_spread_of_the_residuals_from_any_number_of_sorted_draws(n_draws):
    rng = np.random.default_rng(0)
    errors = rng.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 200)
    draws = np.sort(rng.normal(size=(n_draws, 2)), axis=0)
    before = draws.copy()
    got = reorder_draws(draws, TOTAL.aggregate(errors), hierarchy=TOTAL)
    np.testing.assert_array_equal(draws, before)
    np.testing.assert_array_equal(np.sort(got[:, 1:], axis=0), draws)
    assert np.corrcoef(got[:, 1:].T)[0, 1] == pytest.approx(np.corrcoef(errors.T)[0, 1], abs=0.07)


def test_ties_are_broken_at_random():
    draws = np.random.default_rng(0).normal(size=(2000, 2))
    got = reorder_draws(draws, np.zeros((50, 3)), hierarchy=TOTAL)
    assert abs(np.corrcoef(got[:, 1:].T)[0, 1]) < 0.08


def test_what_it_cannot_take_is_refused():
    months = rc.TemporalHierarchy(12)
    with pytest.raises(ValueError, match="PERMBU needs a tree"):
        reorder_draws(np.ones((5, 12)), np.ones((5, 28)), hierarchy=months)
    with pytest.raises(ValueError, match="draws of 'B' have NaN"):
        reorder_draws([[1, np.nan], [2, 3]], np.eye(3), hierarchy=TOTAL)
    with pytest.raises(ValueError, match="at least two rows"):
        reorder_draws([[1, 2], [2, 3]], [[1, 2, 3]], hierarchy=TOTAL)
