"""Which rows of a table are totals, and that `fit` settles it for every later table."""

import warnings

import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import reconcile as rc
from reconcile.exceptions import AssumptionWarning
from reconcile.tables import aggregate

OLS = rc.MinTReconciler(covariance="ols")


def table(*rows, keys=("state", "city")):
    return pd.DataFrame(rows, columns=[*keys, "f"]).assign(ds=1)


def reconciler(structure="state/city", **settings):
    return rc.TableReconciler(OLS, structure=structure, target=None, **settings)


@pytest.mark.parametrize(
    ("subtotal", "total"),
    [
        (("NSW Total", None), ("Grand Total", None)),
        (("NSW", "NSW Total"), (None, None)),
        (("NSW", "Total"), ("Total", "Total")),
        (("NSW", "All"), ("Gesamtergebnis", None)),
    ],
)
def test_a_pivots_words_are_read_as_nulls(subtotal, total):
    cities = [("NSW", "Sydney", 60), ("NSW", "Newcastle", 40), ("VIC", "Melbourne", 100)]
    worded = table(*cities, (*subtotal, 110), (*total, 220))
    blank = table(*cities, ("NSW", None, 110), (None, None, 220))
    expected = reconciler().fit_transform(blank)["f"].tolist()
    assert reconciler().fit_transform(worded)["f"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("marker", "name"), [(None, "Total"), ("All", "Total"), ("Total", "Sum")])
def test_a_word_beside_another_total_is_a_name_from_then_on(marker, name):
    brands = table((marker, 63), (name, 10), ("Shell", 50), keys=["brand"])
    fitted = reconciler("brand").fit(brands)
    assert fitted.transform(brands)["f"].tolist() == pytest.approx([62, 11, 51])
    assert fitted.transform(brands[1:])["f"].tolist() == pytest.approx([10, 50])
    assert "name_like_total" in fitted.assumptions_["kind"].tolist()


def test_a_product_that_is_named_like_a_subtotal_is_summed():
    rows = [("Colgate", "Colgate Total", 10), ("Colgate", "Max", 30), ("Colgate", "Kids", 5)]
    sales = table(*rows, keys=["brand", "product"])
    with pytest.warns(AssumptionWarning, match="'Colgate Total'.*count as series"):
        assert aggregate(sales, structure="brand/product", target="f")["f"][0] == 45
    assert aggregate(sales, structure="brand/product", target="f", markers=[])["f"][0] == 45


def test_each_group_may_mark_its_totals_in_its_own_way():
    rows = [("X", None, 12), ("X", "A", 4), ("X", "B", 5), ("Y", "Total", 12), ("Y", "A", 4)]
    shops = table(*rows, ("Y", "B", 5), keys=["land", "shop"])
    result = reconciler("shop", by="land").fit_transform(shops)
    assert result["f"].tolist() == pytest.approx([11, 5, 6] * 2)


def test_assumptions_name_arguments_that_exist():
    shops = table(("Total", 12), ("A", 4), ("B", 5), keys=["shop"]).assign(f_lower=1, cutoff=0)
    unfitted = reconciler("shop")
    with pytest.raises(NotFittedError):
        _ = unfitted.assumptions_
    with pytest.warns(AssumptionWarning) as caught:
        assumptions = unfitted.fit(shops).assumptions_
    assert [warning.message.subject for warning in caught] == [["f_lower"]]
    assert list(assumptions) == ["kind", "subject", "text", "override"]
    assert set(assumptions["kind"]) == {"bounds", "totals", "models", "origin"}
    assert set(assumptions["override"]) <= set(unfitted.get_params())


@pytest.mark.parametrize(("marker", "name"), [("Total", "All"), ("Sum", "Total"), ("All", "*")])
def test_of_two_words_the_one_that_adds_up_is_the_total(marker, name):
    brands = table((marker, 106), (name, 11), ("Tide", 51), ("Gain", 40), keys=["brand"])
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        assert reconciler("brand").fit_transform(brands)["f"].tolist() == pytest.approx(
            [105, 12, 52, 41]
        )
        assert aggregate(brands, structure="brand", target="f")["f"][0] == 102


def test_a_word_may_be_a_total_in_one_group_and_a_name_in_another():
    first = [("X", "Total", 12), ("X", "A", 4), ("X", "B", 5)]
    second = [("Y", None, 12), ("Y", "Total", 4), ("Y", "B", 5)]
    shops = table(*first, *second, keys=["land", "shop"])
    fitted = reconciler("shop", by="land").fit(shops)
    assert fitted.transform(shops)["f"].tolist() == pytest.approx([11, 5, 6] * 2)
    assert fitted.transform(shops[4:])["f"].tolist() == pytest.approx([4, 5])
