"""The simulations on which `QuantileReconciler` was designed. No real data took part in that.

A model knows each node's true law, but misses its location by chance, at each node on its own. Its
quantiles are as wide as that makes its errors. Run `python -m benchmarks.quantile_design`.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import gmean

import reconcile as rc
from benchmarks.pages import markdown_table
from reconcile.probabilistic import QuantileReconciler, quantile_moments

NINE = np.arange(1, 10) / 10
THREE = np.array([0.1, 0.5, 0.9])
KINDS = (
    "Gaussian, unrelated",
    "Gaussian, related",
    "skewed",
    "counts",
    "sparse counts",
    "sparse counts, blurred",
)
N_PAST = 100
N_AHEAD = 30
N_OUTCOMES = 2000  # Each forecast is scored against so many, so the scores hold little chance.
MISS = 0.3  # The model's error, in deviations of the true law.


def crossed_hierarchy():
    group, item, shop = np.indices((4, 5, 6)).reshape(3, -1)
    keys = {"group": group, "item": item, "shop": shop}
    return rc.CrossSectionalHierarchy.from_keys(keys, "group/item * shop")


def outcomes(kind, hierarchy, count, rng):
    """Return (count, nodes) values, with shocks that all series, each group and each shop share."""
    sizes = np.random.default_rng(0).lognormal(0, 0.8, (4, 5, 6))
    shared = rng.normal(size=(count, 1, 1, 1)) + rng.normal(size=(count, 4, 1, 1))
    shared = (shared + rng.normal(size=(count, 1, 1, 6))) / np.sqrt(3)
    alone = rng.normal(size=(count, 4, 5, 6))
    if kind == "Gaussian, unrelated":
        bottom = sizes * (10 + alone)
    elif kind == "Gaussian, related":
        bottom = sizes * (10 + 0.8 * shared + 0.6 * alone)
    elif kind == "skewed":
        bottom = sizes * np.exp(0.35 * shared + 0.5 * alone)
    elif kind == "counts":
        bottom = rng.poisson(2 * sizes * np.exp(0.2 * shared + 0.4 * alone))
    else:
        bottom = rng.poisson(0.15 * sizes * np.exp(0.2 * shared + 0.4 * alone))
    return hierarchy.aggregate(bottom.reshape(count, -1))


def model_quantiles(truth, probabilities, n_rows, rng):
    """Return (quantiles, rows, nodes): the true ones, at scores that are shifted and widened."""
    misses = MISS * rng.normal(size=(n_rows, truth.shape[1]))
    scores = np.sqrt(1 + MISS**2) * ndtri(probabilities)[:, None, None] + misses
    true_scores = ndtri((np.arange(len(truth)) + 0.5) / len(truth))
    places = np.minimum(np.searchsorted(true_scores, scores), len(truth) - 1)
    return np.sort(truth, axis=0)[places, np.arange(truth.shape[1])]


def pinball_by_level(hierarchy, quantiles, probabilities, actual):
    losses = np.zeros(hierarchy.n_nodes)
    for probability, by_row in zip(probabilities, quantiles, strict=True):
        for row in by_row:
            errors = actual - row
            losses += (errors * (probability - (errors < 0))).sum(axis=0)
    return np.array([losses[nodes].sum() for nodes in hierarchy.levels.values()])


def upper_coverage(hierarchy, quantiles, actual):
    is_inside = (quantiles[0] <= actual[:, None]) & (actual[:, None] <= quantiles[-1])
    return np.delete(is_inside, hierarchy.bottom, axis=2).mean()


def scores(kind, probabilities, has_past_forecasts=False):
    """Return the pinball loss over the input's by level, and both coverages of the upper nodes."""
    rng = np.random.default_rng(1)
    hierarchy = crossed_hierarchy()
    truth = outcomes(kind, hierarchy, 20_000, rng)
    past_actuals = outcomes(kind, hierarchy, N_PAST, rng)
    given = model_quantiles(truth, probabilities, N_AHEAD, rng)
    if kind == "sparse counts, blurred":  # As from a neural model, whose zeros are not exact.
        given = np.sort(np.abs(given + rng.normal(0, 0.03, given.shape)), axis=0)
        given[0] = np.where(given[0] < 0.1, 0.0, given[0])
    actual = outcomes(kind, hierarchy, N_OUTCOMES, rng)
    past_base = None
    if has_past_forecasts:
        past_quantiles = model_quantiles(truth, probabilities, N_PAST, rng)
        past_base, _ = quantile_moments(past_quantiles, probabilities)

    model = QuantileReconciler(hierarchy=hierarchy).fit(past_base, past_actuals)
    ours = model.predict_quantiles(dict(zip(probabilities, given, strict=True)), probabilities)
    loss = pinball_by_level(hierarchy, ours, probabilities, actual)
    loss /= pinball_by_level(hierarchy, given, probabilities, actual)
    return loss, upper_coverage(hierarchy, ours, actual), upper_coverage(hierarchy, given, actual)


def table():
    records = []
    for kind in KINDS:
        for probabilities, has_past_forecasts in ((THREE, False), (NINE, False), (NINE, True)):
            loss, ours, theirs = scores(kind, probabilities, has_past_forecasts)
            records.append(
                {
                    "Law": kind,
                    "Quantiles": len(probabilities),
                    "Past forecasts": "yes" if has_past_forecasts else "no",
                    "Pinball loss": f"{gmean(loss):.3f}",
                    "By level": " ".join(f"{ratio:.3f}" for ratio in loss),
                    "Coverage": f"{ours:.1%}",
                    "The input's": f"{theirs:.1%}",
                }
            )
    return markdown_table(records)


if __name__ == "__main__":
    print(table())
