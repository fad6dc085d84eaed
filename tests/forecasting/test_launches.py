"""A series that has just begun keeps its level, and so do its neighbours."""

import numpy as np
import pandas as pd
import pytest

from reconcile import BottomUpReconciler, ReconciledForecaster
from reconcile.exceptions import AssumptionWarning, UnreliableWarning

# A series of a few days has no past errors yet.
pytestmark = pytest.mark.filterwarnings("ignore:There are no residuals")

REGION_OF = {"A": "North", "B": "North", "new": "North", "C": "South", "D": "South"}


def sales(age, freq="D", n_periods=120, level=100.0, has_zero_rows=False):
    """Four shops that sell 100, and one that has sold `level` for the last `age` periods."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("2016-01-01", periods=n_periods, freq=freq)
    tables = []
    for shop, region in REGION_OF.items():
        values = rng.normal(100, 3, n_periods)
        if shop == "new":
            values *= level / 100
            values[:-age] = 0.0
        tables.append(pd.DataFrame({"region": region, "shop": shop, "ds": dates, "y": values}))
    table = pd.concat(tables, ignore_index=True)
    return table if has_zero_rows else table[table["y"] > 0]


@pytest.mark.parametrize("has_zero_rows", [False, True])
@pytest.mark.parametrize(("freq", "age"), [("D", 1), ("D", 4), ("MS", 2), ("MS", 10), ("D", 25)])
def test_every_shop_keeps_its_level(freq, age, has_zero_rows):
    table = sales(age, freq, has_zero_rows=has_zero_rows)
    ahead = ReconciledForecaster(structure="region/shop", freq=freq).fit(table).predict(6)
    np.testing.assert_allclose(ahead.dropna()["forecast"], 100, rtol=0.1)
    np.testing.assert_allclose(ahead[ahead["region"].isna()]["forecast"], 500, rtol=0.03)


def test_only_the_sums_above_a_launch_are_added_up_and_that_is_recorded():
    model = ReconciledForecaster(structure="region/shop", freq="D").fit(sales(3))
    ahead = model.predict(1)
    of_parts = ahead.dropna().groupby("region")["base"].sum()
    own = ahead[ahead["shop"].isna()].set_index("region")["base"]
    assert own["North"] == pytest.approx(of_parts["North"], rel=1e-12)
    assert own["South"] != pytest.approx(of_parts["South"], rel=1e-6)
    subjects = model.assumptions_.set_index("kind")["subject"]
    assert "shop=new" in str(subjects["launch"])


@pytest.mark.parametrize(("age", "level"), [(3, 2.0), (40, 100.0)])
def test_a_small_or_an_old_launch_changes_nothing(age, level):
    model = ReconciledForecaster(structure="region/shop", freq="D").fit(sales(age, level=level))
    assert "launch" not in set(model.assumptions_["kind"])


def test_another_model_keeps_its_own_forecasts_with_a_warning():
    models = pytest.importorskip("statsforecast.models")
    model = ReconciledForecaster(models.HistoricAverage(), structure="region/shop", freq="D")
    table = sales(8)
    with pytest.warns(UnreliableWarning, match="began to sell lately") as caught:
        model.fit(table)
    assert [warning.message.kind for warning in caught] == ["unseen_launch"]
    total = model.predict(1)["base"].iloc[0]
    assert total == pytest.approx(table["y"].sum() / 120)

    ahead = model.set_params(reconciler=BottomUpReconciler()).fit(table).predict(1)
    assert ahead["forecast"].iloc[0] == pytest.approx(500, rel=0.02)


@pytest.mark.parametrize("has_zero_rows", [False, True])
def test_the_periods_before_a_launch_do_not_count_as_errors(has_zero_rows):
    table = sales(6, "MS", has_zero_rows=has_zero_rows)
    model = ReconciledForecaster(structure="region/shop", freq="MS", coverage=0.8).fit(table)
    ahead = model.predict(12).query("shop == 'new'")
    assert ahead["forecast-lo-80"].between(75, 100).all()
    assert ahead["forecast-hi-80"].between(100, 125).all()


def test_a_new_series_does_not_turn_a_pause_of_all_into_closures():
    table = sales(9, "MS")
    table.loc[table["ds"].isin(table["ds"].unique()[-3:]), "y"] = 0.0
    with pytest.warns(AssumptionWarning, match="Every series has stopped"):
        model = ReconciledForecaster(structure="region/shop", freq="MS").fit(table)
    assert not model.closed_


@pytest.mark.parametrize("age", [1, 2, 3])
def test_a_launch_that_its_sums_do_not_show_keeps_its_level(age):
    table = sales(age, "MS", n_periods=48, level=8.0)
    is_new = table["shop"] == "new"
    noise = np.random.default_rng(1).normal(0, 5, len(table))
    table = table.assign(y=table["y"].where(is_new, table["y"] + noise))
    model = ReconciledForecaster(structure="region/shop", freq="MS").fit(table)
    assert "launch" not in set(model.assumptions_["kind"])
    new = model.predict(3).query("shop == 'new'")
    np.testing.assert_allclose(new["forecast"], new["base"], rtol=0.1)


@pytest.mark.parametrize("level", [60, 150])
def test_a_model_of_years_does_not_undo_ten_months_at_a_new_level(level):
    table = sales(70, "MS", n_periods=70)
    table["y"] *= np.where(table["ds"] < "2021", 1, level / 100)
    model = ReconciledForecaster(structure="region/shop", freq="MS", grains=["YS"]).fit(table)
    ahead = model.predict(14).dropna(subset="shop")
    months = ahead[ahead["grain"] == ahead["grain"].iloc[0]]
    np.testing.assert_allclose(months["forecast"], level, rtol=0.15)
