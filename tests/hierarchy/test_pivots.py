"""`aggregate` finds the bottom series in a pivot by the keys, or says what to do."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from reconcile import CrossSectionalHierarchy, MinTReconciler

# Not in sorted order, so that a pivot's columns are not in the order of the hierarchy.
SALES = pd.DataFrame(
    {
        "day": [0, 0, 0, 1, 1, 1],
        "state": ["TX", "NY", "NY"] * 2,
        "store": [3, 2, 1] * 2,
        "units": [100.0, 10.0, 1.0, 200.0, 20.0, 2.0],
    }
)
STORES = CrossSectionalHierarchy.from_keys(SALES, "state/store")
EXPECTED = [[111, 100, 11, 100, 10, 1], [222, 200, 22, 200, 20, 2]]


def pivot(columns, sales=SALES):
    return sales.pivot(index="day", columns=columns, values="units")


def polars_pivot(columns, sales=SALES):
    frame = pl.DataFrame(sales.to_dict("list"))
    return frame.pivot(columns, index="day", values="units").drop("day")


BY_BOTH = pivot(["state", "store"])
PIVOTS = {
    "both keys": BY_BOTH,
    "keys swapped": pivot(["store", "state"]),
    "finest key": pivot("store"),
    "no values argument": SALES.pivot(index="day", columns=["state", "store"]),
    "unnamed levels": BY_BOTH.rename_axis(columns=[None, None]),
    "tuples": BY_BOTH.set_axis(BY_BOTH.columns.to_flat_index(), axis=1),
    "stores as text": pivot("store", SALES.astype({"store": str})),
    "stores as floats": pivot("store", SALES.astype({"store": float})),
    "categories": pivot(["state", "store"], SALES.astype({"state": "category"})),
    "a further level": pivot(["chain", "store"], SALES.assign(chain=list("abaaba"))),
    "polars, both keys": polars_pivot(["store", "state"], SALES.sort_values(["day", "store"])),
    "polars, finest key": polars_pivot("store", SALES.sort_values(["day", "store"])),
}


@pytest.mark.parametrize("name", PIVOTS)
def test_a_pivot_is_matched_by_its_keys(name):
    summed = STORES.aggregate(PIVOTS[name])
    assert type(summed) is type(PIVOTS[name])
    assert tuple(summed.columns) == STORES.names
    np.testing.assert_array_equal(summed.to_numpy(), EXPECTED)


def test_a_grouped_series_is_one_row():
    totals = SALES.groupby(["state", "store"])["units"].sum()
    np.testing.assert_array_equal(STORES.aggregate(totals), np.sum(EXPECTED, axis=0))


def test_a_branch_that_ends_early_has_a_null_in_its_label():
    sales = SALES.assign(store=[None, "b", "a"] * 2)
    hierarchy = CrossSectionalHierarchy.from_keys(sales, "state/store")
    summed = hierarchy.aggregate(pivot(["state", "store"], sales))
    assert list(summed["state=TX"]) == [100, 200]
    assert list(summed["state=NY/store=a"]) == [1, 2]


def test_a_level_that_holds_the_names_serves_a_hierarchy_without_keys():
    hierarchy = CrossSectionalHierarchy.from_parents({3: "TX", 2: "NY", 1: "NY"})
    summed = hierarchy.aggregate(BY_BOTH)
    assert summed[["TX", "NY", "1"]].to_numpy().tolist() == [[100, 11, 1], [200, 22, 2]]


MISFITS = {
    "by 'state' alone.*columns=\\['state', 'store'\\]": SALES.pivot_table(
        "units", "day", "state", "sum"
    ),
    "no column for 'state=NY/store=1'. Add": BY_BOTH.drop(columns=("NY", 1)),
    "no column for 'state=TX/store=3'.*Spell the keys": BY_BOTH.rename(columns={"TX": "Texas"}),
    "columns 'All' of bottom_rows are no bottom series. Drop": SALES.pivot_table(
        "units", "day", "store", "sum", margins=True
    ),
    "more than one column.*Pivot one column of values": SALES.assign(price=1.0).pivot(
        index="day", columns=["state", "store"]
    ),
    "by 'product', which the hierarchy has no key for": pivot("store").rename_axis(
        columns="product"
    ),
}


@pytest.mark.parametrize("message", MISFITS)
def test_a_pivot_that_does_not_fit_is_told_why(message):
    with pytest.raises(ValueError, match=message) as caught:
        STORES.aggregate(MISFITS[message])
    assert "to_numpy" not in str(caught.value)  # By position, the sums would be wrong.


def test_unnamed_levels_that_fit_either_key_are_refused():
    keys = pd.MultiIndex.from_product([[1, 2], [1, 2]], names=["store", "item"])
    hierarchy = CrossSectionalHierarchy.from_keys(keys, "store * item")
    named = pd.DataFrame([[1.0, 2.0, 4.0, 8.0]], columns=keys)
    assert hierarchy.aggregate(named)["store=1"].item() == 3
    with pytest.raises(ValueError, match="named after the keys"):
        hierarchy.aggregate(named.rename_axis(columns=[None, None]))


@pytest.mark.parametrize("width", [0, 3])
def test_default_column_numbers_are_not_taken_for_keys(width):
    hierarchy = CrossSectionalHierarchy.from_keys({"store": [2, 0, 1]})
    with pytest.raises(ValueError, match="by position"):
        hierarchy.aggregate(pd.DataFrame(np.ones((1, width))))


def test_a_pivot_in_place_of_all_series_is_sent_to_aggregate():
    with pytest.raises(ValueError, match="bottom series alone.*6 series.*aggregate"):
        MinTReconciler(STORES, "ols").fit().transform(BY_BOTH)
