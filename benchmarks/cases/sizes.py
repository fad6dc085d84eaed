"""MinT from 3 nodes to over a million, and on shapes other than M5's."""

import numpy as np
import pandas as pd
from sklearn.covariance import LedoitWolf

import reconcile as rc
from benchmarks.cases.workloads import drawn_errors, m5, mint
from benchmarks.measure import isolated, peak_gb, record, seconds, timed
from benchmarks.pages import DOCS
from reconcile.datasets import make_m5, make_m5_hierarchy


def small():
    for n_nodes in (3, 20, 100):
        hierarchy = rc.CrossSectionalHierarchy(np.ones((1, n_nodes - 1)))
        errors = drawn_errors(hierarchy, 100)
        ours = mint(hierarchy, errors, errors[:28], "shr", 300)[0]
        ratio = ours / timed(lambda errors=errors: LedoitWolf().fit(errors), 300)[0]
        yield record(
            f"`shr`, {n_nodes} nodes",
            f"{seconds(ours)}, {ratio:.1f} × a `LedoitWolf` fit",
            "3 ×",
            ratio <= 3,
        )


def _long_history():
    before, data = peak_gb(), make_m5(3049, n_residuals=1941)
    time, memory = mint(data.hierarchy, data.residuals, data.base, "shr")
    return (
        time,
        timed(lambda: data.residuals @ data.residuals.T)[0],
        memory,
        before,
        data.residuals.nbytes / 1e9,
    )


def m5_in_full():
    time, memory = isolated(m5, 3049, "shr")
    yield record(
        "`shr`, 42,840 series", f"{seconds(time)}, {memory:.2f} GB", "0.6 GB", memory < 0.6
    )
    time, memory = isolated(m5, 3049, "wls", 1, True)
    yield record(
        "non-negative `wls`, 42,840 series", f"{seconds(time)}, {memory:.2f} GB", "1 GB", memory < 1
    )
    time, gram, memory, before, size = isolated(_long_history)
    case = "`shr`, 42,840 series, 1,941 rows"
    yield record(
        case,
        f"{seconds(time)}, {time / gram:.2f} × the product `E @ E.T`",
        "2.5 ×",
        time <= 2.5 * gram,
    )
    net = f"{(memory - before) / size:.2f} × without the imports"
    measured = f"{memory:.2f} GB, {memory / size:.2f} × the residuals ({net})"
    yield record("the same, memory", measured, "2.5 ×", memory <= 2.5 * size)


def scaling():
    runs = {14 * items + 154: isolated(m5, items, "shr", 2) for items in (60, 700, 7190, 72_000)}
    (time, memory), tenth = runs[1_008_154], runs[100_814]
    growth = time / tenth[0], memory / tenth[1]
    ratios = f"{growth[0]:.1f} × and {growth[1]:.1f} × those of a tenth"
    measured = f"{seconds(time)}, {memory:.2f} GB; {ratios}"
    yield record(
        "`shr`, 1,008,154 series", measured, "13 ×; 4 GB", max(growth) <= 13 and memory < 4
    )
    build = timed(lambda: make_m5_hierarchy(72_000), 2)[0]
    yield record("`from_keys` for those", seconds(build), "the time above", build <= time)
    _plot(runs)


def _plot(runs):
    from matplotlib.figure import Figure

    figure = Figure((7.5, 2.8), layout="constrained")
    for ax, values, label in zip(
        figure.subplots(1, 2),
        np.transpose(list(runs.values())),
        ("Seconds", "Peak GB"),
        strict=True,
    ):
        ax.loglog(list(runs), values, "o-")
        ax.set(xlabel="Series", ylabel=label)
        ax.grid(alpha=0.3)
    figure.suptitle("MinT with shrinkage: fit on 100 rows, transform 28", fontsize="medium")
    figure.savefig(DOCS / "scaling.png", dpi=100, metadata={"Software": None})


def _keyed(n_values, n_rows, n_keys, formula=None):
    keys = pd.DataFrame(np.random.default_rng(0).integers(n_values, size=(n_rows, n_keys)))
    return rc.CrossSectionalHierarchy.from_keys(keys, formula)


# A hierarchy, and its rows of residuals and of forecasts.
SHAPES = {
    "42,840 series × orders (28, 7, 1)": lambda: (
        rc.CrossTemporalHierarchy(make_m5_hierarchy(), rc.TemporalHierarchy(28, (28, 7))),
        20,
        1,
    ),
    "two crossed keys of 1,000, 5% observed": lambda: (_keyed(1000, 50_000, 2, "0 * 1"), 100, 28),
    "two crossed keys of 10,000, 0.1% observed": lambda: (
        _keyed(10_000, 100_000, 2, "0 * 1"),
        100,
        28,
    ),
    "a tree 12 levels deep": lambda: (_keyed(3, 50_000, 12), 100, 28),
    "100,000 rows": lambda: (_keyed(49, 1000, 1), 100_000, 28),
    "period 168": lambda: (rc.TemporalHierarchy(168), 100, 28),
}


def _shape(name, covariance):
    hierarchy, n_residuals, n_forecasts = SHAPES[name]()
    errors = drawn_errors(hierarchy, n_residuals + n_forecasts)
    return hierarchy.n_nodes, *mint(
        hierarchy, errors[n_forecasts:], errors[:n_forecasts], covariance, 1
    )


def shapes():
    large, *others = SHAPES
    for name, covariance in [
        *((large, one) for one in ("wlsv", "shr", "bdshr")),
        *((name, "shr") for name in others),
    ]:
        n_nodes, time, memory = isolated(_shape, name, covariance)
        target = ("6 GB", memory < 6) if name == large else ()
        yield record(
            f"`{covariance}`, {name}: {n_nodes:,} nodes",
            f"{seconds(time)}, {memory:.2f} GB",
            *target,
        )


CASES = [small, m5_in_full, scaling, shapes]
