"""Every reconciler warns of a move that nothing explains."""

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL
from small_problems import one_sum_history

import reconcile as rc
from reconcile.exceptions import ReconcileWarning


def test_any_reconciler_warns_of_a_wild_move():
    plain = rc.ERMReconciler(TOTAL, "wls", alpha=0).fit(*one_sum_history(60, 0, (1, 1e-5)))
    with pytest.warns(ReconcileWarning, match="In row 1, 'T', 'A' moved far|1, 'A', 'T' moved"):
        plain.transform([[50, 50, 0], [53, 45, 8]])
    past, actual = one_sum_history(60, 0, (1, 1e-5))
    table = pd.DataFrame({"k": [None, "A", "B"] * 60, "ds": np.arange(180) // 3})
    fitted = rc.TableReconciler(plain.set_params(hierarchy=None), structure="k")
    fitted.fit(table.assign(f=past.ravel(), y=actual.ravel()))
    with pytest.warns(ReconcileWarning, match="'k=A'.* moved far"):
        fitted.transform(table[:3].assign(ds=60, f=[53, 45, 8]))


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
