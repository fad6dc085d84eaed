"""A falling series whose forecast overshoots to zero is not thereby certain, or sparse."""

import numpy as np
import pandas as pd
import pytest

from reconcile import ReconciledForecaster


@pytest.mark.filterwarnings("ignore:.*would be usual")  # The last year is a steep fall.
@pytest.mark.parametrize("seed", range(3))
def test_its_interval_reaches_its_last_value(seed):
    rng = np.random.default_rng(seed)
    years = pd.date_range("1970-01-01", periods=30, freq="YS")
    means = np.linspace(6000, 60, len(years))
    table = pd.concat(
        pd.DataFrame({"state": state, "ds": years, "y": np.round(means * rng.gamma(20, 0.05, 30))})
        for state in "ABC"
    )
    model = ReconciledForecaster(structure="state", freq="YS", coverage=0.95).fit(table)
    ahead = model.predict(4).dropna()
    assert (ahead["forecast"] == 0).any()
    last = ahead["state"].map(table.groupby("state")["y"].last()).astype(float)
    assert (ahead["forecast-hi-95"] > last).all()
    assert (ahead["forecast-lo-95"] <= ahead["forecast"]).all()
