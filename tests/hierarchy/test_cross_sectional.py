"""Hierarchies of series, from keys, formulas and matrices."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close

from reconcile import CrossSectionalHierarchy, MinTReconciler

KEYS = pd.DataFrame({"s": list("bbaa"), "z": [1, 2, 3, 3], "p": list("yxyx")})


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


def test_any_formula_gives_a_hierarchy_or_a_clear_error():
    rng, pieces = np.random.default_rng(0), [*"szp//**(()) `", "é", "\n", "zz"]
    formulas = ["".join(rng.choice(pieces, rng.integers(9))) for _ in range(2000)]
    for formula in [*formulas, "(" * 10**5, "s/" * 10**5, " " * 10**5 + "x"]:
        try:
            assert CrossSectionalHierarchy.from_keys(KEYS, formula).n_bottom >= 2
        except ValueError as error:
            assert str(error).startswith("The formula is wrong at")


def test_separator_in_a_key():
    hierarchy = CrossSectionalHierarchy.from_keys(pd.DataFrame([("a/b", "c"), ("a", "b/c")]))
    assert (hierarchy.n_bottom, len(set(hierarchy.names))) == (2, 5)


def test_one_label_in_two_places():
    keys = pd.DataFrame({"state": ["NY", "NY", "TX"], "city": ["NY", "Other", "Other"]})
    assert list(map(len, CrossSectionalHierarchy.from_keys(keys).levels.values())) == [1, 2, 3]


def test_categorical_keys():
    codes = {"a": [0, 0, 1, 1], "b": [0, 1, 2, 3], "c": [5, 6, 5, 6]}
    keys = pd.DataFrame({k: pd.Categorical(v, categories=range(10_000)) for k, v in codes.items()})
    assert CrossSectionalHierarchy.from_keys(keys, "a * b * c").n_bottom == 4


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_integer_and_null_keys(frame):
    table = CrossSectionalHierarchy.from_keys(frame({"id": [1, 2, 10]})).node_table()
    assert (table["id"].dtype, table["id"][1:].tolist()) == ("Int64", [1, 2, 10])
    ragged = CrossSectionalHierarchy.from_keys(frame({"a": ["A", "B"], "b": ["x", None]}))
    assert [ragged.names[node] for node in ragged.bottom] == ["a=A/b=x", "a=B"]
