"""What is particular to `LevelConditionalReconciler`."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem
from small_problems import TREE, run

import reconcile as rc


def test_level_conditional_options():
    def lcc(base, start=None, covariance="ols", **settings):
        return run(rc.LevelConditionalReconciler(TOTAL, covariance, **settings), base, start=start)

    assert_close(lcc([12, 4, 5]), [10.5, 4.75, 5.75])
    assert_close(lcc([12, 4, 5], include_bottom_up=False), [12, 5.5, 6.5])
    assert_close(lcc([12, 4, 5], start=[1, 1]), [10.5, 5, 5.5])
    assert_close(lcc([4, 9, 1], level=0, nonnegative=True), [4, 4, 0])
    assert_close(lcc([4, 9, 1], level=0, nonnegative="clip"), [6, 6, 0])
    assert_close(lcc([4, 9, 1], level=0, constraint="endogenous", nonnegative=True), [6.5, 6.5, 0])
    assert_close(lcc([12, 4, 4], covariance=[1, 0, 0], level=0), [12, 6, 6])


@pytest.mark.parametrize("name", ["wlsv", "shr", "bdshr"])
def test_level_conditional_across_series_and_time(name, pin_route):
    hierarchy, errors, base = random_problem("cross_temporal", 1)
    level = list(hierarchy.levels)[1]
    upper, bottom = hierarchy.levels[level], hierarchy.bottom
    sums = hierarchy.summing_matrix.toarray()[upper]
    weighted = sums @ oracle.covariance(name, errors, hierarchy)[np.ix_(bottom, bottom)]
    gaps = base[:, upper] - base[:, bottom] @ sums.T
    expected = base[:, bottom] + gaps @ np.linalg.solve(weighted @ sums.T, weighted)
    result = rc.LevelConditionalReconciler(hierarchy, name, level=level).fit(errors).transform(base)
    assert_close(result[:, bottom], expected)


@pytest.mark.parametrize("formula", ["r/s/i", "r/s * i"])
@pytest.mark.parametrize("kind", [rc.LevelConditionalReconciler, rc.MiddleOutReconciler])
def test_a_region_with_one_child_is_kept(kind, formula):
    keys = {"r": list("AAAABB"), "s": list("aabbcc"), "i": list("xyxyxy")}
    series = rc.CrossSectionalHierarchy.from_keys(keys, formula, drop_duplicates=True)
    base = pd.Series(series.aggregate(np.full(6, 10.0)), series.names)
    base["r=B/s=c"] = 30
    settings = {"covariance": "ols"} if kind is rc.LevelConditionalReconciler else {}
    result = kind(series, level="r", **settings).fit().transform(base)
    assert_close(result[["r=B/s=c", "total"]], [30, 70])


def test_a_level_fills_its_gaps_from_its_own_nodes():
    fitted = rc.LevelConditionalReconciler(TREE, "ols", level=1).fit()
    assert_close(fitted.transform([100, 10, 10, np.nan, 4, 5, 5]), [20, 10, 10, 6, 4, 5, 5])
    fitted = rc.LevelConditionalReconciler(TOTAL, "ols", level=0).fit()
    assert_close(fitted.transform([12, np.nan, np.nan], start=[4, 5]), [12, 5.5, 6.5])


def test_a_kept_level_does_not_give_way_to_a_child_without_variance():
    fitted = rc.LevelConditionalReconciler(TOTAL, [1, 1, 0], level=0, nonnegative=True).fit()
    np.testing.assert_allclose(fitted.transform([2, 1, 5]), [2, 0, 2], atol=1e-6)
