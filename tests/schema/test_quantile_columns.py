"""Which columns are quantiles, by their names."""

import pytest

from reconcile._reading import find_quantiles, read_named_quantiles


@pytest.mark.parametrize(
    ("names", "probabilities"),
    [
        (["P10", "P50", "P90"], [0.1, 0.5, 0.9]),
        (["q05", "q95"], [0.05, 0.95]),
        (["q025", "median", "q975"], [0.025, 0.5, 0.975]),
        (["p2.5", "p97.5"], [0.025, 0.975]),
        (["q010", "q050", "q090"], [0.1, 0.5, 0.9]),
        (["q010", "q500", "q990"], [0.01, 0.5, 0.99]),
        (["q025", "q100", "q500", "q900", "q975"], [0.025, 0.1, 0.5, 0.9, 0.975]),
        (["p025", "p5", "p975"], [0.025, 0.5, 0.975]),
        (["q05", "q1", "q5", "q9", "q95"], [0.05, 0.1, 0.5, 0.9, 0.95]),
        (["P5", "P50", "P95"], [0.05, 0.5, 0.95]),
        (["q100", "q900"], [0.1, 0.9]),
        (["p2_5", "p50", "p97_5"], [0.025, 0.5, 0.975]),
        (["p0.5", "p50", "p99.5"], [0.005, 0.5, 0.995]),
        (["yhat_q0_1", "yhat_q0_9"], [0.1, 0.9]),
        (["0.1", "0.9"], [0.1, 0.9]),
        ([0.1, 0.9], [0.1, 0.9]),
        (["q0.1", "q0.9"], [0.1, 0.9]),
        (["q_0.1", "q_0.9"], [0.1, 0.9]),
        (["quantile_0.1", "quantile_0.9"], [0.1, 0.9]),
        (["10%", "90%"], [0.1, 0.9]),
        (["yhat_p10", "yhat_p90"], [0.1, 0.9]),
        (["p10_sales", "p90_sales"], [0.1, 0.9]),
        (["yhat_0.1", "yhat_0.9"], [0.1, 0.9]),
        (["NHITS-q-10", "NHITS-median", "NHITS-q-90"], [0.1, 0.5, 0.9]),
        (["Forecast P10", "Forecast P90"], [0.1, 0.9]),
        ([f"p{percent}" for percent in range(1, 100)], [k / 100 for k in range(1, 100)]),
    ],
)
def test_names_of_quantiles(names, probabilities):
    assert find_quantiles(["price", *reversed(names)]) == [("mean", names, probabilities)]


@pytest.mark.parametrize(
    "names",
    [
        ["P50"],
        ["Q1", "Q2", "Q3", "Q4"],
        ["Q1", "Q3"],
        [f"P{week}" for week in range(1, 53)],
        [f"P{week:03}" for week in range(1, 53)],
        ["Q1_24", "Q2_24", "Q4_24"],
        ["p10", "q10"],
        ["a_p10", "b_p90"],
        ["shop10", "shop90"],
        ["ets-lo-80", "ets-hi-80"],
        ["v1.1", "v1.9"],
        [10, 90],
    ],
)
def test_names_of_other_things(names):
    assert find_quantiles(names) == []


def test_each_model_has_a_distribution():
    found = find_quantiles(["a_p10", "b_p10", "a_p90", "b_p90"])
    assert [(one.mean, one.names) for one in found] == [
        ("a_mean", ["a_p10", "a_p90"]),
        ("b_mean", ["b_p10", "b_p90"]),
    ]


def test_quantiles_that_are_named():
    assert read_named_quantiles({"hi": 0.9, "lo": 0.2}) == ("mean", ["lo", "hi"], [0.2, 0.9])
    for wrong, cause in [
        ("yes", "'auto', None, or a dict"),
        ({"lo": 0.1}, "two or more"),
        ({"lo": 10, "hi": 90}, "between 0 and 1"),
        ({"lo": 0.1, "hi": 0.1}, "same probability"),
        ({"lo": 0.1, "mean": 0.5}, "column of means"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_named_quantiles(wrong)
