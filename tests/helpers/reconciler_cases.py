"""Every reconciler, and a problem on each kind of hierarchy to try it on."""

import numpy as np
from oracle import random_problem
from sklearn.base import clone

import reconcile as rc

RECONCILERS = {
    "mint": rc.MinTReconciler,
    "nonnegative": lambda h: rc.MinTReconciler(h, "wlsv", nonnegative=True),
    "immutable": lambda h: rc.MinTReconciler(h, immutable=[0]),
    "bottom_up": rc.BottomUpReconciler,
    "top_down": rc.TopDownReconciler,
    "historical": lambda h: rc.TopDownReconciler(h, "average"),
    "middle_out": rc.MiddleOutReconciler,
    "level_conditional": rc.LevelConditionalReconciler,
    "two_step": rc.TwoStepReconciler,
    "iterative": lambda h: rc.IterativeReconciler(h, first="auto"),
    "convex": lambda h: rc.ConvexReconciler(h, loss="huber"),
    "erm": rc.ERMReconciler,
    "auto": lambda h: rc.AutoReconciler(h, cv=2, candidates=["wlsv", "shr"]),
    "gaussian": lambda h: rc.probabilistic.GaussianReconciler(rc.MinTReconciler(h)),
    "bootstrap": lambda h: rc.probabilistic.BootstrapReconciler(rc.MinTReconciler(h)),
    "copula": lambda h: rc.probabilistic.CopulaReconciler(rc.MinTReconciler(h)),
    "quantiles": lambda h: rc.probabilistic.QuantileReconciler(hierarchy=h, n_samples=200),
    "conformal": lambda h: rc.probabilistic.ConformalReconciler(rc.MinTReconciler(h)),
    "score_optimal": lambda h: rc.probabilistic.ScoreOptimalReconciler(
        h, max_iter=2, random_state=0
    ),
    "average": lambda h: rc.AverageReconciler([rc.MinTReconciler(h), rc.BottomUpReconciler()]),
    "horizon_wise": lambda h: rc.HorizonWiseReconciler([rc.MinTReconciler(h, "struc")] * 30),
    "pipeline": lambda h: rc.ReconcilerPipeline(
        [("bias", rc.BiasCorrector()), ("mint", rc.MinTReconciler(h))]
    ),
}


class Case:
    def __init__(self, name, kind):
        self.name = name
        self.hierarchy, errors, self.base = random_problem(kind, 0, 24)
        self.actuals = self.hierarchy.aggregate(np.full((24, self.hierarchy.n_bottom), 10.0))
        self.past = self.actuals - errors
        self.reconciler = RECONCILERS[name](self.hierarchy)
        self.params = {"horizon": np.arange(24) % 3 + 1} if name == "horizon_wise" else {}

    def fit(self, convert=np.asarray):
        return clone(self.reconciler).fit(convert(self.past), convert(self.actuals), **self.params)
