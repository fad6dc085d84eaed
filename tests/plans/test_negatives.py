"""The warning of forecasts that a plan has taken below zero."""

import numpy as np
import pytest

from reconcile._engine.plans import Plan, meet_plan, warn_of_new_negatives
from reconcile.exceptions import UnreliableWarning

SUMMING = np.array([[1, 1], [1, 0], [0, 1]])


def meet(forecasts, covers, fixed, so_far=0.0):
    before = np.array(forecasts, dtype=float)[:, None]
    plan = Plan.of(np.array([covers]), fixed=np.array([fixed]), so_far=np.array([so_far]))
    after = meet_plan(before, plan, may_be_negative=np.ones(2, dtype=bool))
    warn_of_new_negatives(
        before, after, plan, SUMMING, name_node="TAB".__getitem__, describe="cell {}".format
    )
    return after.ravel().tolist()


def test_a_budget_below_its_actuals():
    with pytest.warns(UnreliableWarning, match="'A' from 10 to -20.*sold already: cell 0"):
        assert meet([10, 50], [1, 0], 80, so_far=100) == pytest.approx([-20, 50])


def test_a_total_that_is_left_with_its_returns():
    with pytest.warns(UnreliableWarning, match="'T' from 7 to -2, below zero, to meet cell 0"):
        meet([10, -3], [1, 0], 1)


def test_a_negative_figure_is_no_surprise():
    assert meet([10, 5], [1, 0], -20) == pytest.approx([-20, 5])
