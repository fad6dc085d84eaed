"""Accuracy on real and simulated data: `python -m benchmarks.accuracy [--write] [section ...]`."""

import argparse
import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import gmean

import reconcile as rc
from benchmarks import (
    auto_design,
    auto_regret,
    base_models,
    distributions,
    every_reconciler,
    forecasting,
    forecasting_ratios,
    intervals,
    mint_paper,
    real_data,
    simulations,
    surprises,
    updating,
)
from benchmarks.pages import markdown_table, publish
from reconcile import metrics
from reconcile.covariance import WishartCovariance
from reconcile.model_selection import backtest
from reconcile.probabilistic import BootstrapReconciler, ConformalReconciler, GaussianReconciler

# AvgRelMSE in Table 1 of Di Fonzo and Girolimetto, and from a separate implementation on our data.
GDP = {
    "shr along the cross-section": (0.969, 0.9695),
    "wlsv along time": (0.928, 0.9277),
    "acov along time": (0.923, 0.9223),
    "sar1 along time": (0.928, 0.9278),
    "two-step wlsv + shr": (0.901, 0.9014),
    "two-step acov + shr": (0.895, 0.8953),
    "two-step sar1 + shr": (0.901, 0.9014),
    "iterative wlsv + shr": (0.900, 0.8999),
    "iterative acov + shr": (0.895, 0.8949),
    "iterative sar1 + shr": (0.900, 0.9000),
    "wlsv": (0.904, 0.9045),
    "bdshr": (0.910, 0.9105),
    "acov": (0.902, 0.9016),
    "ols": (None, 1.1983),
    "wlsh": (None, 0.9049),
    "sshr": (None, 0.9116),
    "shr": (None, 0.9041),
}
TOURISM = {
    "ols": 1.0506,
    "struc": 0.9767,
    "wlsv": 0.9558,
    "acov": 0.9625,
    "shr": 0.9480,
    "bdshr": 0.9376,
}
ELECTRICITY = {
    365: {"wlsv": 0.8546, "acov": 0.7216, "shr": 0.6318, "sam": 0.5906, "wishart": 0.6413},
    90: {"wlsv": 0.8524, "acov": 0.7249, "shr": 0.6464, "sam": 0.8636, "wishart": 0.6245},
    30: {"wlsv": 0.8511, "acov": 0.7017, "shr": 0.6483, "wishart": 0.6142},
}
TOLERANCE = 0.0005


def method(name, hierarchy):
    words = name.split()
    if name == "auto":
        return rc.AutoReconciler(hierarchy)
    if name == "shr, rescaled":
        return rc.MinTReconciler(hierarchy, robust=True, rescale=True)
    if name == "wishart, reduced":
        return rc.MinTReconciler(hierarchy, WishartCovariance(reduce=True))
    if words[0] in ("two-step", "iterative"):
        kind = rc.TwoStepReconciler if words[0] == "two-step" else rc.IterativeReconciler
        return kind(hierarchy, words[1], words[3])
    along = {"time": "temporal", "cross-section": "cross_sectional"}.get(words[-1])
    return rc.MinTReconciler(hierarchy, words[0], along=along)


def scores(data, names):
    hierarchy, origins = data
    table = backtest({name: method(name, hierarchy) for name in names}, origins).table()
    return dict(zip(table["method"], table["avg_rel_mse"], strict=True))


def checked(measured, expected):
    """Show a figure, and say so if it is not the one that a separate implementation gives."""
    is_off = expected is not None and not abs(measured - expected) <= TOLERANCE
    return f"{measured:.4f}" + (f" (MISMATCH: expected {expected})" if is_off else "")


def gdp():
    return markdown_table(
        [
            {
                "Method": name,
                "Paper": f"{GDP[name][0]:.3f}" if GDP[name][0] else "",
                "Here": checked(score, GDP[name][1]),
            }
            for name, score in scores(real_data.gdp(), GDP).items()
        ]
    )


def tourism():
    measured = scores(real_data.tourism(), TOURISM)
    return markdown_table([{name: checked(measured[name], TOURISM[name]) for name in TOURISM}])


def electricity():
    records = []
    for days in (15, 30, 60, 90, 180, 365):
        names = ["wlsv", "acov", "shr", "wishart", "wishart, reduced", *["sam"] * (days > 60)]
        measured, expected = scores(real_data.electricity(days), names), ELECTRICITY.get(days, {})
        records.append({"Days": days} | {n: checked(measured[n], expected.get(n)) for n in names})
    return markdown_table(records)


@cache
def rolling_score(name, kind, method_name, with_std, model):
    hierarchy, origins = real_data.rolling(name, kind, model)
    forecasts = [
        method(method_name, hierarchy)
        .fit(one.residuals)
        .transform(one.base, std=one.std if with_std else None)
        for one in origins
    ]
    return real_data.level_score(hierarchy, origins, forecasts)


def rolling_scores(kind, method_name, with_std=False, model="ets"):
    names = real_data.FAR_AHEAD if kind == "far ahead" else real_data.FIVE_SETS
    each = {name: rolling_score(name, kind, method_name, with_std, model) for name in names}
    return each | {"All": gmean(list(each.values()))}


def rolling():
    return markdown_table(
        [
            {"Case": kind, "Method": name + ", with `std`" * with_std}
            | {key: f"{score:.3f}" for key, score in rolling_scores(kind, name, with_std).items()}
            for kind, names in (
                ("cross-sectional", ["wls", "shr", "shr, rescaled", "auto"]),
                ("far ahead", ["shr", "shr, rescaled", "auto"]),
                ("cross-temporal", ["shr", "bdshr", "auto"]),
            )
            for name in names
            for with_std in {"auto": (False, True), "shr, rescaled": (True,)}.get(name, (False,))
        ]
    )


def auto():
    """`AutoReconciler` beside MinT with shrinkage, the usual choice in other libraries."""

    def pooled(kind, with_std):
        return rolling_scores(kind, "shr")["All"], rolling_scores(kind, "auto", with_std)["All"]

    def by_node(data):
        return scores(data, ["shr"])["shr"], scores(data, ["auto"])["auto"]

    cases = {
        "five sets, across series": (pooled("cross-sectional", False), 0.970),
        "the same, with `std`": (pooled("cross-sectional", True), 0.950),
        "two sets, 56 days ahead, with `std`": (pooled("far ahead", True), 0.930),
        "five sets, across series and time, with `std`": (pooled("cross-temporal", True), 0.905),
        "GDP": (by_node(real_data.gdp()), 0.893),
        "tourism": (by_node(real_data.tourism()), 0.935),
        "electricity, 365 days": (by_node(real_data.electricity(365)), 0.605),
        "electricity, 30 days": (by_node(real_data.electricity(30)), 0.635),
    }
    return markdown_table(
        [
            {
                "Data": name,
                "MinT, `shr`": f"{shrinkage:.4f}",
                "`AutoReconciler`": f"{score:.4f}",
                "Target": f"{target:.3f}",
                "Outcome": intervals.outcome(score <= target),
            }
            for name, ((shrinkage, score), target) in cases.items()
        ]
    )


def other_model():
    """Base forecasts that played no part in the design of `AutoReconciler`."""
    names = ("wls", "shr", "auto")
    each = {name: rolling_scores("cross-sectional", name, model="ar")["All"] for name in names}
    return markdown_table([{name: f"{score:.3f}" for name, score in each.items()}])


def combined():
    """The three base models of the five sets, through a long table."""
    scores = {}
    for name in real_data.FIVE_SETS:
        each = {model: real_data.rolling(name, model=model) for model in ("ets", "ar", "season")}
        hierarchy, origins = each["ets"]

        def long(columns, names=hierarchy.names):
            count = len(columns["ets"])
            place = {"unique_id": np.tile(names, count), "ds": np.arange(count).repeat(len(names))}
            return pd.DataFrame(place | {model: own.ravel() for model, own in columns.items()})

        table = rc.TableReconciler(structure=hierarchy, combine="all")
        forecasts = [
            table.fit(
                long({model: -own[at].residuals for model, (_, own) in each.items()}).assign(y=0.0)
            )
            .transform(long({model: own[at].base for model, (_, own) in each.items()}))["all"]
            .to_numpy()
            .reshape(origin.base.shape)
            for at, origin in enumerate(origins)
        ]
        scores[name] = real_data.level_score(hierarchy, origins, forecasts)
    scores["All"] = gmean(list(scores.values()))
    verdict = {"Target": "0.925", "Outcome": intervals.outcome(scores["All"] <= 0.925)}
    return markdown_table([{name: f"{score:.3f}" for name, score in scores.items()} | verdict])


def interval_scores(wrapper, n_samples=1000):
    """Return the coverage of 90% intervals on the electricity data, and the skill of any draws."""
    hierarchy, [(residuals, base, actual)] = real_data.electricity()
    fitted = wrapper(rc.MinTReconciler(hierarchy)).fit(residuals)
    result = {"coverage": metrics.interval_coverage(actual, *fitted.predict_interval(base))}
    if hasattr(fitted, "sample"):
        # With nothing to add up, the same wrapper gives the base forecasts' own draws.
        free = rc.BottomUpReconciler(rc.CrossSectionalHierarchy(np.zeros((0, hierarchy.n_nodes))))
        ours, theirs = (
            one.sample(base, n_samples, 0) for one in (fitted, wrapper(free).fit(residuals))
        )
        for name, score in (("CRPS skill", metrics.crps), ("energy skill", metrics.energy_score)):
            result[name] = metrics.skill_score(score(actual, ours), score(actual, theirs))
    return result


def electricity_intervals():
    return markdown_table(
        [
            {"Wrapper": wrapper.__name__}
            | {name: f"{value:.1%}" for name, value in interval_scores(wrapper).items()}
            for wrapper in (GaussianReconciler, BootstrapReconciler, ConformalReconciler)
        ]
    )


SECTIONS = {
    "gdp": gdp,
    "tourism": tourism,
    "electricity": electricity,
    "forecaster": forecasting.eight_sets,
    "base_models": base_models.four_models,
    "forecaster_held_out": forecasting.held_out_sets,
    "auto": auto,
    "rolling": rolling,
    "every_reconciler": every_reconciler.five_sets,
    "combined": combined,
    "other_model": other_model,
    "auto_regret": auto_regret.regret_table,
    "auto_design": auto_design.against_fixed_methods,
    "intervals": electricity_intervals,
    "simulated_intervals": intervals.simulated,
    "real_intervals": intervals.five_sets,
    "pretrained_model": distributions.pretrained_model,
    "what_to_call": distributions.what_to_call,
    "ratios": forecasting_ratios.prescriptions,
    "surprises": surprises.last_periods,
    "daily_updates": updating.electricity,
    "smoothing": simulations.smoothing_design,
    "mint_tourism": mint_paper.tourism_study,
    "nonparametric": simulations.nonparametric_design,
}
# These stand beside the advice that they give. All others are in accuracy.md.
OTHER_PAGES = {"what_to_call": "intervals.md"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--write", action="store_true", help="update the figures in docs/")
    arguments, mismatched = parser.parse_args(), False
    if not real_data.FOLDER.is_dir():
        parser.error(f"There is no real data in {real_data.FOLDER}. Set RECONCILE_DATA.")
    warnings.filterwarnings("ignore", "The covariance is singular|In row|The forecasts of")
    for name in arguments.sections or SECTIONS:
        text = SECTIONS[name]()
        print(f"## {name}\n\n{text}\n", flush=True)
        mismatched |= "MISMATCH" in text
        if arguments.write:
            publish(OTHER_PAGES.get(name, "accuracy.md"), name, text)
    raise SystemExit(mismatched)


if __name__ == "__main__":
    main()
