"""A history whose totals lie among their parts is a rate, and is not summed."""

import numpy as np
import pandas as pd
import pytest

import reconcile as rc
from reconcile.exceptions import AssumptionWarning


def states(total_key="Total"):
    rng = np.random.default_rng(0)
    dates = pd.DataFrame({"ds": pd.date_range("2022-01-01", periods=24, freq="MS")})
    table = pd.DataFrame({"state": list("ABCDE")}).merge(dates, how="cross")
    table["workers"] = rng.uniform(900, 1100, len(table))
    table["jobless"] = table["workers"] * rng.uniform(0.04, 0.07, len(table))
    nation = table.groupby("ds", as_index=False)[["workers", "jobless"]].sum()
    table = pd.concat([table, nation.assign(state=total_key)], ignore_index=True)
    return table.assign(rate=table["jobless"] / table["workers"])


def forecaster(**settings):
    return rc.ReconciledForecaster(structure="state", freq="MS", **settings)


@pytest.mark.parametrize("total_key", ["Total", None])
@pytest.mark.parametrize("target", ["rate", ["workers", "rate"]])
def test_a_rate_is_refused(total_key, target):
    with pytest.raises(ValueError, match="'rate' lie among their parts.*ratios="):
        forecaster(target=target).fit(states(total_key))


def test_a_few_such_totals_only_warn():
    table = states().query("state != 'Total' or ds >= '2023-02'")
    with pytest.warns(AssumptionWarning) as caught:
        forecaster(target="rate").fit(table)
    assert "summed_rate" in [warning.message.kind for warning in caught]


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_brand_named_total_of_middling_size_is_no_rate(noise):
    table = states()[["state", "ds"]].copy()
    sizes = np.repeat([1, 2, 5, 8, 9, 4], 24) * np.tile(2 + np.sin(np.arange(24)), 6)
    table["y"] = sizes * np.random.default_rng(1).lognormal(0, noise, len(table))
    with pytest.warns(AssumptionWarning, match="count as series"):
        assert forecaster().fit(table).hierarchy_.n_bottom == 6


def test_as_a_ratio_the_nations_rate_lies_among_those_of_its_states():
    model = forecaster(target=["jobless", "workers"], ratios={"rate": ("jobless", "workers")})
    with pytest.warns(AssumptionWarning, match="^Skipped the totals"):
        model.fit(states())
    nation, *parts = model.predict(1).query("measure == 'rate'")["forecast"]
    assert min(parts) < nation < max(parts)


def test_a_rate_with_more_parts_than_dates_is_refused_but_a_brand_is_not():
    rng = np.random.default_rng(0)
    dates = pd.date_range("2022-01-01", periods=17, freq="MS")
    rates = pd.DataFrame(rng.uniform(4, 8, (17, 48)), dates.rename("ds")).add_prefix("state ")

    def with_total(total):
        table = rates.assign(Total=total).reset_index()
        return table.melt("ds", var_name="state", value_name="y")

    with pytest.raises(ValueError, match="'y' lie among their parts.*ratios="):
        forecaster().fit(with_total(np.average(rates, axis=1, weights=rng.uniform(1, 5, 48))))
    with pytest.warns(AssumptionWarning, match="count as series"):
        assert forecaster().fit(with_total(rng.uniform(5, 7, 17))).hierarchy_.n_bottom == 49
