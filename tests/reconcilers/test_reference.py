"""Reconcilers against the stored results in `reference`."""

import json
from pathlib import Path

import numpy as np
import pytest
from oracle import assert_close

import reconcile as rc

CASES = {
    path.stem: json.loads(path.read_text())
    for path in sorted(Path(__file__).with_name("reference").glob("*.json"))
}
LIMITS = {
    "mint": {},
    "nonnegative": {"nonnegative": True},
    "immutable_first": {"immutable": [0]},
    "nonnegative_immutable_first": {"nonnegative": True, "immutable": [0]},
    "bounds_0_6": {"bounds": (0, 6)},
}
TOLERANCES = dict.fromkeys(list(LIMITS)[1:], 1e-6) | {"iterative": 1e-7, "wishart": 1e-5}


def hierarchy_of(case):
    temporal = rc.TemporalHierarchy(case["period"], case["orders"])
    if case["aggregation"] is None:
        return temporal
    series = rc.CrossSectionalHierarchy(case["aggregation"])
    return series if case["period"] == 1 else rc.CrossTemporalHierarchy(series, temporal)


def reconciler_of(hierarchy, method, *settings):
    if method in LIMITS:
        return rc.MinTReconciler(hierarchy, settings[0], **LIMITS[method])
    if method == "level_conditional":
        level = None if settings[1] == "combined" else int(settings[1].removeprefix("level"))
        return rc.LevelConditionalReconciler(hierarchy, constraint=settings[0], level=level)
    if method in ("two_step", "iterative"):
        kind = rc.TwoStepReconciler if method == "two_step" else rc.IterativeReconciler
        return kind(hierarchy, *settings[1].split("+"), first=settings[0])
    if method == "wishart":
        band, reach = (
            {"None": None, "tied": "tied"}.get(s, s.isdigit() and int(s)) for s in settings
        )
        return rc.MinTReconciler(hierarchy, rc.covariance.WishartCovariance(band, reach))
    return (
        rc.BottomUpReconciler(hierarchy) if method == "bottom_up" else rc.MinTReconciler(hierarchy)
    )


@pytest.mark.parametrize(
    ("name", "key"),
    [(name, key) for name in CASES for key in CASES[name]["expected"]],
)
def test_matches_reference(name, key, pin_route):
    case = CASES[name]
    method, *settings = key.split("/")
    fitted = reconciler_of(hierarchy_of(case), method, *settings).fit(case["residuals"])
    if method == "variance":
        got = fitted.error_variance()
    elif method == "shrinkage_intensity":
        got = fitted.covariance_estimator_.shrinkage_
    else:
        got = fitted.transform(case["base"])
    expected = np.reshape(case["expected"][key], np.shape(got))
    assert_close(got, expected, TOLERANCES.get(method, 1e-9))
