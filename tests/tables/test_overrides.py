"""Columns of overrides and limits. Unless a test says otherwise, T = A + B, by `ols`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close
from shop_tables import OLS, TWO_DAYS, WLS, forecasts, long, plain, shops, walks

import reconcile as rc
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler

KINDS = [pd.DataFrame, pl.from_pandas]


@pytest.mark.parametrize("kind", KINDS)
def test_the_planners_hand(kind):
    table = kind(
        TWO_DAYS.assign(pin=[None, 6, *[None] * 4], cap=[*[None] * 5, 5]).astype(
            {"pin": float, "cap": float}
        )
    )
    assert_close(plain(table, fixed="pin", upper="cap")["model"], [11.5, 6, 5.5, 10.5, 5.5, 5])
    assert_close(
        plain(table, rc.BottomUpReconciler(), fixed="pin", lower="cap")["model"],
        [11, 6, 5, 9, 4, 5],
    )
    fitted = shops(OLS, target=None, fixed="pin", models="model").fit(table)
    for series in ("A", "shop=A", {"shop": "A"}):
        why = fitted.explain(table, series, 1)
        assert dict(zip(why["cause"], why["change"], strict=True)) == pytest.approx(
            {"total": 1, "limits": 1}
        )
    with pytest.raises(ValueError, match=r"forecasts at 2 cannot .*'shop=B'"):
        plain(TWO_DAYS.assign(pin=[None] * 3 + [1, 1, 1]), fixed="pin")


@pytest.mark.filterwarnings("ignore:The past errors reach 1 step")
@pytest.mark.parametrize("wrapper", [GaussianReconciler, CopulaReconciler])
@pytest.mark.parametrize("inner", [WLS, rc.BottomUpReconciler()])
def test_intervals_keep_to_overrides_and_limits(wrapper, inner):
    wide = walks(60)
    past = long(wide, model=wide.to_numpy() + np.random.default_rng(2).normal(size=wide.shape))
    base = forecasts(T=2000, A=1000, B=1000).assign(pin=[None, 900, None], cap=[None, None, 990])
    table = shops(wrapper(inner), fixed="pin", upper="cap", coverage=0.9).fit(past)
    result = table.transform(base.astype({"pin": float, "cap": float}))
    assert_close(result["model"], [1890, 900, 990], 1e-3)
    assert_close(result.loc[1, ["model-lo-90", "model-hi-90"]].astype(float), [900, 900], 1e-6)
    assert result["model-hi-90"][2] <= 990 + 1e-6
    assert result["model"].between(result["model-lo-90"] - 1e-6, result["model-hi-90"] + 1e-6).all()
