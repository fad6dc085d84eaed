"""`ConditioningReconciler` as a table's reconciler, against enumeration."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from scipy.stats import poisson
from shop_tables import ONE_DAY, TWO_DAYS, plain

import reconcile as rc
from reconcile.probabilistic import ConditioningReconciler

COLUMNS = ["model", "model-lo-90", "model-hi-90"]


def enumerated(total, first, second):
    """Return the mean and the 90% interval of the total and its two parts."""
    a, b = np.indices((60, 60)).reshape(2, -1)
    chances = poisson.pmf(a, first) * poisson.pmf(b, second) * poisson.pmf(a + b, total)
    chances /= chances.sum()
    return [
        [counts @ chances, *np.searchsorted(np.bincount(counts, chances).cumsum(), [0.05, 0.95])]
        for counts in (a + b, a, b)
    ]


def test_across_series():
    result = plain(TWO_DAYS, ConditioningReconciler())
    assert_close(result[COLUMNS], 2 * enumerated(12, 4, 5), 1e-7)


def test_along_time():
    table = pd.DataFrame({"ds": [1, 1, 2], "order": [2, 1, 1], "model": [12, 4, 5]})
    counts = rc.TableReconciler(
        ConditioningReconciler(), structure=None, order="order", target=None
    )
    assert_close(counts.fit_transform(table)[COLUMNS], enumerated(12, 4, 5), 1e-7)


def test_an_absent_series_is_zero():
    result = plain(TWO_DAYS[:5], ConditioningReconciler(), absent="zero")
    assert_close(result[COLUMNS][3:], enumerated(12, 4, 0)[:2], 1e-7)


def test_a_plan():
    table = ONE_DAY.assign(pin=[18, None, None])
    result = plain(table, ConditioningReconciler(), fixed="pin", spread="size")
    assert_close(result["model"], [18, 8, 10], 1e-7)


def test_a_calendar_is_refused():
    table = ONE_DAY.assign(day=pd.Timestamp("2024-01-01"), grain="day")
    with pytest.raises(ValueError, match="no meaning on a calendar"):
        plain(table, ConditioningReconciler(), grain="grain")
