"""Key columns become codes, in any library and in chunks, and an empty one is named."""

from datetime import datetime

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pytest

from reconcile import CrossSectionalHierarchy
from reconcile.hierarchy import (
    NULL,
    _key_codes,
    encode,
    encode_keys,
    find_nodes,
    first_rows,
    group_ids,
)

VALUES = [None] * 8 + ["b", "b", None, "c"] * 5 + ["a", "b", "b"] * 4
FILLED = [value or "d" for value in VALUES]


@pytest.fixture(params=[False, True], ids=["whole", "in chunks"])
def chunking(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(_key_codes, "_ROWS_AT_ONCE", 8)
        monkeypatch.setattr(_key_codes, "_ROWS_IN_CACHE", 7)


def column_of(values, kind):
    if isinstance(kind, str):
        return pd.Series(values, dtype=kind)
    return nw.from_native(pl.Series(values, dtype=kind), series_only=True)


@pytest.mark.parametrize("values", [VALUES, FILLED, [None] * 40, [str(n) for n in range(40)]])
@pytest.mark.parametrize(
    "kind", ["object", "category", "string", "string[pyarrow]", pl.String, pl.Categorical]
)
def test_values_are_numbered_in_order_of_appearance(kind, values, chunking):
    codes, distinct = encode(column_of(values, kind))
    expected = [value for value in dict.fromkeys(values) if value is not None]
    assert list(distinct) == expected
    assert codes.dtype == np.int32
    assert codes.tolist() == [NULL if v is None else expected.index(v) for v in values]


@pytest.mark.parametrize("largest", [1, 1000, 2**31 - 1])
def test_groups_are_numbered_in_order_of_appearance(largest, chunking):
    codes = np.random.default_rng(0).choice([NULL, 0, largest], (4, 200)).astype(np.int32)
    rows = [tuple(row) for row in codes.T]
    distinct = list(dict.fromkeys(rows))
    ids = group_ids(codes)
    assert ids.dtype == np.int32
    assert ids.tolist() == [distinct.index(row) for row in rows]
    assert first_rows(ids).tolist() == [rows.index(row) for row in distinct]


def test_no_rows_have_no_groups():
    assert len(first_rows(group_ids(np.zeros((2, 0), dtype=np.int32)))) == 0


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("blank", [None, np.nan])
def test_an_empty_key_column_is_named(frame, blank):
    keys = frame({"shop": [blank] * 2, "item": [blank] * 2, "units": [1, 2]})
    with pytest.raises(ValueError, match="column 'shop' is empty in every row") as caught:
        CrossSectionalHierarchy.from_keys(keys, "shop")
    assert caught.value.subject == ["shop"]
    with pytest.raises(ValueError, match="columns 'shop', 'item' are empty in every row"):
        CrossSectionalHierarchy.from_keys(keys, "shop * item")


def test_a_key_column_of_totals_alone_is_not_called_empty():
    keys = encode_keys({"shop": pd.Series(["Total"])}, ["shop"])
    marked = keys._replace(codes=np.full((1, 1), NULL))
    with pytest.raises(ValueError, match="'shop' is blank or marked as a total in every row"):
        find_nodes(marked, [(), ("shop",)], drop_duplicates=False)


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_polars_times_of_any_unit_are_encoded(unit):
    days = [datetime(2024, 1, 2), None, datetime(2024, 1, 1), datetime(2024, 1, 2)]
    column = nw.from_native(pl.Series(days, dtype=pl.Datetime(unit)), series_only=True)
    codes, values = encode(column)
    assert codes.tolist() == [0, NULL, 1, 0]
    assert values.tolist() == [days[0], days[2]]
