"""Every reconciler warns of a move that nothing explains."""

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from small_problems import one_sum_history

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.linalg import Guard
from reconcile.probabilistic import GaussianReconciler
from reconcile.reconcilers import Batch


def test_any_reconciler_warns_of_a_wild_move():
    plain = rc.ERMReconciler(TOTAL, "wls", alpha=0).fit(*one_sum_history(60, 0, (1, 1e-5)))
    with pytest.warns(ReconcileWarning, match="In row 1, 'T', 'A' moved far|1, 'A', 'T' moved"):
        plain.transform([[50, 50, 0], [53, 45, 8]])
    past, actual = one_sum_history(60, 0, (1, 1e-5))
    table = pd.DataFrame({"k": [None, "A", "B"] * 60, "ds": np.arange(180) // 3})
    fitted = rc.TableReconciler(plain.set_params(hierarchy=None), structure="k")
    fitted.fit(table.assign(f=past.ravel(), y=actual.ravel()))
    with pytest.warns(ReconcileWarning) as caught:
        fitted.transform(table[:3].assign(ds=60, f=[53, 45, 8]))
    [wild] = [record.message for record in caught if record.message.kind == "wild_move"]
    assert "k=A" in wild.subject


def test_the_guard_builds_no_cross_temporal_summing_matrix(monkeypatch):
    series = rc.CrossSectionalHierarchy([[3, -0.5]])
    hierarchy = rc.CrossTemporalHierarchy(series, rc.TemporalHierarchy(4, aggregation="mean"))
    errors = np.random.default_rng(0).normal(size=(30, hierarchy.n_nodes))
    fitted, sums = rc.MinTReconciler(hierarchy, "wls").fit(errors), hierarchy.constraints
    weights = np.abs(hierarchy.summing_matrix.data)
    monkeypatch.setattr(type(sums), "summing", property(lambda _: pytest.fail("It was built.")))
    assert hierarchy.incoherence(fitted.transform(1e4 * errors[0])) < 1e-6
    assert sums.weight_ratio == pytest.approx(weights.max() / weights.min())


def test_a_move_that_gaps_or_limits_explain_is_no_alarm():
    fitted = rc.MinTReconciler(TOTAL, "wls", robust=True).fit(*one_sum_history(60))
    assert fitted.transform([100, 50, 50], fixed={"T": 1e6})[0] == pytest.approx(1e6)
    assert rc.TopDownReconciler(TOTAL, [1, 0]).fit().transform([10, 1, 9])[1] == 10
    assert rc.TopDownReconciler(TOTAL).fit(*one_sum_history(9)).transform([1e6, 1, 9])[1] == 1e5


SHOPS = rc.CrossSectionalHierarchy([[1, 1, 1, 1], [1, 1, 0, 0], [1, 0, 1, 0]], names=[*"TUVabcd"])
ERRORS = np.random.default_rng(0).normal(size=(60, 7))
TAME_THEN_WILD = np.array([[40.0, 20, 20, 10, 10, 10, 10], [40, 20, 20, 1e4, 10, 10, 10]])
PLAIN = rc.MinTReconciler(SHOPS, "wls")
HOLDERS = {
    "alone": PLAIN,
    "mean": rc.AverageReconciler([rc.BottomUpReconciler(), PLAIN]),
    "by_step": rc.HorizonWiseReconciler(PLAIN),
    "intervals": GaussianReconciler(PLAIN),
    "pipeline": rc.AverageReconciler(
        [Pipeline([("bias", rc.BiasCorrector()), ("mint", PLAIN), ("up", rc.BottomUpReconciler())])]
    ),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_wild_forecast_that_spreads_warns_once_and_only_at_the_front(name):
    steps = {"horizon": [1, 2] * 30} if name == "by_step" else {}
    fitted = clone(HOLDERS[name]).fit(ERRORS, **steps)
    fitted.driver.run(Batch.of(TAME_THEN_WILD))
    calls = {fitted.transform: TAME_THEN_WILD, fitted.transform_samples: [TAME_THEN_WILD]}
    for call, rows in calls.items():
        with pytest.warns(ReconcileWarning) as caught:
            call(rows)
        [warning] = [record.message for record in caught]
        assert (warning.kind, warning.subject, warning.row) == ("wild_spread", ["a"], 1)


def test_a_forecast_is_wild_by_its_own_std():
    fitted = rc.MinTReconciler(SHOPS, "wls", rescale=True).fit(ERRORS)
    fitted.transform(TAME_THEN_WILD, std=[[1] * 7, [1, 1, 1, 1e4, 1, 1, 1]])
    with pytest.warns(ReconcileWarning) as caught:
        fitted.transform(TAME_THEN_WILD, std=[[1] * 7, [2] * 7])
    assert [(record.message.kind, record.message.row) for record in caught] == [("wild_spread", 1)]


def test_a_move_that_the_constructors_bounds_explain_is_no_alarm():
    fitted = rc.MinTReconciler(TOTAL, "wls", robust=True, bounds=({"T": 1e6}, None))
    result = fitted.fit(*one_sum_history(60)).transform([100, 50, 50])
    assert result[0] == pytest.approx(1e6)


def test_no_guard_is_learnt_for_the_move_of_another_member(monkeypatch):
    errors = ERRORS * [1, 1, 1, 100, 100, 100, 100]
    fitted = clone(HOLDERS["mean"]).fit(errors)
    monkeypatch.setattr(Guard, "learn", lambda *_: pytest.fail("It was learnt."))
    base = TAME_THEN_WILD[0] + [0, 0, 0, 100, 0, 0, 0]
    assert fitted.transform(base)[0] == pytest.approx(90, abs=0.1)


def test_a_large_hierarchy_is_judged_by_its_moves_alone(monkeypatch):
    monkeypatch.setattr("reconcile.reconcilers._projector._LARGEST_CHECKED", 6)
    with pytest.warns(ReconcileWarning) as caught:
        clone(PLAIN).fit(ERRORS).transform(TAME_THEN_WILD)
    [warning] = [record.message for record in caught]
    assert (warning.kind, warning.subject[0], warning.row) == ("wild_move", "a", 1)


@pytest.mark.parametrize(("method", "amount"), [("predict_interval", 0.9), ("sample", 20)])
def test_intervals_and_draws_warn_of_a_wild_forecast_that_spreads(method, amount):
    fitted = GaussianReconciler(PLAIN).fit(ERRORS)
    with pytest.warns(ReconcileWarning) as caught:
        getattr(fitted, method)(TAME_THEN_WILD, amount)
    assert [(record.message.kind, record.message.row) for record in caught] == [("wild_spread", 1)]
