"""A regressor that gives the answer away is named."""

import numpy as np
import pytest
from base_models import median
from two_shops import days, shop_forecaster, two_shops

from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting.history._regressors import warn_if_copy_of_target


def test_a_copy_is_named_though_it_has_gaps():
    with pytest.warns(UnreliableWarning, match="'takings' equals the target 'y'.*regressors="):
        warn_if_copy_of_target("takings", np.array([1, np.nan, 3]), "y", np.array([1.0, 2, 3]))


@pytest.mark.parametrize(
    ("column", "actuals"), [([1, 2, 4], [1, 2, 3]), ([0, 0], [0, 0]), ([np.nan] * 2, [1, 2])]
)
def test_other_columns_are_no_copies(column, actuals, recwarn):
    warn_if_copy_of_target("x", np.array(column, float), "y", np.array(actuals, float))
    assert not recwarn.list


def test_the_forecaster_names_a_copy_unless_it_is_left_out():
    def model(table, h, freq, X_df):
        return median(table, h, freq)

    sales = two_shops(days(40)).assign(takings=lambda rows: rows["y"])
    with pytest.warns(UnreliableWarning, match="'takings' equals the target"):
        shop_forecaster(model, freq="D").fit(sales)
    fitted = shop_forecaster(model, freq="D", regressors=[]).fit(sales)
    assert "regressors" not in fitted.assumptions_["kind"].tolist()
