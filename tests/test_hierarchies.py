import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import KINDS, TOTAL, assert_close, random_problem

from reconcile import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    MinTReconciler,
    TemporalHierarchy,
)

KEYS = pd.DataFrame({"s": list("bbaa"), "z": [1, 2, 3, 3], "p": list("yxyx")})


@pytest.mark.parametrize("kind", KINDS)
def test_members_agree_with_each_other(kind):
    hierarchy, _, base = random_problem(kind, 0)
    summing, constraints = hierarchy.summing_matrix.toarray(), hierarchy.constraint_matrix.toarray()
    assert np.abs(constraints @ summing).max() < 1e-12
    assert np.linalg.matrix_rank(constraints) == hierarchy.n_nodes - hierarchy.n_bottom
    assert_close(summing[hierarchy.bottom], np.eye(hierarchy.n_bottom))
    assert_close(
        hierarchy.aggregate(base[:, hierarchy.bottom]), base[:, hierarchy.bottom] @ summing.T
    )
    assert sorted(np.concatenate(list(hierarchy.levels.values()))) == list(range(hierarchy.n_nodes))
    assert hierarchy.node_table()["name"].tolist() == list(hierarchy.names)
    assert pickle.loads(pickle.dumps(hierarchy)) == hierarchy == random_problem(kind, 0)[0] != TOTAL
    assert copy.deepcopy(hierarchy) is hierarchy
    assert len(repr(hierarchy)) < 200
    with pytest.raises(AttributeError, match="immutable"):
        hierarchy.n_nodes = 3


@pytest.mark.parametrize(
    ("formula", "levels"),
    [
        (None, "total s s/z s/z/p"),
        ("s/z * p", "total s s/z p s/p s/z/p"),
        ("s/(z * p)", "total s s/z s/p s/z/p"),
        ("(s * z)/p", "total s z s/z s/z/p"),
        (" `s`*p ", "total s p s/p"),
    ],
)
def test_formulas(formula, levels):
    assert list(CrossSectionalHierarchy.from_keys(KEYS, formula).levels) == levels.split()


def test_nodes_come_in_order_of_first_appearance():
    hierarchy = CrossSectionalHierarchy.from_keys(pd.concat([KEYS, KEYS]), "s * p")
    assert hierarchy.names[:6] == ("total", "s=b", "s=a", "p=y", "p=x", "s=b/p=y")
    assert hierarchy.aggregate([1, 2, 4, 8]).tolist() == [15, 3, 12, 5, 10, 1, 2, 4, 8]
    assert hierarchy == CrossSectionalHierarchy.from_keys(pl.from_pandas(KEYS), "s * p")


def test_aggregate_rows_and_duplicates():
    with_totals = pd.concat([KEYS, pd.DataFrame({"s": [None, "a"]})])
    assert CrossSectionalHierarchy.from_keys(with_totals) == CrossSectionalHierarchy.from_keys(KEYS)
    kept = CrossSectionalHierarchy.from_keys(KEYS, drop_duplicates=True).names
    assert kept[:4] == ("total", "s=b", "s=a/z=3", "s=b/z=1/p=y")


def test_tourism_keys_give_the_published_order(data_folder):
    keys = pd.read_csv(data_folder / "tourism/nights.csv.gz")
    expected = pd.read_csv(data_folder / "tourism/series.csv")[
        ["state", "zone", "region", "purpose"]
    ]
    formula = "state/zone/region * purpose"
    assert CrossSectionalHierarchy.from_keys(keys, formula).n_nodes == 555
    table = CrossSectionalHierarchy.from_keys(keys, formula, drop_duplicates=True).node_table()
    assert (
        table[list(expected)].fillna("").to_numpy().tolist()
        == expected.fillna("").to_numpy().tolist()
    )


def test_constraints_may_be_redundant_and_keep_their_order():
    equations = np.array([[1, 1, -1, 0, 0], [0, 0, -1, 1, 1], [2, 2, 0, -2, -2.0]])
    hierarchy, base = CrossSectionalHierarchy.from_constraints(equations), np.arange(5.0) ** 2
    assert hierarchy.n_bottom == 3
    expected = base - np.linalg.pinv(equations) @ equations @ base
    assert_close(MinTReconciler(hierarchy, "ols").fit().transform(base), expected)
    with pytest.raises(ValueError, match="count of leaves"):
        MinTReconciler(hierarchy, "struc").fit()


def test_levels_are_runs_of_disjoint_rows_unless_given():
    rows = [[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0]]
    assert [at.tolist() for at in CrossSectionalHierarchy(rows).levels.values()][:3] == [
        [0],
        [1, 2],
        [3],
    ]
    assert list(CrossSectionalHierarchy(rows, levels=list("tggh")).levels) == [
        "t",
        "g",
        "h",
        "bottom",
    ]


@pytest.mark.parametrize(
    ("aggregation", "expected"),
    [("sum", [15, 3, 12]), ("mean", [3.75, 1.5, 6]), ("first", [1, 1, 4]), ("last", [8, 2, 8])],
)
def test_temporal_aggregation(aggregation, expected):
    assert (
        TemporalHierarchy(4, aggregation=aggregation).aggregate([1, 2, 4, 8])[:3].tolist()
        == expected
    )


def test_stack_and_unstack():
    hierarchy = CrossTemporalHierarchy(TOTAL, TemporalHierarchy(2))
    series = {2: np.arange(6.0).reshape(2, 3), 1: 10 + np.arange(12.0).reshape(4, 3)}
    rows = hierarchy.stack(series)
    assert rows[0].tolist() == [0, 10, 13, 1, 11, 14, 2, 12, 15]
    assert all(np.array_equal(hierarchy.unstack(rows)[k], series[k]) for k in series)
    assert_close(hierarchy.stack({2: series[2][1:], 1: series[1][1:]}, align="end"), rows[1:])
    with pytest.raises(ValueError, match="align='end'.*align='start'"):
        hierarchy.stack({1: series[1][1:]})


def test_any_formula_gives_a_hierarchy_or_a_clear_error():
    rng, pieces = np.random.default_rng(0), [*"szp//**(()) `", "é", "\n", "zz"]
    formulas = ["".join(rng.choice(pieces, rng.integers(9))) for _ in range(2000)]
    for formula in [*formulas, "(" * 10**5, "s/" * 10**5, " " * 10**5 + "x"]:
        try:
            assert CrossSectionalHierarchy.from_keys(KEYS, formula).n_bottom >= 2
        except ValueError as error:
            assert str(error).startswith("The formula is wrong at")
