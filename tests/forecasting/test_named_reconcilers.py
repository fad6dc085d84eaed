"""A forecaster uses the reconciler that it was given: all of it, and as it now is."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close

from reconcile import MinTReconciler, ReconciledForecaster

pytestmark = pytest.mark.filterwarnings("ignore:.*would be usual")


def sales(n_shops):
    index = pd.MultiIndex.from_product([range(n_shops), range(30)], names=["shop", "ds"])
    values = np.random.default_rng(0).normal(92, 3, len(index))
    return pd.DataFrame({"y": values}, index).reset_index()


def capped(at_fifty=None):
    return 0, {f"shop={shop}": 50 if shop == at_fifty else 1000 for shop in range(40)}


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("shop", [0, 20, 39])
def test_one_new_cap_among_many_bounds_takes_effect_after_fit(shop, in_place):
    reconciler = MinTReconciler(covariance="wls", bounds=capped())
    model = ReconciledForecaster(reconciler=reconciler, structure="shop", freq=1, nonnegative=False)
    model.fit(sales(40))
    bounds = capped(shop)
    if in_place:
        model.set_params(reconciler__bounds=bounds)
    else:
        model.set_params(reconciler=MinTReconciler(covariance="wls", bounds=bounds))
    assert model.predict(1).set_index("shop")["forecast"][shop] == pytest.approx(50)


@pytest.mark.parametrize(
    ("nonnegative", "expected"),
    [("clip", [7, 7, 0]), (True, [6.5, 6.5, 0]), (False, [6.5, 6.5, 0])],
)
def test_a_named_way_to_stay_nonnegative_is_kept(nonnegative, expected):
    def constant(table, h, freq):
        ends = table.groupby("unique_id")["ds"].max().reset_index()
        ends["model"] = ends["unique_id"].map({"total": 4.0, "shop=0": 9.0, "shop=1": 1.0})
        return pd.concat(ends.assign(ds=ends["ds"] + step) for step in range(1, h + 1))

    reconciler = MinTReconciler(covariance="ols", nonnegative=nonnegative)
    model = ReconciledForecaster(constant, reconciler, structure="shop", freq=1).fit(sales(2))
    assert_close(model.predict(1)["forecast"], expected)
