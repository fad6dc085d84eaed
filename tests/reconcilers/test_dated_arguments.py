"""Arguments with an index of dates are matched to the forecasts by it."""

import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem
from small_problems import ols

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.metrics import avg_rel_mse

DAYS = pd.date_range("2024-01-01", periods=3)


def dated(rows, index=DAYS):
    return pd.DataFrame(rows, index=index, columns=list(TOTAL.names), dtype=float)


@pytest.mark.parametrize(
    "index", [DAYS, DAYS.to_period(), DAYS.tz_localize("Europe/Paris"), pd.Index(DAYS.date)]
)
def test_arguments_with_dates_are_matched_by_them(index):
    base, expected = dated([[12, 4, 5]] * 3, index), [[11, 5, 6], [9, 4, 5], [11, 5, 6]]
    one = pd.Series([9.0], index[1:2])
    assert_close(ols().transform(base, bounds=(None, {"T": one})), expected)
    assert_close(ols().transform(base, bounds=(None, dated([[9, 9, 9]], index[1:2]))), expected)
    assert_close(ols().transform(base, fixed={"T": one}), expected)
    assert_close(ols().transform(base, fixed=one.to_frame("T")), expected)
    std = dated([[1, 1, 1], [2, 1, 1]], index[[2, 0]])
    assert_close(ols(rescale=True).transform(base, std=std)["T"], [10, 11, 11])
    with pytest.raises(ValueError, match="2024-01-02.*lacks"):
        ols().transform(base.iloc[:1], fixed={"T": one})
    with pytest.raises(ValueError, match="go to transform"):
        ols(bounds=(None, {"T": one}))


@pytest.mark.parametrize(
    ("index", "text"),
    [
        (DAYS, "2024-01-02"),
        (DAYS.astype(str), "2024-01-02"),
        (DAYS.tz_localize("Europe/Paris"), "2024-01-02 00:00:00+01:00"),
        (pd.date_range("2024-01-01", periods=3, freq="ME"), "2024-02"),
    ],
)
def test_dates_as_text_are_matched_too(index, text):
    base, expected = dated([[12, 4, 5]] * 3, index), [[11, 5, 6], [9, 4, 5], [11, 5, 6]]
    one = pd.Series([9.0], [text])
    assert_close(ols().transform(base, bounds=(None, {"T": one})), expected)
    assert_close(ols().transform(base, fixed=one.to_frame("T")), expected)


def test_text_that_cannot_be_matched_pairs_by_position():
    base = dated([[12, 4, 5]] * 2, DAYS[:2].astype(str))
    upper = dated([[9, 9, 9], [99, 99, 99]], DAYS[1:3].astype(str))
    with pytest.warns(ReconcileWarning, match="pair by position"):
        assert_close(ols().transform(base, bounds=(None, upper)), [[9, 4, 5], [11, 5, 6]])


def test_actuals_with_dates_are_matched_by_them():
    _, errors, _ = random_problem("tree", 0, 3)
    base, actuals = dated(errors[:, :3]), dated(TOTAL.aggregate(errors[:, 3:5]))
    mint = rc.MinTReconciler(TOTAL, "wls")
    for call in (mint.fit, ols().score, lambda X, y: avg_rel_mse(y, X, X)):
        with pytest.raises(ValueError, match="lacks"):
            call(base[:-1], actuals[1:])
    assert ols().score(base, actuals[::-1]) == ols().score(base, actuals)
    expected = mint.fit((actuals - base)[1:]).transform(base)
    assert_close(mint.fit(base, actuals[:0:-1]).transform(base), expected)
    assert_close(mint.fit(base[1:].to_numpy(), actuals[1:]).transform(base), expected)
