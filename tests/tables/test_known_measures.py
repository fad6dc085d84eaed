"""A measure that is its own actuals, in later fits, in scores and in the command."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from shop_tables import long, shops, walks

from reconcile.exceptions import InputError, ReconcileWarning, UnreliableWarning

PAST = long(walks(60))[["shop", "day", "y"]].eval("pop = 2 * y")
PAST["f"] = PAST["y"] + np.random.default_rng(0).normal(0, 5, len(PAST))
KNOWN = {"target": {"f": "y", "pop": "pop"}, "ratios": {"share": ("f", "pop")}}


def test_later_rows_of_a_known_measure_give_no_warning():
    fitted = shops(None, **KNOWN).fit(PAST[:90]).partial_fit(PAST[90:])
    assert_close(fitted.transform(PAST)["pop"], PAST["pop"])


def test_a_known_measure_is_not_scored():
    alone = shops(None, models="f").fit(PAST).score(PAST)
    assert shops(None, **KNOWN).fit(PAST).score(PAST) == pytest.approx(alone)


@pytest.mark.slow
def test_the_command_takes_quantiles_over_a_known_measure(tmp_path):
    PAST.drop(columns="f").fillna("Total").to_csv(tmp_path / "past.csv", index=False)
    given = pd.DataFrame({"shop": ["Total", "A", "B"], "day": 100, "pop": [400, 240, 160]})
    given = given.assign(y_P10=[190, 115, 75], y_P90=[210, 125, 85])
    given.to_csv(tmp_path / "given.csv", index=False)
    words = "run given.csv --history past.csv --structure shop --time day -o out.csv"
    words += " --target y_mean=y --target pop=pop --ratio share=y_mean/pop --upper y_mean=pop"
    subprocess.run([sys.executable, "-m", "reconcile", *words.split()], cwd=tmp_path, check=True)
    assert_close(pd.read_csv(tmp_path / "out.csv")["share"], [0.5, 0.5, 0.5], 1e-6)


def test_a_share_can_be_capped_at_one():
    given = PAST[-3:].assign(f=lambda rows: rows["pop"] * 1.05)
    capped = shops(None, **KNOWN, upper={"share": "one"}).fit(PAST).transform(given.assign(one=1))
    assert_close(capped["share"], [1, 1, 1])


def test_one_limit_on_a_rate_in_per_cent_gets_a_warning():
    fitted = shops(None, **KNOWN, lower={"share": "least"}).fit(PAST)
    with pytest.warns(UnreliableWarning) as caught:
        fitted.transform(PAST[-3:].assign(least=[0.1, 0.1, 45]))
    assert "ratio_units" in [warning.message.kind for warning in caught]


def test_quantiles_can_be_capped_at_their_known_denominator():
    given = PAST[-3:].drop(columns=["y", "f"]).eval("y_P10 = 0.8 * pop").eval("y_P90 = 1.05 * pop")
    settings = {"target": {"y_mean": "y", "pop": "pop"}, "ratios": {"share": ("y_mean", "pop")}}
    past = PAST.drop(columns="f")
    capped = shops(None, **settings, upper={"y_mean": "pop"}).fit(past).transform(given)
    assert (capped["y_P90"] <= capped["pop"]).all()


def test_shares_that_have_always_summed_to_one_get_a_warning():
    target = KNOWN["target"] | {"rest_f": "rest"}
    ratios = KNOWN["ratios"] | {"other": ("rest_f", "pop")}
    with pytest.warns(UnreliableWarning, match="always summed to 1"):
        shops(None, target=target, ratios=ratios).fit(PAST.eval("rest = y").eval("rest_f = f"))


@pytest.mark.parametrize("part", ["y", "y_P50"])
def test_a_ratio_of_quantiles_is_told_the_name_of_their_mean(part):
    model = shops(None, target={"y_mean": "y", "pop": "pop"}, ratios={"share": (part, "pop")})
    with pytest.raises(ValueError, match="Use 'y_mean' in ratios="):
        model.fit(PAST.drop(columns="f"))


@pytest.mark.parametrize("spread", ["errors", "size"])
def test_a_corrected_known_figure_moves_only_its_sums(spread):
    given = PAST[-3:].assign(plan=[np.nan, PAST["pop"].iloc[-2] + 30, np.nan])
    model = shops(None, **KNOWN, fixed={"pop": "plan"}, spread=spread).fit(PAST)
    assert_close(model.transform(given)["pop"], given["pop"] + [30, 30, 0])


@pytest.mark.parametrize("gap", [1.5, 3, 1000])
@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_a_known_measure_that_is_off_by_its_rounding_is_named_as_the_cause(gap):
    fitted = shops(None, **KNOWN).fit(PAST.eval("pop = pop * 2500"))
    with pytest.raises(InputError, match="Correct the sums"):
        fitted.transform(PAST[-3:].assign(pop=[1e6 + gap, 6e5, 4e5]))


def test_a_measure_with_only_zeros_is_named():
    given = PAST[-3:].assign(pop=[np.nan, 2000, 0])
    with pytest.warns(ReconcileWarning) as caught:
        shops(None, **KNOWN).fit(PAST).transform(given)
    assert str(caught[0].message).startswith("For 'pop': 'shop=B' have only zero")


def test_explain_says_how_to_name_a_measure():
    with pytest.raises(ValueError, match="in model="):
        shops(None, **KNOWN).fit(PAST).explain(PAST, "A", 59, measure="share")
