"""The default forecaster on the kinds of history that real work brings."""

import pickle
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from shop_sales import GRAINS, forecaster, require_sums, sales
from two_shops import assumed, days, months, of_shop, recent_mean, two_shops

import reconcile as rc
from reconcile._engine import Group
from reconcile._messages import RecordedAssumption, held_back
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting import Smoother
from reconcile.forecasting.models import _smoother
from reconcile.forecasting.smoothing import SmoothingState
from reconcile.probabilistic import GaussianReconciler

pytestmark = pytest.mark.filterwarnings("ignore:Some forecasts of .* lie above their intervals")


def fit(table, freq, model=None, **settings):
    return rc.ReconciledForecaster(model, structure="shop", freq=freq, **settings).fit(table)


def opening_hours(dates, shut=0.0):
    return np.where((dates.hour >= 8) & (dates.hour < 18), 20.0, shut)


def width(result, shop, percent=80):
    lower, upper = (of_shop(result, shop, f"forecast-{end}-{percent}") for end in ("lo", "hi"))
    return upper - lower


@pytest.mark.parametrize("start", ["2018-01-07", "2020-01-05", "2021-01-03"])
def test_a_season_of_52_weeks(start):
    weeks = pd.date_range(start, periods=208, freq="W")
    table = two_shops(weeks, A=100 + 60 * np.sin(2 * np.pi * np.arange(208) / 52), B=50)
    result = of_shop(fit(table, "W").predict(52), "A")
    assert result[[13, 26, 39]] == pytest.approx([160, 100, 40], abs=2)


def test_many_years_of_weeks_follow_the_calendar():
    weeks = pd.date_range("2008-01-06", "2023-12-31", freq="W")
    table = two_shops(weeks, A=np.where(weeks.isocalendar()["week"] == 20, 200, 100), B=50)
    assert of_shop(fit(table, "W").predict(52), "A")[19] == pytest.approx(200, abs=5)


@pytest.mark.parametrize(("freq", "per_hour"), [("h", 1), ("30min", 2), ("15min", 4)])
def test_the_hours_of_a_day(freq, per_hour):
    dates = pd.date_range("2024-01-01", periods=14 * 24 * per_hour, freq=freq)
    table = two_shops(dates, A=opening_hours(dates), B=50)
    result = of_shop(fit(table, freq).predict(24 * per_hour), "A")
    assert result.sum() == pytest.approx(200 * per_hour, rel=0.02)
    assert not result[: 8 * per_hour].any()


@pytest.mark.parametrize("n_months", [12, 13, 24, 25])
def test_a_season_is_used_from_one_cycle_on(n_months):
    dates = months(n_months)
    table = two_shops(dates, A=np.where(dates.month == 1, 200, 100), B=50)
    result = fit(table, "MS").predict(12).query("shop == 'A'")
    is_january = result["ds"].dt.month == 1
    assert result["forecast"][is_january].item() > 1.6 * result["forecast"][~is_january].max()


@pytest.mark.parametrize("n_months", [3, 4, 11])
def test_under_one_cycle_is_recorded(n_months):
    fitted = fit(two_shops(months(n_months)), "MS", coverage=0.8)
    assert "season of 12" in assumed(fitted, "no_season")["text"]
    result = fitted.predict(3)
    assert of_shop(result, "A") == pytest.approx(100, abs=2)
    assert (width(result, "A") > 0).all()


@pytest.mark.parametrize("end", ["2024-03-30", "2024-04-02", "2024-10-26"])
@pytest.mark.parametrize("season", ["auto", 24])
def test_the_season_follows_local_time(end, season):
    dates = pd.date_range(end=f"{end} 23:00", periods=8 * 24, freq="h", tz="Europe/Berlin")
    table = two_shops(dates, noise=0.1, A=opening_hours(dates, 2.0), B=50)
    result = fit(table, "h", Smoother(season)).predict(72).query("shop == 'A'")
    expected = opening_hours(pd.DatetimeIndex(result["ds"]), 2.0)
    assert result["forecast"].to_numpy() == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("n_weeks", [2, 4])
@pytest.mark.filterwarnings("ignore:No series has a row between")
def test_nothing_is_sold_in_shut_hours(n_weeks):
    hours = pd.date_range("2024-01-01", periods=n_weeks * 168, freq="h")
    result = fit(two_shops(hours[hours.day_of_week < 5]), "h", coverage=0.8).predict(72)
    is_weekend = result["ds"].dt.day_of_week >= 5
    assert not result[is_weekend].iloc[:, 2:].any(axis=None)
    assert of_shop(result[~is_weekend], "A") == pytest.approx(100, abs=3)


@pytest.mark.parametrize(
    ("dates", "freq", "season", "length"),
    [
        (pd.bdate_range("2024-01-01", periods=30), "B", "auto", 5),
        (pd.date_range("2018-01-01", periods=16, freq="QS"), "QS", "auto", 4),
        (pd.date_range("2020-01-05", periods=78, freq="2W"), "2W", "auto", 26),
        (np.arange(5, 44), 1, 13, 13),
        (days(60), "D", 10, 10),
    ],
)
def test_other_seasons(dates, freq, season, length):
    pattern = np.where(np.arange(length) == 2, 200, 100)
    table = two_shops(dates, A=np.resize(pattern, len(dates)), B=50)
    result = fit(table, freq, Smoother(season)).predict(length)
    assert of_shop(result, "A") == pytest.approx(pattern, abs=5)
    assert np.ptp(of_shop(fit(table, freq, Smoother(None)).predict(length), "A", "base")) < 20


def test_a_sparse_series_outside_its_interval_is_named():
    rare = np.where(np.arange(200) % 23 == 0, 2000, 0)
    fitted = fit(two_shops(days(200), A=rare, B=50), "D", coverage=0.8, closed=False)
    with pytest.warns(UnreliableWarning, match="lie above") as caught:
        result = fitted.predict(14)
    assert "shop=A" in caught[0].message.subject
    assert "shop=B" not in caught[0].message.subject
    assert (of_shop(result, "A") > of_shop(result, "A", "forecast-hi-80")).any()


@pytest.mark.parametrize(
    ("steady", "category"), [(0.5, UnreliableWarning), (2, RecordedAssumption)]
)
def test_a_series_outside_its_interval_is_only_recorded_if_little_is_at_stake(steady, category):
    rare = np.where(np.arange(200) % 23 == 0, 5, 0)
    fitted = fit(two_shops(days(200), 0, A=rare, B=steady), "D", coverage=0.8, closed=False)
    with held_back() as notes:
        result = fitted.predict(14)
    share = of_shop(result, "A").sum() / (of_shop(result, "A") + of_shop(result, "B")).sum()
    assert (share > 0.1) == (category is UnreliableWarning)
    found = [(type(note), note.kind, note.subject) for note in notes]
    assert found == [(category, "outside_interval", ["shop=A"])]


@pytest.mark.parametrize("n_months", [48, 43])
def test_a_years_interval_comes_from_its_months(n_months):
    table = two_shops(months(n_months), noise=5)
    result = fit(table, "MS", grains=["quarter", "year"], coverage=0.8).predict(60 - n_months)
    this_year = result[result["ds"].dt.year == result["ds"].dt.year.min()]
    for shop in ("A", "B", None):
        of_months = width(this_year.query("grain == 'month'"), shop)
        of_year = width(this_year.query("grain == 'year'"), shop).item()
        assert 0.9 * np.sqrt(np.sum(of_months**2)) < of_year < of_months.sum()


def test_intervals_cover_and_widen_beyond_the_horizon():
    walks = 500 + np.random.default_rng(0).standard_normal((40, 220)).cumsum(axis=1)
    table = two_shops(np.arange(220), noise=0, **{f"s{i}": walk for i, walk in enumerate(walks)})
    result = fit(table.query("ds < 200"), 1, coverage=0.8, horizon=10).predict(20).merge(table)
    assert (
        0.68 < result["y"].between(result["forecast-lo-80"], result["forecast-hi-80"]).mean() < 0.9
    )
    widths = (result["forecast-hi-80"] - result["forecast-lo-80"]).groupby(result["ds"]).mean()
    assert widths.is_monotonic_increasing
    assert widths.iloc[-1] > 1.2 * widths.iloc[9]


@pytest.mark.parametrize("has_return", [False, True])
@pytest.mark.filterwarnings("ignore:.*would be usual")  # The figures are far off on purpose.
def test_limits_hold_exactly_and_intervals_follow(has_return):
    table = two_shops(days(100), noise=3, A=100, B=50, C=np.linspace(100, 10, 100))
    if has_return:
        table.loc[3, "y"] = -1
    future = pd.DataFrame(
        {
            "shop": [None, "A", "B", "C", "A", "B", None],
            "ds": days(128)[[127, 100, 100, 100, 101, 102, 103]],
            "pin": [20, 1, 2, 3, None, None, None],
            "least": [None, None, None, None, 300, None, None],
            "most": [None, None, None, None, None, 10, 120],
        }
    )
    fitted = fit(table, "D", coverage=0.8)
    result = fitted.predict(28, future, fixed="pin", lower="least", upper="most")
    total = of_shop(result, None)
    assert_close(sum(of_shop(result, shop) for shop in "ABC"), total)
    assert (total[0], total[27], total[3]) == pytest.approx((6, 20, 120), abs=1e-9)
    assert width(result, None)[[0, 27]].tolist() == [0, 0]
    assert of_shop(result, "A", "forecast-lo-80")[1] == 300
    assert of_shop(result, None, "forecast-lo-80")[1] >= 300
    assert of_shop(result, "B", "forecast-hi-80")[2] == 10
    assert result.query("shop == 'C'").iloc[:, 3:].min(axis=None) == 0


@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_one_return_does_not_let_other_series_go_negative():
    table = two_shops(days(100), A=np.linspace(200, 5, 100), B=np.linspace(200, 5, 100))
    table.loc[103, "y"] = -1
    result = fit(table, "D", coverage=0.8).predict(28)
    assert of_shop(result, "A").min() == of_shop(result, "A", "forecast-lo-80").min() == 0
    assert_close(of_shop(result, "A") + of_shop(result, "B"), of_shop(result, None))


def test_a_named_reconciler_is_exact_and_a_wrapper_gives_the_intervals():
    fitted = forecaster(None, reconciler=rc.MinTReconciler()).fit(sales())
    assert fitted._fitted.first.weights.outputs["forecast"].reconciler.nonnegative is True
    wrapped = forecaster(None, reconciler=GaussianReconciler(rc.MinTReconciler())).fit(sales())
    result = wrapped.predict(3).query("shop == 'A'")
    assert (result["forecast-hi-90"] % 1 > 0).all()  # Ours would be whole numbers.


@pytest.mark.filterwarnings("ignore:.*have stopped selling")
@pytest.mark.parametrize("grains", [None, GRAINS])
def test_predict_trains_nothing_and_does_not_depend_on_h(grains, monkeypatch):
    table = sales().query("shop != 'B' or ds < '2024-03-01'")
    fitted = forecaster(None, grains=grains, coverage=0.9).fit(table)
    monkeypatch.delattr(Group, "_learn")
    monkeypatch.delattr(SmoothingState, "update")
    fitted = pickle.loads(pickle.dumps(fitted))
    # With grains, no coarse period ends between these two horizons.
    short, long = (fitted.predict(h) for h in ((21, 24) if grains else (2, 60)))
    require_sums(long)
    keys = list(short.columns[:-4])
    pd.testing.assert_frame_equal(short[keys].merge(long), short)


@pytest.mark.filterwarnings("ignore:.*have stopped selling")
def test_a_month_that_has_begun_includes_a_closed_series():
    table = sales().query("shop != 'A' or ds < '2024-04-03'")
    result = forecaster(None, grains="month", closed=["A"], absent="zero").fit(table).predict(20)
    total = result[result["region"].isna()].groupby("grain")["forecast"].sum()
    so_far = table.query("ds >= '2024-04-01'")["y"].sum()
    assert total["month"] == pytest.approx(so_far + total["day"])


@pytest.mark.filterwarnings("ignore:.*no residuals")
def test_series_that_are_all_too_new_for_errors():
    table = two_shops(days(60), A=np.where(np.arange(60) < 30, 9, 0), B=50, C=20)
    table = table[(table["shop"] == "A") | (table["ds"] == table["ds"].max())]
    result = fit(table, "D", closed=["A"], coverage=0.8).predict(2)
    assert of_shop(result, None) == pytest.approx(70, abs=2)


@pytest.mark.parametrize("horizon", [None, 7])
@pytest.mark.parametrize("by_grain", [False, True])
def test_beside_other_models_with_no_extra(by_grain, horizon, monkeypatch):
    monkeypatch.setitem(sys.modules, "statsforecast.models", None)
    dates = days(140)
    table = two_shops(dates, A=np.where(dates.day_of_week > 4, 200, 100), B=50)
    models = [Smoother(), recent_mean(7)]
    if by_grain:
        models = {"day": Smoother(7), "week": recent_mean(4)}
    result = fit(table, "D", models, grains="week", horizon=horizon, coverage=0.8).predict(7)
    assert of_shop(result, "A") == pytest.approx([100] * 5 + [200] * 2 + [900], abs=4)
    assert (width(result, "A") > 0).all()


def test_a_horizon_has_other_models_backtested_in_fit():
    calls = []

    def last(table, h, freq):
        calls.append(h)
        return recent_mean(1)(table, h, freq)

    walks = 500 + np.random.default_rng(0).standard_normal((2, 300)).cumsum(axis=1)
    table = two_shops(np.arange(300), noise=0, A=walks[0], B=walks[1])
    fitted = fit(table, 1, last, horizon=12, coverage=0.8)
    assert set(calls) == {12}
    calls.clear()
    short, long = fitted.predict(3), fitted.predict(12)
    assert calls == [3, 12]
    assert_close(of_shop(short, "A"), of_shop(long, "A")[:3])
    assert width(long, "A")[-1] > 1.5 * width(long, "A")[0]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky", "dask"])
def test_blocks_give_one_result_on_any_backend(backend, monkeypatch):
    table = sales(60)
    expected = forecaster(None).fit(table).predict(7)
    monkeypatch.setattr(_smoother, "BLOCK_SIZE", 3)

    def run():
        with joblib.parallel_config(backend=backend, n_jobs=2):
            fitted = forecaster(None).fit(table.query("ds < '2024-04-10'"))
            return fitted.update(table.query("'2024-04-10' <= ds <= '2024-04-10'")).predict(7)

    if backend == "dask":
        distributed = pytest.importorskip("distributed")
        with distributed.Client(processes=False, dashboard_address=None) as client:
            with distributed.get_task_stream(client) as stream:
                result = run()
            assert any("_advance" in str(task["key"]) for task in stream.data)
    else:
        result = run()
    assert_close(result["forecast"], expected["forecast"])


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(_smoother, "BLOCK_SIZE", 3)
    monkeypatch.setattr("reconcile._messages._progress.PATIENT_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    forecaster(None).fit(sales(30))
    assert "Smoothing" in capsys.readouterr().err


@pytest.mark.parametrize("season", [0, -7, 7.5, "7", True, [7, 365]])
def test_a_bad_season(season):
    with pytest.raises(ValueError, match="season must be"):
        forecaster(Smoother(season)).fit(sales(30))


@pytest.mark.parametrize("settings", [{"horizon": 0}, {"horizon": "28"}, {"n_jobs": 0}])
def test_bad_settings(settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        forecaster(None, **settings).fit(sales(30))


@pytest.mark.parametrize("has_return", [False, True])
@pytest.mark.parametrize("grains", [None, "week"])
def test_negatives_are_clipped_without_a_bounded_solve(has_return, grains, monkeypatch):
    table = two_shops(days(98), A=np.linspace(200, 5, 98), B=np.linspace(5, 200, 98), C=1000)
    if has_return:
        table.loc[100, "y"] = -1
    monkeypatch.delattr("reconcile.reconcilers._limits.within_bounds")
    assert of_shop(fit(table, "D", grains=grains).predict(28), "A").min() == 0


@pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning")
def test_weekly_store_sales_beat_the_same_week_last_year(data_folder):
    table = pd.read_csv(data_folder / "walmart" / "series.csv.gz", parse_dates=["date"])
    weeks = np.sort(table["date"].unique())
    model = rc.ReconciledForecaster(structure="type/store * dept", freq="W-FRI", time="date")
    result = model.fit(table[table["date"] < weeks[91]]).predict(13)
    stores = result[result["store"].notna() & result["dept"].isna()]
    forecasts = stores.pivot(index="date", columns="store", values="forecast").to_numpy()
    actuals = table.pivot_table("y", "date", "store", "sum").to_numpy()
    errors = forecasts - actuals[91:104]
    assert np.sum(errors**2) < np.sum((actuals[39:52] - actuals[91:104]) ** 2)
