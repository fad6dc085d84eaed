"""The forecaster, the table and the command read totals and rates alike."""

import numpy as np
import pandas as pd
import pytest

import reconcile as rc
from reconcile._messages import held_back
from reconcile.cli._app import app
from reconcile.cli._notes import Flags, Notes
from reconcile.exceptions import InputError

STATES = ["NY", "TX", "VT", "WA"]
MONTHS = pd.date_range("2022-01-01", periods=24, freq="MS", name="ds")
KINDS = {"unmarked_totals", "summed_rate", "name_like_total"}


def forecaster(table, folder):
    rc.ReconciledForecaster(structure="state", freq="MS").fit(table)


def table_reconciler(table, folder):
    past = table[["state", "ds", "y"]].assign(f=table["y"])
    rc.TableReconciler(rc.MinTReconciler(covariance="ols"), structure="state").fit(past)


def command(table, folder):
    table.to_csv(folder / "sales.csv", index=False)
    arguments = ["forecast", str(folder / "sales.csv"), "--structure", "state", "--horizon", "1"]
    arguments += ["--target", "y", "-o", str(folder / "out.csv")]
    app(arguments, "reconcile", standalone_mode=False, obj=Notes([], Flags([])))


@pytest.fixture(params=[forecaster, table_reconciler, command])
def read(request, tmp_path):
    """Give a table to one front, and return the subject of each note on totals, by its kind."""

    def call(table):
        with held_back() as notes:
            request.param(table, tmp_path)
        return {note.kind: note.subject for note in notes if note.kind in KINDS}

    return call


def long(**measures):
    """Stack frames that have a column for each state."""
    columns = {name: wide.melt(ignore_index=False)["value"] for name, wide in measures.items()}
    first = next(iter(measures.values()))
    return pd.DataFrame({"state": first.columns.repeat(len(first)), **columns}).reset_index()


def counts(seed=0):
    values = np.random.default_rng(seed).poisson([900, 700, 200, 400], (len(MONTHS), 4))
    return pd.DataFrame(values.astype(float), MONTHS, STATES)


def with_total(wide, label):
    return pd.concat([wide, wide.sum(axis=1).to_frame().set_axis([label], axis=1)], axis=1)


def jobless_rates(label):
    workers = counts()
    jobless = workers * np.random.default_rng(1).uniform(0.04, 0.07, workers.shape)
    return long(y=with_total(jobless, label) / with_total(workers, label))


@pytest.mark.parametrize("label", ["Total", None])
def test_totals_that_add_up_raise_no_doubt(read, label):
    assert read(long(y=with_total(counts(), label))) == {}


@pytest.mark.parametrize("rounding", [1.0, 1.004])
@pytest.mark.parametrize("has_blank_total", [False, True])
def test_a_total_under_a_name_is_pointed_out(read, rounding, has_blank_total):
    sales = with_total(counts(), "United States")
    sales["United States"] *= rounding
    if has_blank_total:
        sales = with_total(sales, None)
    assert read(long(y=sales)) == {"unmarked_totals": ["state=United States"]}


def test_series_in_fixed_proportions_may_add_up_by_chance(read):
    sales = pd.DataFrame(np.outer(counts()["NY"], [1, 2, 3]), MONTHS, STATES[:3])
    assert read(long(y=with_total(sales, None))) == {}


def test_levels_that_share_a_column_are_pointed_out(read):
    sales = with_total(counts(), "Grand Total").eval("East = NY + VT").eval("West = TX + WA")
    assert read(long(y=sales)) == {"unmarked_totals": ["total"]}


@pytest.mark.parametrize("label", ["Total", "Grand Total", None])
def test_a_rate_is_refused(read, label):
    with pytest.raises(InputError) as caught:
        read(jobless_rates(label))
    assert caught.value.kind == "rate"
    assert "y" in caught.value.subject


@pytest.mark.parametrize("label", ["Total", None])
def test_a_rate_with_few_totals_is_summed_with_a_warning(read, label):
    rates = jobless_rates(label)
    assert list(read(rates[rates["ds"] < MONTHS[10]])) == ["summed_rate"]


def test_a_price_that_moves_with_its_mix_is_told_by_its_units(read):
    units = counts() * np.random.default_rng(2).uniform(0.2, 2, (len(MONTHS), 4))
    units, revenue = with_total(units, "Total"), with_total(units * [2, 3, 9, 5], "Total")
    with pytest.raises(InputError) as caught:
        read(long(y=revenue / units, units=units))
    assert caught.value.kind == "rate"


@pytest.mark.parametrize("nation", [("US", None), ("US", "US")])
def test_a_total_under_a_name_is_found_beside_deeper_series(nation):
    sales = long(y=with_total(counts(), "US")).rename(columns={"state": "city"})
    sales["state"] = sales["city"].map({"NY": "N", "VT": "N", "TX": "S", "WA": "S"})
    sales.loc[sales["city"] == "US", ["state", "city"]] = nation
    with pytest.warns(rc.exceptions.UnreliableWarning) as caught:
        rc.ReconciledForecaster(structure="state/city", freq="MS").fit(sales)
    assert [warning.message.subject for warning in caught] == [["state=US"]]


def test_a_total_under_a_name_is_found_in_its_own_group():
    plain = long(f=with_total(counts(1), None))
    doubled = long(f=with_total(with_total(counts(), "US"), None))
    table = pd.concat([plain.assign(item="a"), doubled.assign(item="b")])
    model = rc.TableReconciler(rc.BottomUpReconciler(), structure="state", by="item", target=None)
    with pytest.warns(rc.exceptions.UnreliableWarning) as caught:
        model.fit(table)
    assert [warning.message.subject for warning in caught] == [["state=US"]]
