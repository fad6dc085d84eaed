"""A real cluster of two worker processes gives the single-machine numbers."""

import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from oracle import assert_close, random_problem
from sklearn.model_selection import GridSearchCV

import reconcile as rc
from reconcile.covariance import ShrinkageCovariance
from reconcile.datasets import make_m5, make_retail
from reconcile.model_selection import backtest
from reconcile.probabilistic import GaussianReconciler

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]
DATA = make_m5(20, n_residuals=15, n_forecasts=4, intermittent=0.2)


@pytest.fixture(scope="module", autouse=True)
def client():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(processes=True, **settings) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize(
    "covariance", ["ols", "wlsv", "shr", ShrinkageCovariance(0.2, assume_centered=False)]
)
def test_fit_on_chunks_of_columns(covariance):
    residuals, base = DATA.residuals.copy(), DATA.base.copy()
    residuals[:5, 200], residuals[:, 300], base[0, 3] = np.nan, 0.0, np.nan
    local = rc.MinTReconciler(DATA.hierarchy, covariance).fit(residuals)
    spread = rc.MinTReconciler(DATA.hierarchy, covariance).fit(da.from_array(residuals, (8, 150)))
    assert_close(spread.transform(base), local.transform(base))
    if covariance != "ols":
        assert_close(spread.error_variance(), local.error_variance())


def test_the_residuals_stay_on_the_cluster_even_for_a_lazy_transform():
    hierarchy, errors, base = random_problem("cross_temporal", 0, 10, 0.5)
    fitted = rc.MinTReconciler(hierarchy, nonnegative=True).fit(
        da.from_array(errors, (-1, 60)).persist()
    )
    assert isinstance(fitted.covariance_estimator_.operator_.factor, da.Array)
    expected = rc.MinTReconciler(hierarchy, nonnegative=True).fit(errors).transform(base)
    # More blocks than threads: each waits for the cluster, and must leave it free to work.
    lazy = fitted.transform(da.from_array(np.tile(base, (2, 1)), (1, -1)))
    assert_close(lazy.compute(), np.tile(expected, (2, 1)))


@pytest.mark.filterwarnings("ignore:In row")
def test_transform_stays_lazy():
    fitted, caps = rc.MinTReconciler(DATA.hierarchy).fit(DATA.residuals), {"total": [1, 2, 3, 4]}
    failing = da.from_array(DATA.base, (1, 100)).map_blocks(
        lambda block: 1 / 0, meta=np.empty((0, 0))
    )
    assert isinstance(fitted.transform(failing), da.Array)
    lazy = fitted.transform(da.from_array(DATA.base, (3, -1)), bounds=(None, caps))
    assert_close(lazy.compute(), fitted.transform(DATA.base, bounds=(None, caps)))
    draws = DATA.base + DATA.residuals[:3, None]
    for given in (draws, draws[:, 0]):
        assert_close(
            fitted.transform_samples(da.from_array(given, 2)).compute(),
            fitted.transform_samples(given),
        )


def test_what_cannot_take_a_dask_array_says_so():
    for reconciler in (
        rc.MinTReconciler(DATA.hierarchy, "bdshr"),
        rc.AutoReconciler(DATA.hierarchy),
    ):
        with pytest.raises(TypeError, match=r"\.compute\(\)"):
            reconciler.fit(da.from_array(DATA.residuals))


@pytest.mark.filterwarnings("ignore:The past errors reach 1 step")
def test_groups_of_a_dask_dataframe():
    shops = [make_retail(n_history=10, n_forecasts=2, random_state=seed) for seed in range(3)]
    past, base = (
        pd.concat([one[name].assign(land=at) for at, one in enumerate(shops)]).sample(
            frac=1, random_state=0
        )
        for name in ("past_table", "base_table")
    )
    settings = {"structure": shops[0].structure, "time": "date", "target": "sales", "by": "land"}
    table = rc.TableReconciler(GaussianReconciler(rc.MinTReconciler()), **settings)
    expected = table.fit(past).transform(base)
    lazy = table.fit(dd.from_pandas(past, 4, sort=False)).transform(
        dd.from_pandas(base, 5, sort=False)
    )
    assert isinstance(lazy, dd.DataFrame)
    pd.testing.assert_frame_equal(lazy.compute(), expected, check_dtype=False)


def test_the_joblib_backend():
    def run():
        mint = rc.MinTReconciler(DATA.hierarchy)
        search = GridSearchCV(mint, {"covariance": ["ols", "shr"]}, cv=2, n_jobs=2).fit(
            DATA.residuals
        )
        auto = rc.AutoReconciler(DATA.hierarchy, n_jobs=2).fit(DATA.residuals)
        result = backtest({"shr": mint}, [(DATA.residuals, DATA.base, DATA.actual)] * 2, n_jobs=2)
        return [search.best_score_, auto.cv_score_, result.table()["avg_rel_mse"][0]]

    with joblib.parallel_config("sequential"):
        expected = run()
    with joblib.parallel_config("dask"):
        assert_close(run(), expected)
