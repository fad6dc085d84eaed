"""Intervals cover what they say, on data where the textbook ones do not."""

import numpy as np
import oracle
import pytest
from oracle import KINDS, TOTAL, assert_close, random_problem
from scipy import stats
from small_problems import covered, errors_of

import reconcile as rc
from benchmarks.intervals import coverage_by_level
from reconcile.datasets import make_m5
from reconcile.model_selection import backtest
from reconcile.probabilistic import (
    BootstrapReconciler,
    ConformalReconciler,
    CopulaReconciler,
    GaussianReconciler,
    reorder_draws,
)

WRAPPERS = [GaussianReconciler, BootstrapReconciler, ConformalReconciler]
OLS = rc.MinTReconciler(TOTAL, "ols")
FLAT = rc.CrossSectionalHierarchy(np.ones((1, 30)))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_more_nodes_than_rows(wrapper):
    assert coverage_by_level(wrapper, 100, range(3)) == pytest.approx([0.9] * 12, abs=0.05)


def test_around_auto_and_in_draws():
    data = make_m5(100, n_forecasts=200)
    fitted = GaussianReconciler(rc.AutoReconciler(data.hierarchy)).fit(data.residuals)
    lower, upper = fitted.predict_interval(data.base)
    assert covered(data.actual, (lower, upper))[:50].mean() == pytest.approx(0.9, abs=0.06)
    draws = fitted.sample(data.base[:1], 3000, 0)[:, 0]
    assert data.hierarchy.incoherence(draws) < 1e-7
    widths = np.subtract(*np.quantile(draws, [0.95, 0.05], axis=0))
    np.testing.assert_allclose(widths, (upper - lower)[0], rtol=0.11)


@pytest.mark.parametrize("kind", KINDS)
def test_sizes_are_those_of_the_held_out_errors(kind):
    hierarchy, errors, base = random_problem(kind, 0, 100)
    held = np.vstack(
        [
            errors[test] @ oracle.mint_matrix("wlsv", np.delete(errors, test, 0), hierarchy).T
            for test in np.split(np.arange(100), 5)
        ]
    )
    mint = rc.MinTReconciler(hierarchy, "wlsv")
    point = mint.fit(errors).transform(base)
    for wrapper, expected in (
        (GaussianReconciler, stats.t.ppf(0.9, 100) * np.sqrt(np.mean(held**2, axis=0))),
        (BootstrapReconciler, np.quantile(held, 0.9, axis=0, method="weibull")),
    ):
        offsets = wrapper(mint).fit(errors).predict_quantiles(base, [0.9])[0] - point
        np.testing.assert_allclose(offsets, np.tile(expected, (3, 1)), rtol=1e-6)


def test_what_learns_nothing_is_fitted_once():
    class Counted(rc.BottomUpReconciler):
        fits = 0

        def learn(self, history):
            Counted.fits += 1
            super().learn(history)

    fitted = GaussianReconciler(Counted(TOTAL)).fit(errors := errors_of(TOTAL, 50))
    assert Counted.fits == 1
    usual = np.sqrt(np.mean(errors**2, axis=0))
    expected = np.sqrt(np.mean(TOTAL.aggregate(errors[:, 1:] * [2, 3]) ** 2, axis=0))
    upper = fitted.predict_interval(np.zeros(3), std=usual * [9, 2, 3])[1]
    assert_close(upper, stats.t.ppf(0.95, 50) * expected)


def test_the_textbook_follows_a_rescaled_reconciler():
    mint = rc.MinTReconciler(TOTAL, "wls", rescale=True)
    fitted, std = (
        GaussianReconciler(mint, "wls", cv=None).fit(errors_of(TOTAL, 9)),
        np.array([1, 2, 5]),
    )
    matrix = oracle.projection(TOTAL.summing_matrix.toarray(), np.diag(std**2.0))
    upper = fitted.predict_interval(np.zeros(3), std=std)[1]
    assert_close(upper, stats.norm.ppf(0.95) * np.sqrt(matrix**2 @ std**2))


@pytest.mark.parametrize("wrapper", [*WRAPPERS, CopulaReconciler])
@pytest.mark.parametrize("inner", [OLS, rc.MinTReconciler(TOTAL), rc.AutoReconciler(TOTAL)])
def test_intervals_widen_with_std(wrapper, inner):
    errors = errors_of(TOTAL, 300)
    std = np.array([[1], [3]]) * np.sqrt(np.mean(errors**2, axis=0))
    fitted, base = wrapper(inner).fit(errors), [[200, 100, 100]] * 2
    widths = -np.subtract(*fitted.predict_interval(base, std=std))
    np.testing.assert_allclose(widths[1], 3 * widths[0], rtol=0.12)
    np.testing.assert_allclose(
        widths[0], -np.subtract(*fitted.predict_interval(base))[0], rtol=0.12
    )


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_top_down_counts_its_wrong_shares(wrapper):
    rng = np.random.default_rng(0)
    parts = rng.normal(50, 10, (1500, 2))
    actual = TOTAL.aggregate(parts)
    base = actual + rng.normal(size=actual.shape)
    fitted = wrapper(rc.TopDownReconciler(TOTAL, "average")).fit(base[:500], actual[:500])
    assert covered(actual[500:], fitted.predict_interval(base[500:])) == pytest.approx(
        [0.9] * 3, abs=0.05
    )


@pytest.mark.parametrize("period", [2, 3, 4, 7, 12])
@pytest.mark.parametrize("season", [0, 1])
def test_conformal_sees_every_season(period, season):
    errors = errors_of(TOTAL, 2400) * np.where(np.arange(2400) % period == season, 5, 1)[:, None]
    fitted = ConformalReconciler(OLS).fit(errors[:840])
    shares = covered(0, fitted.predict_interval(-errors[840:], 0.95))
    assert shares == pytest.approx([0.95] * 3, abs=0.03)


def test_a_bootstrap_interval_stops_at_the_largest_errors_seen():
    errors = errors_of(TOTAL, 10)
    left = rc.MinTReconciler(TOTAL, "ols").fit(errors).transform_residuals(errors)
    interval = BootstrapReconciler(OLS).fit(errors).predict_interval(np.zeros(3), 0.99)
    np.testing.assert_allclose(interval, [left.min(axis=0), left.max(axis=0)])


@pytest.mark.parametrize("covariance", ["ols", "wls", "shr"])
def test_draws_made_series_by_series(covariance):
    rng = np.random.default_rng(0)
    errors = FLAT.aggregate(rng.normal(size=(300, 30)) + 2 * rng.normal(size=(300, 1)))
    errors += 0.5 * rng.normal(size=errors.shape)
    fitted = rc.MinTReconciler(FLAT, covariance).fit(errors)
    alone = errors.std(axis=0) * rng.normal(size=(2000, 1, 31))
    together = reorder_draws(alone, errors)
    assert np.array_equal(np.sort(together, axis=0), np.sort(alone, axis=0))
    spread = fitted.transform_samples(together)[:, 0].std(axis=0)
    np.testing.assert_allclose(spread, fitted.transform_residuals(errors).std(axis=0), rtol=0.1)


def test_backtest_and_plot_show_coverage():
    errors, mint = errors_of(TOTAL, 900), rc.MinTReconciler(TOTAL)
    origin = errors[:300], -errors[300:], np.zeros((600, 3))
    gaussian = GaussianReconciler(mint).fit(origin[0])
    expected = covered(0, gaussian.predict_interval(origin[1]))
    result = backtest({"point": mint, "gaussian": gaussian}, [origin])
    assert_close(result.table()["coverage"], [np.nan, expected.mean()])
    assert_close(result.table("level")["coverage"][2:], [expected[0], expected[1:].mean()])
    assert result.table()["pinball_loss"][1] == pytest.approx(
        0.29 * errors.std(axis=0).mean(), rel=0.15
    )

    from matplotlib.figure import Figure

    ax = rc.plotting.plot_coverage(
        gaussian, *origin[1:], coverages=[0.9, 0.5], ax=Figure().subplots()
    )
    assert ax.lines[0].get_xydata()[1].tolist() == [0.9, expected[0]]
