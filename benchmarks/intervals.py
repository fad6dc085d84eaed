"""How well intervals cover: sections of the accuracy benchmark."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import gmean

import reconcile as rc
from benchmarks import real_data
from benchmarks.pages import markdown_table
from reconcile.datasets import make_m5
from reconcile.probabilistic import (
    BootstrapReconciler,
    ConformalReconciler,
    CopulaReconciler,
    GaussianReconciler,
)

QUANTILES = np.arange(0.05, 1, 0.1)


def outcome(is_met):
    return "met" if is_met else "**missed**"


def coverage_by_level(wrapper, n_items, seeds):
    shares = []
    for seed in seeds:
        data = make_m5(n_items, n_forecasts=200, random_state=seed)
        fitted = wrapper(rc.MinTReconciler(data.hierarchy)).fit(data.residuals)
        lower, upper = fitted.predict_interval(data.base)
        inside = (lower <= data.actual) & (data.actual <= upper)
        shares.append([inside[:, at].mean() for at in data.hierarchy.levels.values()])
    return np.mean(shares, axis=0)


def simulated():
    records = []
    for n_items in (60, 300, 700):
        for wrapper in (GaussianReconciler, BootstrapReconciler, ConformalReconciler):
            shares = coverage_by_level(wrapper, n_items, range(5))
            records.append(
                {
                    "Nodes": f"{14 * n_items + 154:,}",
                    "Wrapper": wrapper.__name__,
                    "Total": f"{shares[0]:.1%}",
                    "Mean of levels": f"{shares.mean():.1%}",
                    "Lowest level": f"{shares.min():.1%}",
                    "Outcome": outcome(0.87 <= shares.mean() <= 0.93 and shares.min() >= 0.8),
                }
            )
    return markdown_table(records)


def distribution_scores(hierarchy, origins, quantiles_of):
    """Return the relative pinball loss, and the coverage of upper nodes: ours, and the base's."""
    actual = np.vstack([one.actual for one in origins])
    base = np.hstack([one.base + ndtri(QUANTILES)[:, None, None] * one.std for one in origins])
    losses, shares = [], []
    for ends in (np.hstack([quantiles_of(one) for one in origins]), base):
        errors = actual - ends
        loss = (errors * (QUANTILES[:, None, None] - (errors < 0))).sum(axis=(0, 1))
        losses.append(np.array([loss[at].sum() for at in hierarchy.levels.values()]))
        shares.append(
            np.delete((errors[0] >= 0) & (errors[-1] <= 0), hierarchy.bottom, axis=1).mean()
        )
    return gmean(losses[0] / losses[1]), *shares


def on_real_data(name, wrapper, **settings):
    hierarchy, origins = real_data.rolling(name)
    model = wrapper(rc.MinTReconciler(hierarchy, robust=True, rescale=True), **settings)
    return distribution_scores(
        hierarchy,
        origins,
        lambda one: model.fit(one.residuals).predict_quantiles(one.base, QUANTILES, std=one.std),
    )


def five_sets():
    records = []
    for wrapper, settings, names, target in (
        (GaussianReconciler, {}, real_data.FIVE_SETS, 0.970),
        (CopulaReconciler, {"marginal": "count"}, ("m5_small", "pasta"), 0.920),
    ):
        scores = {name: on_real_data(name, wrapper, **settings) for name in names}
        for name, (loss, ours, theirs) in scores.items():
            is_near = min(abs(ours - theirs), abs(ours - 0.9)) <= 0.05
            records.append(
                {
                    "Wrapper": wrapper.__name__,
                    "Set": name,
                    "Pinball loss": f"{loss:.3f}",
                    "Coverage": f"{ours:.1%}",
                    "The base's": f"{theirs:.1%}",
                    "Target": "87% or more" if settings else "within 5 points of that or of 90%",
                    "Outcome": outcome(ours >= 0.87 if settings else is_near),
                }
            )
        loss = gmean([score[0] for score in scores.values()])
        overall = {"Pinball loss": f"{loss:.3f}", "Target": f"{target:.3f}"}
        records.append(
            {
                "Wrapper": wrapper.__name__,
                "Set": "all",
                **overall,
                "Outcome": outcome(loss <= target),
            }
        )
    return markdown_table(records)
