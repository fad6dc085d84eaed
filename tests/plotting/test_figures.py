"""What each figure shows."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import assert_close, random_problem

import reconcile as rc
from reconcile import plotting
from reconcile.datasets import make_m5
from reconcile.model_selection import backtest

DATA = make_m5(25)
FITTED = rc.MinTReconciler(DATA.hierarchy).fit(DATA.residuals)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO())


def test_forecasts_show_the_largest_nodes(ax):
    result = FITTED.transform(DATA.base)
    assert (
        plotting.plot_forecasts(
            DATA.base, result, hierarchy=DATA.hierarchy, nodes=["state/store", 0], ax=ax
        )
        is ax
    )
    assert len(ax.lines) == 10
    assert_close([line.get_ydata() for line in ax.lines[:2]], [DATA.base[:, 0], result[:, 0]])


def test_a_temporal_node_stands_for_its_order(ax):
    rows = np.arange(14.0).reshape(2, 7)
    plotting.plot_forecasts(
        rows, rows, hierarchy=rc.TemporalHierarchy(4), nodes="k2", interval=(rows, rows), ax=ax
    )
    assert ax.lines[0].get_xydata().tolist() == [[2, 1], [4, 2], [6, 8], [8, 9]]


def test_gain(ax):
    plotting.plot_gain(
        DATA.actual, (DATA.actual + DATA.base) / 2, DATA.base, hierarchy=DATA.hierarchy, ax=ax
    )
    assert_close([bar.get_width() for bar in ax.patches], [75] * 12)


def test_ranks_and_labels_that_look_like_formulas(ax):
    ranks = backtest({r"$\oops{$": FITTED}, [(DATA.residuals, DATA.base, DATA.actual)]).nemenyi()
    assert_close(
        plotting.plot_ranks(ranks, ax=ax).collections[-1].get_offsets()[:, 0], ranks["mean_rank"]
    )


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.filterwarnings("ignore:The covariance is singular")
def test_correlations_are_grouped_by_level(ax, fitted):
    hierarchy, errors, _ = random_problem("cross_temporal", 0)
    covariance = rc.covariance.SampleCovariance().fit(errors, hierarchy=hierarchy)
    image = plotting.plot_correlation(
        covariance if fitted else errors, hierarchy=hierarchy, ax=ax
    ).images[0]
    scaled = (errors / np.linalg.norm(errors, axis=0))[
        :, np.concatenate(list(hierarchy.levels.values()))
    ]
    assert_close(image.get_array(), scaled.T @ scaled)


def test_convergence(ax):
    hierarchy, errors, base = random_problem("cross_temporal", 0)
    plotting.plot_convergence(
        rc.IterativeReconciler(hierarchy).fit(errors).incoherence_path(base), ax=ax
    )
    assert all(line.get_ydata()[-1] < 1e-6 * line.get_ydata()[0] for line in ax.lines)


def test_a_diagram_links_each_node_to_its_nearest_sums(ax):
    keys = pd.DataFrame({"a": list("xxyy"), "b": list("pqpq")})
    plotting.plot_hierarchy(rc.CrossSectionalHierarchy.from_keys(keys, "a * b"), ax=ax)
    assert (len(ax.texts), len(ax.lines)) == (9, 12)
