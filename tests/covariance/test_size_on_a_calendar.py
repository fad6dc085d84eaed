"""On a calendar, `size` weights each period by its own forecast."""

import pandas as pd
from oracle import assert_close

import reconcile as rc


def test_a_month_is_shared_pro_rata_over_its_days():
    days = pd.DataFrame({"ds": pd.date_range("2023-02-01", periods=28), "grain": "day"})
    days["f"] = [0.0, 2.0] * 14
    month = days[:1].assign(grain="month", f=84.0)
    reconciler = rc.TableReconciler(
        rc.MinTReconciler(covariance="size"), structure=None, grain="grain", target=None
    )
    result = reconciler.fit_transform(pd.concat([month, days], ignore_index=True))
    assert_close(result["f"], [42, *[0, 3] * 14])
