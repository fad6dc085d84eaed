"""`aggregate` sums the bottom rows of a long table up to all series."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close
from shop_tables import ONE_DAY, plain

from reconcile.exceptions import AssumptionWarning, ReconcileWarning
from reconcile.tables import aggregate

KINDS = [pd.DataFrame, pl.from_pandas]


@pytest.mark.parametrize("kind", KINDS)
def test_aggregate_keeps_types_and_counts_absent_rows_as_zero(kind):
    sales = pd.DataFrame(
        {"shop": [1, 1, 2, 2, 3], "ds": [1, 2, 2, 3, 3], "y": [1, 2, 4, np.nan, 1]}
    )
    table = aggregate(kind(sales), structure="shop")
    assert str(table["shop"].dtype) == "Int64"
    assert_close(table["y"], [1, 6, np.nan, 1, 2, 4, np.nan, 1])
    with pytest.raises(ValueError, match="bottom series only"):
        aggregate(table, structure="shop")


@pytest.mark.parametrize("word", ["Total", "All", "__total"])
def test_a_total_among_the_bottom_rows(word):
    sales = pd.DataFrame({"shop": [word, "A", "B"], "ds": 1, "y": [9, 4, 5]})
    with pytest.warns(ReconcileWarning, match="markers="):
        assert aggregate(sales, structure="shop")["y"].tolist() == [9, 4, 5]
    assert aggregate(sales, structure="shop", markers=word)["y"][0] == 9
    assert aggregate(sales, structure="shop", markers=[])["y"][0] == 18


@pytest.mark.parametrize("kind", KINDS)
def test_only_days_with_a_sale_have_rows(kind):
    sales = pd.DataFrame(
        {
            "shop": list("AAAB"),
            "ds": pd.to_datetime("2024-01-01") + pd.to_timedelta([0, 3, 6, 3], "D"),
            "y": 6,
        }
    )
    assert list(aggregate(kind(sales), structure="shop")["y"]) == [6, 12, 6, 6, 6, 6, 6]
    table = aggregate(kind(sales), structure="shop", fill=True)
    assert list(table["y"]) == [6, 0, 0, 12, 0, 0, 6, 6, 0, 0, 6, 0, 0, 6, 6, 0, 0, 0]
    assert table["ds"].dtype == kind(sales)["ds"].dtype


def test_options_that_would_do_nothing_are_refused():
    sales = pd.DataFrame({"shop": ["A", "B"], "ds": 1, "y": 1, "temp": 20})
    for settings in ({"target": {"y": "sum", "temp": "mean"}}, {"aggregation": "mean"}):
        with pytest.raises(ValueError, match="sum"):
            aggregate(sales, structure="shop", **settings)
    with pytest.raises(ValueError, match="only sums"):
        plain(ONE_DAY, aggregation="mean")


def test_a_month_that_no_series_has_is_named_before_it_is_summed():
    months = pd.date_range("2024-01-01", periods=6, freq="MS").delete(4)
    table = pd.DataFrame({"shop": "A", "ds": months, "y": 10.0})
    with pytest.warns(AssumptionWarning, match="2024-05-01") as caught:
        result = aggregate(table, structure="shop", grains=["quarter", "month"])
    assert caught[0].message.kind == "void"
    assert result.query("grain == 'quarter' and shop == 'A'")["y"].tolist() == [30, 20]
    aggregate(table, structure="shop", grains=["quarter", "month"], fill=True)
