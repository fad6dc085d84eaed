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


@pytest.mark.parametrize("column", ["pop", "f"])
def test_a_measure_in_thousands_is_named(column):
    fitted = shops(None, **KNOWN).fit(PAST)
    with pytest.warns(UnreliableWarning, match="same units|never exceeded") as caught:
        fitted.transform(PAST.eval(f"{column} = {column} / 1000"))
    assert (caught[0].message.kind, caught[0].message.subject) == ("other_units", column)
    assert caught[0].message.factor == pytest.approx(0.001, rel=0.1)


def test_series_that_are_out_of_season_are_not_taken_for_other_units(recwarn):
    seasonal = PAST.assign(y=PAST["y"] * (PAST["day"] < 30))
    shops(None, models="f").fit(seasonal).transform(PAST.eval("f = f / 1000"))
    assert not recwarn.list


def test_a_share_above_one_gets_a_warning_whose_advice_works():
    given = PAST[-3:].assign(f=lambda rows: rows["pop"] * 1.05)
    with pytest.warns(UnreliableWarning, match="never exceeded 1.*upper={'share': 'one'}"):
        shops(None, **KNOWN).fit(PAST).transform(given)
    capped = shops(None, **KNOWN, upper={"share": "one"}).fit(PAST).transform(given.assign(one=1))
    assert_close(capped["share"], [1, 1, 1])


def test_one_limit_on_a_rate_in_per_cent_gets_a_warning():
    fitted = shops(None, **KNOWN, lower={"share": "least"}).fit(PAST)
    with pytest.warns(UnreliableWarning) as caught:
        fitted.transform(PAST[-3:].assign(least=[0.1, 0.1, 45]))
    assert "ratio_units" in [warning.message.kind for warning in caught]


def test_a_quantile_above_its_known_denominator_gets_a_warning_whose_advice_works():
    given = PAST[-3:].drop(columns=["y", "f"]).eval("y_P10 = 0.8 * pop").eval("y_P90 = 1.05 * pop")
    settings = {"target": {"y_mean": "y", "pop": "pop"}, "ratios": {"share": ("y_mean", "pop")}}
    past = PAST.drop(columns="f")
    with pytest.warns(UnreliableWarning, match="'y_P90' passes 'pop'.*upper={'y_mean': 'pop'}"):
        shops(None, **settings).fit(past).transform(given)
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
def test_a_known_measure_that_is_off_by_its_rounding_is_named_as_the_cause(gap):
    fitted = shops(None, **KNOWN).fit(PAST.eval("pop = pop * 2500"))
    with pytest.raises(InputError, match="Correct the sums"):
        fitted.transform(PAST[-3:].assign(pop=[1e6 + gap, 6e5, 4e5]))


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_one_series_of_a_known_measure_in_other_units_is_named(factor):
    given = PAST[-3:].assign(pop=lambda rows: rows["pop"] * [np.nan, 1, factor])
    with pytest.warns(UnreliableWarning, match="same units|never exceeded") as caught:
        shops(None, **KNOWN).fit(PAST).transform(given)
    assert "shop=B" in str(caught[0].message)
    assert caught[0].message.factor == pytest.approx(factor, rel=0.5)


@pytest.mark.slow
def test_the_command_notes_a_share_above_one(tmp_path):
    PAST.fillna("Total").to_csv(tmp_path / "past.csv", index=False)
    given = PAST[-3:].drop(columns="y").assign(day=100, f=lambda rows: rows["pop"] * 1.05)
    given.fillna("Total").to_csv(tmp_path / "given.csv", index=False)
    words = "run given.csv --history past.csv --structure shop --time day -o out.csv"
    words += " --target f=y --target pop=pop --ratio share=f/pop"
    command = [sys.executable, "-m", "reconcile", *words.split()]
    done = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert "--upper share=one" in " ".join(done.stderr.split())


def test_a_backtest_warns_of_a_share_above_one_too():
    near_one = PAST.eval("pop = 1.001 * y")
    with pytest.warns(UnreliableWarning, match="never exceeded 1"):
        shops(None, **KNOWN).backtest(near_one)


def test_a_measure_with_only_zeros_is_named():
    given = PAST[-3:].assign(pop=[np.nan, 2000, 0])
    with pytest.warns(ReconcileWarning) as caught:
        shops(None, **KNOWN).fit(PAST).transform(given)
    assert str(caught[0].message).startswith("For 'pop': 'shop=B' have only zero")


def test_explain_says_how_to_name_a_measure():
    with pytest.raises(ValueError, match="in model="):
        shops(None, **KNOWN).fit(PAST).explain(PAST, "A", 59, measure="share")
