"""Base intervals that go into a long table, and reconciled ones that come out."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from shop_tables import (
    DATA,
    EXPECTED,
    ONE_DAY,
    WLS,
    cutoffs,
    forecasts,
    history,
    long,
    plain,
    retail,
    shops,
    walks,
)
from sklearn.model_selection import GridSearchCV

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler


@pytest.mark.filterwarnings("ignore:The past errors reach 1 step")
def test_intervals_searches_and_horizons():
    arrays = GaussianReconciler(rc.MinTReconciler(DATA.hierarchy)).fit(DATA.residuals)
    table = retail(GaussianReconciler(rc.MinTReconciler()), coverage=[0.8, 0.95]).fit(
        DATA.past_table
    )
    result = table.transform(DATA.base_table)
    assert list(result)[-4:] == [
        "forecast-lo-80",
        "forecast-hi-80",
        "forecast-lo-95",
        "forecast-hi-95",
    ]
    assert_close(
        result["forecast-hi-95"], arrays.predict_interval(DATA.base, 0.95)[1].to_numpy().ravel()
    )
    search = GridSearchCV(rc.MinTReconciler(), {"covariance": ["shr"]}, cv=2)
    assert_close(
        retail(search).fit(DATA.past_table).transform(DATA.base_table)["forecast"], EXPECTED
    )

    first = history(T=[1, 2], A=[1, 1], B=[1, 1]).assign(cutoff=-2)
    fitted = shops(rc.HorizonWiseReconciler(WLS)).fit(
        pd.concat([first, first.assign(cutoff=-3, day=first["day"] - 1)])
    )
    base = pd.concat([forecasts(T=12, A=4, B=5).assign(day=day) for day in (2, 1)])
    assert_close(fitted.transform(base)["model"], [10, 4.5, 5.5, 11, 5, 6])


@pytest.mark.parametrize(
    ("model", "ends", "named"),
    [("N-median", ("N-lo-80", "N-hi-80"), False), ("yhat", ("low", "high"), True)],
)
def test_base_intervals_become_std(model, ends, named):
    half = 1.2815515655446004 * np.array([2, 1, 1])
    table = ONE_DAY.rename(columns={"model": model}).assign(
        **{ends[0]: [12, 4, 5] - half, ends[1]: half + np.array([12, 4, 5])}
    )
    wrapper = GaussianReconciler(rc.MinTReconciler(covariance="ols", rescale=True), [1, 1, 1])
    result = plain(table, wrapper, coverage=0.8, intervals={model: (*ends, 0.8)} if named else None)
    assert_close(result[model], [10, 4.5, 5.5])
    assert_close(result[ends[1]] - result[model], half[1] * np.sqrt([4 / 3, 5 / 6, 5 / 6]))


@pytest.mark.parametrize("wrapper", [GaussianReconciler, CopulaReconciler])
def test_later_steps_widen_or_warn(wrapper):
    wide = walks(800)
    past, size = long(wide, model=wide.shift()), np.sqrt(np.arange(1, 13)[:, None] * [2, 1, 1])
    base = long(wide[:12], model=np.tile(wide.iloc[-1], (12, 1)))
    table = shops(wrapper(WLS)).fit(past)
    with pytest.warns(ReconcileWarning, match="later steps are too narrow") as caught:
        table.transform(base)
    assert len(caught) == 1
    given = base.assign(
        **{
            f"model-{end}-90": base["model"] + sign * 1.645 * size.ravel()
            for end, sign in (("lo", -1), ("hi", 1))
        }
    )
    backtest = cutoffs(walks(6000), 12, 0)
    for result in (table.transform(given), table.fit(backtest).transform(base)):
        np.testing.assert_allclose(
            (result["model-hi-90"] - result["model-lo-90"]) / 3.29, size.ravel(), rtol=0.15
        )


def test_the_step_is_the_time_since_the_cutoff():
    past = cutoffs(walks(), 4)
    table = shops(GaussianReconciler(rc.HorizonWiseReconciler(WLS))).fit(past)
    assert_close(
        table.transform(past[6:12])["model-hi-90"], table.transform(past[:12])["model-hi-90"][6:]
    )


def test_coverage_gives_columns():
    past = history(T=[1, -1] * 9, A=[1, -2] * 9, B=[2, -1] * 9)
    pipeline = rc.ReconcilerPipeline(
        [("bias", rc.BiasCorrector()), ("ends", GaussianReconciler(WLS))]
    )
    result = shops(pipeline, coverage=0.95).fit(past).transform(ONE_DAY)
    assert_close((result["model-lo-95"] + result["model-hi-95"]) / 2, result["model"])


def test_intervals_without_past_errors_are_not_pointed_to_struc():
    table = pd.DataFrame({"shop": [None, "A", "B"], "ds": 1, "f": [12, 4, 5]})
    wrapper = rc.probabilistic.GaussianReconciler(rc.MinTReconciler(covariance="struc"))
    with pytest.raises(ValueError, match="or do without intervals") as caught:
        rc.TableReconciler(wrapper, structure="shop", target=None).fit(table)
    assert "struc" not in str(caught.value)
