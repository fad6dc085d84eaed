"""`check_reconciler` passes all that we export, and each of its checks can fail."""

import inspect
import os
import warnings

import numpy as np
import pandas as pd
import pytest

import reconcile as rc
from reconcile import probabilistic as pr
from reconcile._checks import CHECKS
from reconcile.covariance import SHORT_NAMES
from reconcile.exceptions import UnreliableWarning
from reconcile.reconcilers import BOUNDS, Capabilities, ReconcilerDriver

ROUNDS = int(os.environ.get("RECONCILE_ROUNDS", 1))
MINT = rc.MinTReconciler
HOURS = rc.TemporalHierarchy(6)
BOTH = rc.CrossTemporalHierarchy(rc.CrossSectionalHierarchy([[1, 1]]), rc.TemporalHierarchy(4))
EXPORTED = {
    **{name: MINT(HOURS if name == "wishart" else None, name) for name in SHORT_NAMES},
    **{f"nonnegative={how}": MINT(nonnegative=how) for how in (True, "clip", "kann")},
    **{f"along {side}": MINT(BOTH, along=side) for side in ("temporal", "cross_sectional")},
    "immutable": MINT(immutable=[0]),
    "bounds": MINT(bounds=(0, None)),
    "robust": MINT(robust=True, rescale=True),
    "bottom-up": rc.BottomUpReconciler(nonnegative=True),
    **{
        f"top-down, {shares}": rc.TopDownReconciler(proportions=shares)
        for shares in ("forecast", "average", "of_averages")
    },
    "middle-out": rc.MiddleOutReconciler(),
    "level-conditional": rc.LevelConditionalReconciler(),
    "one level": rc.LevelConditionalReconciler(level=1, nonnegative=True),
    "endogenous": rc.LevelConditionalReconciler(covariance="shr", constraint="endogenous"),
    "two-step": rc.TwoStepReconciler(nonnegative=True),
    "iterative": rc.IterativeReconciler(first="auto"),
    **{loss: rc.ConvexReconciler(loss=loss) for loss in ("squared", "huber", "absolute")},
    "integer": rc.ConvexReconciler(loss="absolute", integer=True),
    "ratios": rc.RatioReconciler(),
    "ratios, wlsv": rc.RatioReconciler(covariance="wlsv", nonnegative=True),
    "erm": rc.ERMReconciler(),
    "erm, wls": rc.ERMReconciler(covariance="wls", nonnegative=True),
    **{
        f"score-optimal, {form}": pr.ScoreOptimalReconciler(parameterization=form, max_iter=3)
        for form in ("projection", "covariance", "cholesky", "free")
    },
    "auto": rc.AutoReconciler(),
    "gaussian": pr.GaussianReconciler(MINT()),
    "gaussian, textbook": pr.GaussianReconciler(MINT(), cv=None),
    "bootstrap": pr.BootstrapReconciler(MINT(rescale=True)),
    "conformal": pr.ConformalReconciler(MINT()),
    "copula": pr.CopulaReconciler(MINT(), marginal="continuous", n_samples=200),
    "counts": pr.CopulaReconciler(MINT(), marginal="count", n_samples=200),
    "quantiles": pr.QuantileReconciler(n_samples=200),
    "conditioning": pr.ConditioningReconciler(n_samples=200),
    "average": rc.AverageReconciler([MINT(), rc.BottomUpReconciler()]),
    "horizon-wise": rc.HorizonWiseReconciler(MINT()),
    "pipeline": rc.ReconcilerPipeline([("bias", rc.BiasCorrector()), ("mint", MINT())]),
}


def marked_if_slow(name):
    if name == "ratios, wlsv":
        return pytest.param(name, marks=pytest.mark.long)
    if name in ("integer", "quantiles", "conditioning", "ratios"):
        return pytest.param(name, marks=pytest.mark.slow)
    return name


@pytest.mark.parametrize("name", [marked_if_slow(name) for name in EXPORTED])
def test_ours_pass(name):
    rc.check_reconciler(EXPORTED[name], n_rounds=ROUNDS)


def test_every_exported_reconciler_is_checked():
    exported = {getattr(module, name) for module in (rc, pr) for name in module.__all__}
    kinds = {one for one in exported if inspect.isclass(one) and issubclass(one, rc.Reconciler)}
    assert kinds - set(map(type, EXPORTED.values())) == {rc.Reconciler}


class Sums(rc.Reconciler):
    """Bottom-up, which each subclass spoils in one way."""

    claims = Capabilities()

    def capabilities(self):
        return self.claims

    def reconcile(self, batch):
        return self.spoiled(self.summed(batch.values), batch.values)

    def summed(self, rows):
        return self.hierarchy_.aggregate(rows[:, self.hierarchy_.bottom])

    def spoiled(self, summed, base):
        return summed


class Incoherent(Sums):
    def spoiled(self, summed, base):
        return base + 0


class IgnoresBounds(Sums):
    claims = Capabilities(options=[BOUNDS])


class Writes(Sums):
    def fit(self, X, y):
        X *= 1.01
        return super().fit(X, y)


class Centres(Sums):
    def spoiled(self, summed, base):
        return summed - summed.mean(axis=0)


class LeavesGaps(Sums):
    claims = Capabilities(fills_gaps=True)


class ByPosition(Sums):
    def transform(self, X):
        result = super().transform(np.asarray(X))
        return pd.DataFrame(result, columns=X.columns) if hasattr(X, "columns") else result


class HoldsALambda(Sums):
    def learn(self, history):
        self.rule_ = lambda: None


class Cubes(Sums):
    claims = Capabilities(linear=True, keeps_coherent=True)

    def spoiled(self, summed, base):
        return self.summed(base**3)


class Rounds(Sums):
    def spoiled(self, summed, base):
        return self.summed(base.round(3))


class SharesRounding(Sums):
    def spoiled(self, summed, base):
        large = base.max(axis=1, keepdims=True) * 1e5
        return self.summed((base + large) - large)


class ZeroFills(MINT):
    def learn(self, history):
        super().learn(type(history)(np.nan_to_num(history.residuals)))


class Unguarded(Sums):
    """It divides by past sizes, and skips the guard that would say so."""

    def learn(self, history):
        self.sizes_ = history.X.mean(axis=0)
        self.gap_ = np.abs(history.X - self.summed(history.X)).mean() + 1e-9

    def spoiled(self, summed, base):
        gap = np.abs(base - summed).mean(axis=1, keepdims=True)
        return self.summed(base + base / self.sizes_ + gap / self.gap_)

    @property
    def driver(self):
        return UnguardedDriver(self)


class UnguardedDriver(ReconcilerDriver):
    def run_and_warn(self, batch):
        return self.run(batch)


class Nags(Sums):
    def spoiled(self, summed, base):
        warnings.warn("Are you sure?", stacklevel=1)
        return summed


FAULTS = {
    "adds_up": Incoherent,
    "obeys_limits": IgnoresBounds,
    "leaves_input_alone": Writes,
    "treats_rows_alone": Centres,
    "fills_gaps": LeavesGaps,
    "takes_frames": ByPosition,
    "takes_dask": Centres,
    "clones_and_pickles": HoldsALambda,
    "is_linear": Cubes,
    "keeps_coherent": Cubes,
    "ignores_units": Rounds,
    "handles_unequal_sizes": SharesRounding,
    "ignores_empty_rows": ZeroFills,
    "distrusts_gaps": ZeroFills,
    "survives_a_dead_series": Unguarded,
    "survives_a_launch": Unguarded,
    "survives_coherent_residuals": Unguarded,
    "is_quiet": Nags,
}


@pytest.mark.parametrize("name", CHECKS)
def test_each_check_can_fail(name):
    rc.check_reconciler(Sums(), checks=[name])
    with pytest.raises(AssertionError, match=f"fails '{name}'"):
        rc.check_reconciler(FAULTS[name](), checks=[name])


@pytest.mark.parametrize(("subject", "passes"), [("total", True), (["total"], True), (None, False)])
def test_a_warning_names_a_series_by_its_subject_and_not_its_text(subject, passes):
    class Warns(Unguarded):
        def spoiled(self, summed, base):
            warnings.warn(UnreliableWarning("'total' is singular.", subject=subject), stacklevel=1)
            return 10 * summed

    reconciler = Warns(rc.CrossSectionalHierarchy.from_keys({"shop": ["A", "B"]}, "shop"))
    rc.check_reconciler(reconciler, checks=["handles_unequal_sizes"])
    if passes:
        rc.check_reconciler(reconciler, checks=["survives_a_launch"])
    else:
        with pytest.raises(AssertionError, match="has a series as its subject"):
            rc.check_reconciler(reconciler, checks=["survives_a_launch"])


def test_an_interval_that_gaps_narrow_by_over_half_fails():
    class Narrows(pr.GaussianReconciler):
        def learn(self, history):
            super().learn(history)
            self.width_ = 0.45 if np.isnan(history.residuals).any() else 1.0

        def predict_interval(self, base, coverage):
            return base, base + self.width_

    with pytest.raises(AssertionError, match=r"a width of 0\.45, from 1"):
        rc.check_reconciler(Narrows(MINT()), checks=["distrusts_gaps"])


def test_an_exemption_needs_a_known_check_and_a_reason():
    def exempt(**reasons):
        return type("Exempt", (Rounds,), {"claims": Capabilities(exempt=reasons)})()

    rc.check_reconciler(exempt(ignores_units="It rounds."), checks=["ignores_units"])
    with pytest.raises(ValueError, match="Give the reason"):
        rc.check_reconciler(exempt(ignores_units=""))
    with pytest.raises(ValueError, match="got 'units'"):
        rc.check_reconciler(exempt(units="It rounds."))
