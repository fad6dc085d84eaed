"""Backtests of reconcilers on arrays, and the ranks that they give."""

import numpy as np
import oracle
import pytest
from oracle import TOTAL, assert_close
from scipy import stats
from small_problems import one_sum_history, random_history

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.metrics import avg_rel_mse
from reconcile.model_selection import backtest, rolling_origins


def test_backtest_scores_ranks_and_failures():
    hierarchy, base, actual = random_history()
    methods = {name: rc.MinTReconciler(hierarchy, name) for name in ("ols", "shr", "wishart")}
    with pytest.warns(ReconcileWarning, match="'wishart' failed"):
        result = backtest(methods, rolling_origins(base, actual, initial=40, horizon=10), n_jobs=2)
    expected = np.vstack(
        [
            base[cut : cut + 10] @ oracle.mint_matrix("shr", (actual - base)[:cut], hierarchy).T
            for cut in (40, 50)
        ]
    )
    assert_close(result.forecasts["shr"], expected)
    assert_close(
        result.table()["avg_rel_mse"][1:], [avg_rel_mse(actual[40:], expected, base[40:]), np.nan]
    )
    assert len(result.table(["level", "horizon"])) == 3 * len(hierarchy.levels) * 10
    assert result.failures["origin"].tolist() == [0, 1]

    losses = [
        np.mean((table - actual[40:]) ** 2, axis=0)
        for table in (base[40:], result.forecasts["ols"], expected)
    ]
    assert_close(result.friedman(), stats.friedmanchisquare(*losses))
    ranks = result.nemenyi().set_index("method").loc[["base", "ols", "shr"]]
    assert_close(ranks["mean_rank"], stats.rankdata(losses, axis=0).mean(axis=1))
    # 2.343 is the tabulated Nemenyi value for three methods at 5%.
    assert_close(
        ranks["upper"] - ranks["lower"], [2.343 * np.sqrt(2 / hierarchy.n_nodes)] * 3, 1e-3
    )


def test_friedman_corrects_for_ties():
    from reconcile.model_selection._backtest_result import friedman

    losses = np.random.default_rng(0).integers(3, size=(20, 4))
    assert_close(friedman(stats.rankdata(losses, axis=1)), stats.friedmanchisquare(*losses.T))


def test_no_origin_sees_later_rows():
    rows = np.arange(7)[:, None]
    cuts = [
        [part.ravel().tolist() for part in origin[1::2]]
        for origin in rolling_origins(rows, rows, initial=3, horizon=2, window=4)
    ]
    assert cuts == [[[0, 1, 2], [3, 4]], [[1, 2, 3, 4], [5, 6]]]


def test_one_wild_method_leaves_the_other_ranks_alone():
    class Wild(rc.BottomUpReconciler):
        def reconcile(self, batch):
            return 1e9 * super().reconcile(batch)

    origins = [(*one_sum_history(50), *one_sum_history(300, 1))]
    methods = {
        "ols": rc.MinTReconciler(TOTAL, "ols"),
        "top-down": rc.TopDownReconciler(TOTAL, [0.5, 0.5]),
    }
    few, more = (
        backtest(own, origins).nemenyi() for own in (methods, methods | {"wild": Wild(TOTAL)})
    )
    assert more["mean_rank"].tolist() == [*few["mean_rank"], 4]
