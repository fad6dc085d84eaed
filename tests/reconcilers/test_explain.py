"""`explain`, against dense maths on every route."""

import numpy as np
import pandas as pd
import pytest
from oracle import KINDS, random_problem
from reconciler_cases import RECONCILERS, Case
from small_problems import PAIRS, dormant_errors, ols

import reconcile as rc

LAUNCH = np.array([220.0, 100, 100, 20, 50, 50, 50, 50, 8, 8])
NAN = np.nan


def check_explanation(fitted, matrix, base, node, row=1):
    hierarchy = fitted.hierarchy_
    gaps = base[row] - hierarchy.aggregate(base[row, hierarchy.bottom])
    expected = pd.Series((matrix - np.eye(len(matrix)))[node] * gaps, hierarchy.names)
    table = fitted.explain(base, node, row)
    changes, moved = table.set_index("cause")["change"], fitted.transform(base)[row] - base[row]
    assert list(table) == ["cause", "change"]
    assert changes.abs().is_monotonic_decreasing
    size = 1e-6 * np.abs(moved).max()
    np.testing.assert_allclose(changes.reindex(expected.index).fillna(0), expected, atol=size)
    assert changes.sum() == pytest.approx(moved[node], abs=size)
    return changes


@pytest.mark.parametrize("name", ["wlsv", "acov", "shr", "bdshr", "sam"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_dead", [False, True])
@pytest.mark.filterwarnings("ignore:The covariance is singular", "ignore:In row")
def test_explanations_are_a_row_of_the_projection(is_dead, kind, name, route):
    hierarchy, errors, base = random_problem(kind, 0, 14)
    if is_dead:
        errors[:, -(hierarchy.grid.width if kind == "cross_temporal" else 1) :] = 0.0
    fitted = rc.MinTReconciler(hierarchy, name).fit(errors)
    for node in (0, int(hierarchy.bottom[0])):
        changes = check_explanation(fitted, fitted.projection_matrix(), base, node)
        assert abs(changes.get("method", 0.0)) < 1e-6


@pytest.mark.parametrize("name", [*RECONCILERS, "series_first"])
@pytest.mark.parametrize("kind", ["crossed", "cross_temporal"])
def test_every_linear_reconciler_explains(kind, name):
    case = Case("two_step" if name == "series_first" else name, kind)
    if name == "series_first":
        case.reconciler.set_params(first="cross_sectional")
    fitted, node = case.fit(), int(case.hierarchy.bottom[0])
    if name in ("top_down", "middle_out", "convex"):
        with pytest.raises(ValueError, match="not one linear map"):
            fitted.explain(case.base, node)
        return
    linear = {"horizon_wise": lambda: fitted.reconcilers_[2], "pipeline": lambda: fitted[-1]}.get(
        name, lambda: fitted
    )()
    if name == "immutable":
        linear = rc.MinTReconciler(case.hierarchy).fit(case.past, case.actuals)
    changes = check_explanation(fitted, linear.projection_matrix(), case.base, node)
    others = {"historical": {"method"}, "pipeline": {"method"}, "immutable": {"limits"}}
    assert name == "erm" or set(changes.index) - set(case.hierarchy.names) == others.get(
        name, set()
    )


def test_explanations_by_hand():
    def changes(fitted, *arguments, **options):
        return fitted.explain(*arguments, **options).round(9).set_index("cause")["change"].to_dict()

    assert changes(ols(), [12, 4, 5], "A") == {"T": 1}
    assert changes(ols(), [9, 4, 5], "A") == {}
    assert changes(ols(), [12, 4, 5], "B", fixed={"A": 6}) == {"T": 1, "limits": -0.5}
    assert changes(ols(rescale=True), [12, 4, 5], "T", std=[2, 1, 1]) == {"T": -2}
    assert changes(ols(), [12, 4, NAN], "A") == {}
    frame = pd.DataFrame({"B": [5, 5], "T": [9, 15], "A": 4}, pd.date_range("2024", periods=2))
    assert changes(ols(), frame, "A", "2024-01-02") == {"T": 2}
    launch = changes(rc.MinTReconciler(PAIRS, robust=True).fit(dormant_errors(0)), LAUNCH, "T")
    assert set(launch) == {"C", "guard", "T"}
    for arguments, message in (
        (([12, 4, 5], "bottom"), "stands for 2 nodes"),
        (([12, 4, 5], "A", 3), "not one of the 1 row"),
        (([12, NAN, 5], "A"), "no base forecast"),
    ):
        with pytest.raises(ValueError, match=message):
            ols().explain(*arguments)
