"""Scores of reconciled distributions: sections of the accuracy benchmark.

A loss is the pinball loss, summed over a level's series, steps and origins, and divided by that of
the input. A set's score is the geometric mean of those ratios over its levels.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import gmean

import reconcile as rc
from benchmarks import real_data
from benchmarks.forecasting import EIGHT_SETS, read_rivals, read_sales
from benchmarks.intervals import QUANTILES, distribution_scores
from benchmarks.pages import markdown_table
from reconcile.exceptions import ReconcileWarning
from reconcile.hierarchy import unconstrained
from reconcile.probabilistic import (
    ConditioningReconciler,
    CopulaReconciler,
    GaussianReconciler,
    QuantileReconciler,
    reorder_draws,
)
from reconcile.tables import aggregate

DECILES = {f"q{percent}": percent / 100 for percent in range(10, 100, 10)}
N_DRAWS = 1000


def _reconciled_deciles(name):
    """Return a set's stored deciles with `y`, and the same rows as `TableReconciler` gives them."""
    settings = EIGHT_SETS[name]
    sales = read_sales(name, settings.keys)
    given = []
    results = []
    for (first, cutoff), rows in read_rivals(name).groupby(["first", "cutoff"]):
        history = sales[sales["date"].between(first, cutoff)].rename(columns={"date": "ds"})
        history = aggregate(history, structure=settings.formula, fill=True)
        history = history.rename(columns={"ds": "date"})[[*settings.keys, "date", "y"]]
        model = rc.TableReconciler(structure=settings.formula, time="date").fit(history)
        results.append(model.transform(rows[[*settings.keys, "date", *DECILES]]))
        given.append(rows)
    return pd.concat(given, ignore_index=True), pd.concat(results, ignore_index=True)


def _decile_losses(table, actual):
    errors = actual.to_numpy()[:, None] - table[list(DECILES)].to_numpy()
    return pd.Series((errors * (np.array(list(DECILES.values())) - (errors < 0))).sum(axis=1))


def pretrained_model():
    """A pretrained model's deciles on the eight sets, with past actuals alone."""
    records = []
    losses = []
    for name, settings in EIGHT_SETS.items():
        given, ours = _reconciled_deciles(name)
        if not (np.diff(ours[list(DECILES)], axis=1) >= 0).all():
            raise AssertionError(f"Some quantiles of {name} cross, or are missing.")
        actual = given["y"]
        has_key = given[settings.keys].notna()
        level = has_key.groupby(settings.keys).ngroup()
        by_level = _decile_losses(ours, actual).groupby(level).sum()
        losses.append(gmean(by_level / _decile_losses(given, actual).groupby(level).sum()))
        is_upper = ~has_key.all(axis=1)
        records.append(
            {
                "Set": name,
                "Pinball loss": f"{losses[-1]:.3f}",
                "Coverage": f"{actual.between(ours['q10'], ours['q90'])[is_upper].mean():.1%}",
                "The input's": f"{actual.between(given['q10'], given['q90'])[is_upper].mean():.1%}",
            }
        )
    return markdown_table([*records, {"Set": "all", "Pinball loss": f"{gmean(losses):.3f}"}])


def _weeks_of_items():
    """Return m5_small's bottom series, each with its own days and weeks, and no sum across them."""
    both, origins = real_data.rolling("m5_small", "cross-temporal")
    items = both.cross_sectional.bottom
    hierarchy = rc.CrossTemporalHierarchy(unconstrained(len(items)), both.temporal)
    width = both.grid.width
    nodes = (items[:, None] * width + np.arange(width)).ravel()
    chosen = []
    for origin in origins:
        residuals, base, std, actual = (table[:, nodes] for table in origin)
        actual = hierarchy.aggregate(actual[:, hierarchy.bottom])
        chosen.append(real_data.Origin(residuals, base, std, actual))
    return hierarchy, chosen


def _mint(hierarchy):
    return rc.MinTReconciler(hierarchy, robust=True, rescale=True)


def _wrapped(wrapper, uses_std, hierarchy, origin):
    model = wrapper(_mint(hierarchy)).fit(origin.residuals)
    return model.predict_quantiles(origin.base, QUANTILES, std=origin.std if uses_std else None)


def _from_quantiles(hierarchy, origin):
    given = {p: np.maximum(origin.base + ndtri(p) * origin.std, 0) for p in QUANTILES}
    model = QuantileReconciler(hierarchy=hierarchy).fit(origin.residuals)
    return model.predict_quantiles(given, QUANTILES)


def _from_draws(is_permbu, hierarchy, origin):
    noise = np.random.default_rng(0).standard_normal((N_DRAWS, *origin.base.shape))
    draws = origin.base + origin.std * noise
    if is_permbu:
        draws = reorder_draws(draws, origin.residuals, hierarchy=hierarchy)
    else:
        draws = reorder_draws(draws, origin.residuals)
        model = rc.MinTReconciler(hierarchy).fit(origin.residuals)
        draws = model.transform_samples(draws)
    return np.quantile(draws, QUANTILES, axis=0)


def _conditioned(method, hierarchy, origin):
    model = ConditioningReconciler(hierarchy, method, n_samples=N_DRAWS).fit(origin.residuals)
    return model.predict_quantiles(origin.base, QUANTILES, std=origin.std)


COUNTS = partial(CopulaReconciler, marginal="count")
# What the user has, what to call, how, and whether that needs a tree.
CALLS = [
    ("residuals", "`GaussianReconciler`", partial(_wrapped, GaussianReconciler, False), False),
    ("residuals", "`CopulaReconciler`", partial(_wrapped, COUNTS, False), False),
    ("and a `std`", "`GaussianReconciler`", partial(_wrapped, GaussianReconciler, True), False),
    ("and a `std`", "`CopulaReconciler`", partial(_wrapped, COUNTS, True), False),
    ("quantiles", "`QuantileReconciler`", _from_quantiles, False),
    ("draws", "`reorder_draws`, then `transform_samples`", partial(_from_draws, False), False),
    ("draws", "`reorder_draws(hierarchy=)`: PERMBU", partial(_from_draws, True), True),
    ("counts", '`ConditioningReconciler`, `"exact"`', partial(_conditioned, "exact"), True),
    ("counts", '`ConditioningReconciler`, `"top-down"`', partial(_conditioned, "top-down"), True),
    ("counts", '`ConditioningReconciler`, `"buis"`', partial(_conditioned, "buis"), False),
    ("counts", '`ConditioningReconciler`, `"mixed"`', partial(_conditioned, "mixed"), False),
]


def what_to_call():
    """Every route, from the same forecasts of exponential smoothing, on three sets of counts."""
    sets = {
        "pasta": real_data.rolling("pasta"),
        "m5_small": real_data.rolling("m5_small"),
        "m5_small, by week": _weeks_of_items(),
    }
    records = []
    for has, call, quantiles_of, needs_tree in CALLS:
        record = {"You have": has, "Call": call}
        for name, (hierarchy, origins) in sets.items():
            if needs_tree and name == "m5_small":
                record[name] = "no tree"
                continue
            latest = origins[len(origins) // 2 :]
            with warnings.catch_warnings(record=True, action="always") as caught:
                scores = distribution_scores(hierarchy, latest, partial(quantiles_of, hierarchy))
            record[name] = f"{scores[0]:.3f}, {scores[1]:.0%}"
            ours = [w.message for w in caught if issubclass(w.category, ReconcileWarning)]
            if any(warning.kind == "collapsed_sample" for warning in ours):
                record[name] += " †"
        records.append(record)
    return markdown_table(records)
