"""A search or a score that would mislead gets a warning, and an ordinary one gets none."""

import numpy as np
import pandas as pd
import pytest
from shop_tables import WLS, cutoffs, shops, walks
from sklearn.model_selection import GridSearchCV, cross_val_score

import reconcile as rc
from reconcile.exceptions import AssumptionWarning, ReconcileWarning
from reconcile.tables import DateSplit

TABLE = cutoffs(walks(41), 4)
OVERLAPPING = pd.concat([TABLE, cutoffs(walks(41), 5).query("cutoff % 4 != 0")], ignore_index=True)


def test_a_helper_column_is_a_model_unless_the_models_are_named():
    table = TABLE.assign(helper=TABLE["y"] + 10)
    assert shops().fit(table).models_ == ["model", "helper"]
    assert shops(models="model").fit(table).models_ == ["model"]


def test_a_fold_that_cuts_through_a_date_names_the_series_that_it_lacks():
    fitted = shops().fit(TABLE)
    with pytest.warns(AssumptionWarning) as caught:
        fitted.score(TABLE[:-1])
    assert (caught[0].message.kind, caught[0].message.subject) == ("absent_unknown", ["shop=B"])


def test_sums_without_actuals_are_scored_against_the_sums_of_their_parts():
    fitted = shops().fit(TABLE)
    of_bottom = TABLE.assign(y=TABLE["y"].mask(TABLE["shop"].isna()))
    assert fitted.score(of_bottom) == pytest.approx(fitted.score(TABLE))


def test_auto_holds_out_all_the_rows_of_a_date_together():
    once = cutoffs(walks(13), 1)
    # The same errors from five origins are no more evidence than from one.
    repeated = pd.concat([once.assign(cutoff=once["cutoff"] - back) for back in range(5)])
    few, many = (shops(rc.AutoReconciler()).fit(table) for table in (once, repeated))
    few, many = (fitted.reconcilers_["model"].cv_results_ for fitted in (few, many))
    few, many = (
        pd.DataFrame(results).set_index("candidate")["mean_test_score"] for results in (few, many)
    )
    assert list(many.index) == list(few.index)
    np.testing.assert_allclose(many[["wlsv", "sam"]], few[["wlsv", "sam"]], atol=0.02)


def test_a_split_can_be_told_the_name_of_the_origins():
    table = OVERLAPPING.rename(columns={"cutoff": "made"})
    split = DateSplit(2, time="day", origin="made")
    scores = cross_val_score(shops(origin="made"), table, cv=split)
    expected = cross_val_score(shops(), OVERLAPPING, cv=DateSplit(2, time="day"))
    assert scores == pytest.approx(expected)


def test_a_table_in_place_of_a_count_is_not_printed():
    with pytest.raises(ValueError, match=r"n_windows must be .*; got a DataFrame\.$"):
        shops().backtest(TABLE, n_windows=TABLE)


@pytest.mark.parametrize("respell", [lambda keys: keys.map(str), lambda keys: keys.str.lower()])
def test_a_night_with_respelt_keys_is_pointed_out(respell):
    table = TABLE.drop(columns="cutoff")
    is_last = table["day"] == table["day"].max()
    fitted = shops().fit(table[~is_last])
    with pytest.warns(ReconcileWarning) as caught:
        fitted.partial_fit(table[is_last].assign(shop=respell(table["shop"])))
    assert "replaced_series" in [warning.message.kind for warning in caught]


def test_date_split_in_a_search_inside_is_told_where_to_go():
    with pytest.raises(TypeError, match="Put the search outside"):
        shops(GridSearchCV(WLS, {"covariance": ["ols", "wls"]}, cv=DateSplit(2))).fit(TABLE)


@pytest.mark.parametrize("is_dated", [False, True])
def test_a_step_keeps_its_weights_if_the_forecasts_begin_on_the_day_of_their_cutoff(is_dated):
    def second_step(table):
        is_last = table["cutoff"] == table["cutoff"].max()
        is_second = is_last & (table["day"] == table["day"][is_last].min() + 1)
        if is_dated:
            table = table.assign(
                **{c: pd.to_datetime(table[c], unit="D") for c in ("day", "cutoff")}
            )
        fitted = shops(rc.HorizonWiseReconciler(WLS)).fit(table[~is_last])
        return fitted.transform(table[is_second])["model"]

    on_the_day = TABLE.assign(cutoff=TABLE["cutoff"] + 1)
    np.testing.assert_allclose(second_step(on_the_day), second_step(TABLE))


def test_a_score_without_actuals_is_nan():
    assert np.isnan(shops().fit(TABLE).score(TABLE.assign(y=np.nan)))


@pytest.mark.parametrize("text", ["nan", "None", "<NA>"])
def test_null_keys_that_have_become_text_are_named(text):
    with pytest.warns(ReconcileWarning) as caught:
        shops().fit(TABLE).transform(TABLE.fillna({"shop": text}))
    assert f"shop={text}" in caught[0].message.subject
