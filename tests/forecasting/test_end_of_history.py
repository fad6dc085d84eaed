"""The end of a history: blanks, a missed delivery, and series that stop."""

import numpy as np
import pandas as pd
import pytest

from reconcile import ReconciledForecaster
from reconcile.exceptions import AssumptionWarning, ReconcileWarning, UnreliableWarning


def sales(freq="MS", n_periods=48):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2020-01-01", periods=n_periods, freq=freq)
    index = pd.MultiIndex.from_product([["A", "B", "C"], dates], names=["shop", "ds"])
    return pd.DataFrame({"y": rng.normal(100, 3, len(index))}, index).reset_index()


def among_last(table, n_periods):
    return table["ds"].isin(table["ds"].unique()[-n_periods:])


def with_blank_end(n_periods):
    table = sales()
    return table.assign(y=table["y"].mask(among_last(table, n_periods) & (table["shop"] == "C")))


def forecaster(freq="MS", **options):
    return ReconciledForecaster(structure="shop", freq=freq, **options)


def levels(model):
    """Return the mean forecast of the total, A, B and C."""
    return model.predict(3)["forecast"].to_numpy().reshape(4, 3).mean(axis=1)


def test_a_series_that_has_been_blank_for_a_year_has_closed():
    with pytest.warns(AssumptionWarning, match="'shop=C'.* blank for a year"):
        model = forecaster().fit(with_blank_end(12))
    np.testing.assert_allclose(levels(model), [200, 100, 100, 0], rtol=0.05)
    unknown = forecaster(closed=False).fit(with_blank_end(12))
    np.testing.assert_allclose(levels(unknown), [300, 100, 100, 100], rtol=0.06)


def test_some_blank_months_are_unknown_with_a_warning():
    with pytest.warns(AssumptionWarning, match="'shop=C'.* only blanks from .* 2023-07-01"):
        model = forecaster().fit(with_blank_end(6))
    np.testing.assert_allclose(levels(model), [300, 100, 100, 100], rtol=0.05)
    named = forecaster(closed=["C"]).fit(with_blank_end(6))
    np.testing.assert_allclose(levels(named), [200, 100, 100, 0], rtol=0.05)
    assert "nulls" not in set(named.assumptions_["kind"])


def test_period_numbers_have_no_year_after_which_a_series_closes():
    table = with_blank_end(12)
    table["ds"] = table["ds"].rank(method="dense").astype(int)
    with pytest.warns(AssumptionWarning, match="only blanks"):
        model = forecaster(freq=1).fit(table)
    np.testing.assert_allclose(levels(model), [300, 100, 100, 100], rtol=0.06)


def test_a_year_of_nulls_among_later_rows_is_not_scored_as_zeros():
    table = with_blank_end(12)
    is_later = among_last(table, 12)
    model = forecaster().fit(table[~is_later])
    never_closed = forecaster(closed=False).fit(table[~is_later])
    assert model.score(table[is_later]) == never_closed.score(table[is_later])
    assert model.score(table[is_later]) != model.score(table[is_later].fillna(0.0))


def test_two_blank_months_are_only_recorded():
    assert "nulls" in set(forecaster().fit(with_blank_end(2)).assumptions_["kind"])


def test_a_silent_series_that_the_list_leaves_open_is_recorded():
    model = forecaster(closed=["A"]).fit(with_blank_end(6).fillna(0.0))
    assert "'shop=C'" in model.assumptions_.set_index("kind")["text"]["silent_but_open"]


def test_an_outage_that_is_longer_than_any_holiday_is_pointed_out():
    table = sales("D", 100)
    table = table[~table["ds"].isin(table["ds"].unique()[[10, 30, 31]])]
    with pytest.warns(AssumptionWarning, match="between 2020-04-05 and 2020-04-09"):
        forecaster("D").fit(table[~among_last(table, 4) | among_last(table, 1)])


def test_an_update_names_a_date_that_it_skips_but_not_a_weekend():
    table = sales("D", 100)
    table = table[table["ds"].dt.day_of_week < 5]
    model = forecaster("D").fit(table[table["ds"] <= "2020-04-03"])
    model.update(table[table["ds"] == "2020-04-06"])
    with pytest.warns(AssumptionWarning, match="between 2020-04-06 and 2020-04-08"):
        model.update(table[table["ds"] == "2020-04-08"])


def test_a_missed_night_is_pointed_out():
    table = sales("D", 100)
    model = forecaster("D").fit(table[~among_last(table, 2)])
    with pytest.warns(AssumptionWarning, match="between 2020-04-07 and 2020-04-09"):
        model.update(table[among_last(table, 1)])


@pytest.mark.parametrize("shut", [slice(4, None, 7), [30, 98]], ids=["weekly", "holidays"])
def test_days_on_which_all_shops_shut_get_no_warning(shut):
    table = sales("D", 100)
    is_shut = table["ds"].isin(table["ds"].unique()[shut])
    assert "void" not in set(forecaster("D").fit(table[~is_shut]).assumptions_["kind"])


def test_an_error_in_a_backtest_window_says_how_short_that_was():
    def needs_40_months(table, h, freq):
        if table["ds"].nunique() < 40:
            raise ValueError("Too short.")
        dates = pd.date_range(table["ds"].max(), periods=h + 1, freq=freq)[1:]
        return (
            table.groupby("unique_id")["y"]
            .mean()
            .reset_index()
            .merge(pd.DataFrame({"ds": dates}), how="cross")
        )

    model = ReconciledForecaster(needs_40_months, structure="shop", freq="MS", horizon=1)
    with pytest.raises(ValueError, match="backtest window, with 36 of the 48 periods"):
        model.fit(sales()).backtest(6, 2)


def test_nulls_that_erase_known_values_are_pointed_out():
    table = sales()
    overlap = table[among_last(table, 3)]
    with pytest.warns(UnreliableWarning, match="erase 1 known value.*shop=A.*2023-10-01"):
        forecaster().fit(table).update(overlap.assign(y=overlap["y"].iloc[1:]))


def test_unknown_last_values_put_a_series_and_its_sums_further_ahead():
    table = sales("D", 300)
    is_c = table["shop"] == "C"
    table.loc[is_c, "y"] = 2000 + np.random.default_rng(1).normal(0, 20, 300).cumsum()

    def widths(history, h):
        result = forecaster("D", coverage=0.8, horizon=14).fit(history).predict(h)
        return (result["forecast-hi-80"] - result["forecast-lo-80"]).to_numpy().reshape(4, h)[:, -1]

    is_late = among_last(table, 5)
    complete = widths(table, 1)
    late = widths(table.assign(y=table["y"].mask(is_late & is_c)), 1)
    six_steps_ahead = widths(table[~is_late], 6)
    assert six_steps_ahead[3] > 1.3 * complete[3]
    np.testing.assert_allclose(late[[0, 3]], six_steps_ahead[[0, 3]], rtol=0.1)
    np.testing.assert_allclose(late[[1, 2]], complete[[1, 2]], rtol=0.05)


@pytest.mark.parametrize("is_update", [False, True])
def test_a_stray_future_row_is_pointed_out_beside_a_series_that_sells_rarely(is_update):
    table = sales("D", 200)
    table = table[(table["shop"] != "C") | (table.index % 3 == 0)]
    stray = pd.DataFrame({"shop": ["A"], "ds": table["ds"].max() + pd.Timedelta(days=4), "y": 100})
    model = forecaster("D").fit(table[~among_last(table, 1)])
    with pytest.warns(AssumptionWarning) as caught:
        (model.update if is_update else model.fit)(pd.concat([table, stray]))
    assert "void" in [warning.message.kind for warning in caught]


def test_a_series_that_comes_back_under_another_name_is_pointed_out():
    table = sales()
    overlap = table[among_last(table, 3)].replace({"shop": {"C": "c"}})
    with pytest.warns(ReconcileWarning) as caught:
        forecaster().fit(table).update(overlap)
    assert "new series 'shop=c', and lack 'shop=C'" in str(caught[0].message)


def test_a_void_is_named_while_it_is_a_real_share_of_the_time_since():
    table = sales("D", 400)
    dates = table["ds"].unique()
    forecaster("D").fit(table[table["ds"] != dates[100]])
    with pytest.warns(AssumptionWarning) as caught:
        forecaster("D").fit(table[~table["ds"].isin(dates[100:130])])
    (warning,) = caught
    assert (warning.message.kind, warning.message.between) == ("void", (dates[99], dates[130]))


@pytest.mark.parametrize(("size", "is_warned"), [(1.0, True), (0.2, True), (0.02, False)])
def test_a_closed_series_is_warned_of_only_if_real_sales_are_at_stake(size, is_warned, recwarn):
    table = sales()
    is_c = table["shop"] == "C"
    table.loc[is_c, "y"] *= size * ~among_last(table, 6)[is_c]
    model = forecaster().fit(table)
    assert model.closed_ == ["shop=C"]
    assert "closed" in set(model.assumptions_["kind"])
    assert [warning.message.kind for warning in recwarn] == ["closed"] * is_warned
