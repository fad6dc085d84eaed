"""On a calendar, a user's subclass of one of our reconcilers is used or refused, never replaced."""

import numpy as np
import pytest
from calendar_tables import ends_of, history
from oracle import assert_close

import reconcile as rc
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler

pytestmark = pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning")

ARGUMENTS = {
    rc.BottomUpReconciler: (),
    rc.MinTReconciler: (),
    rc.AutoReconciler: (),
    rc.AverageReconciler: ([rc.BottomUpReconciler(), rc.MinTReconciler()],),
    GaussianReconciler: (rc.MinTReconciler(),),
    CopulaReconciler: (rc.BottomUpReconciler(),),
}


@pytest.fixture(scope="module")
def forecasts_of():
    table = history(np.random.default_rng(0), "2023-01-02", 455)
    past = table[ends_of(table) <= "2024-01-01"]
    base = table[table["ds"] >= "2024-01-01"]

    def forecasts(reconciler):
        fitted = rc.TableReconciler(reconciler, structure="a * b", grain="grain").fit(past)
        return fitted.transform(base)["f"].to_numpy()

    return forecasts


def overriding(parent, method):
    def override(self, *arguments, **options):
        return getattr(parent, method)(self, *arguments, **options)

    return type("Mine", (parent,), {method: override})(*ARGUMENTS[parent])


@pytest.mark.parametrize("parent", ARGUMENTS)
def test_a_subclass_that_changes_nothing_works(forecasts_of, parent):
    class Described(parent):
        def description(self):
            return "Mine"

    arguments = ARGUMENTS[parent]
    assert_close(forecasts_of(Described(*arguments)), forecasts_of(parent(*arguments)))


def test_a_subclass_that_presets_parameters_works(forecasts_of):
    class Capped(rc.MinTReconciler):
        def __init__(self, hierarchy=None):
            super().__init__(hierarchy, "wlsv", bounds=(None, {"month": 100}))

    expected = forecasts_of(rc.MinTReconciler(covariance="wlsv", bounds=(None, {"month": 100})))
    assert_close(forecasts_of(Capped()), expected)


@pytest.mark.parametrize("method", ["reconcile", "learn", "transform"])
@pytest.mark.parametrize("parent", ARGUMENTS)
def test_an_override_that_would_be_ignored_is_refused(forecasts_of, parent, method):
    if (parent, method) == (rc.MinTReconciler, "reconcile"):
        return
    with pytest.raises(ValueError, match=f"Mine overrides '{method}'"):
        forecasts_of(overriding(parent, method))


def test_it_is_refused_inside_others_too(forecasts_of):
    mine = overriding(rc.BottomUpReconciler, "reconcile")
    for outer in (
        GaussianReconciler(mine),
        rc.AverageReconciler([rc.MinTReconciler(), mine]),
        rc.AutoReconciler(candidates=[mine]),
    ):
        with pytest.raises(ValueError, match="Mine overrides 'reconcile'"):
            forecasts_of(outer)


def test_the_reconcile_of_a_mint_subclass_is_used(forecasts_of):
    class Doubled(rc.MinTReconciler):
        def reconcile(self, batch):
            return 2 * super().reconcile(batch)

    expected = 2 * forecasts_of(rc.MinTReconciler())
    assert_close(forecasts_of(Doubled()), expected)
    assert_close(forecasts_of(rc.AverageReconciler([Doubled()])), expected)
