"""`QuantileReconciler`, against Gaussian maths and laws whose true quantiles are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import KINDS, TOTAL, projection, random_hierarchy
from scipy import stats
from scipy.special import ndtri
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import reconcile as rc
from reconcile.exceptions import AssumptionWarning, FallbackWarning, UnreliableWarning
from reconcile.linalg import Box
from reconcile.metrics import make_distribution_scorer
from reconcile.probabilistic import QuantileReconciler, quantile_moments
from reconcile.probabilistic.laws._piecewise import PiecewiseLaws

THREE = np.array([0.1, 0.5, 0.9])
NINE = np.arange(1, 10) / 10
Z = ndtri(0.9)
PAST = TOTAL.aggregate(np.random.default_rng(0).normal(50, 5, (60, 2)))


def gaussian(means, deviations, probabilities=THREE):
    return {p: np.add(means, ndtri(p) * np.asarray(deviations)) for p in probabilities}


def of_sample(values, probabilities):
    quantiles = np.quantile(values, probabilities, axis=0, method="inverted_cdf")
    return dict(zip(probabilities, quantiles, strict=True))


def fitted(reconciler=None, hierarchy=TOTAL, past=PAST):
    return QuantileReconciler(reconciler, hierarchy=hierarchy).fit(None, past)


def widths(model, base, **options):
    lower, upper = model.predict_interval(base, 0.8, **options)
    return (upper - lower) / (2 * Z)


def test_a_law_has_the_moments_of_its_values_when_cut_and_when_moved():
    rng = np.random.default_rng(0)
    quantiles = np.cumsum(rng.exponential(size=(40, 9)) * (rng.random((40, 9)) < 0.7), axis=1)
    box = Box(np.zeros(40), np.where(np.arange(40) % 2, np.inf, quantiles[:, -1] + 0.5))
    laws = PiecewiseLaws.through(ndtri(NINE), quantiles)
    scores = ndtri((np.arange(20_000) + 0.5) / 20_000)
    values = np.clip(laws.at(scores), box.lower[:, None], box.upper[:, None])
    np.testing.assert_allclose(laws.at(ndtri(NINE)), quantiles, atol=1e-9)
    np.testing.assert_allclose(laws.within(box).at(scores), values, atol=1e-9)
    moments = laws.within(box).moments()
    np.testing.assert_allclose(moments.means, values.mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(moments.deviations, values.std(axis=1), rtol=2e-3)
    wanted = moments.means * rng.uniform(0.3, 1.1, 40)
    moved = laws.within(box).moved(wanted, rng.uniform(0.5, 1.5, 40), box).at(scores)
    np.testing.assert_allclose(moved.mean(axis=1), wanted, rtol=2e-3)
    assert moved.min() >= 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("probabilities", [THREE, np.arange(1, 100) / 100])
def test_the_mean_is_mint_by_the_widths_and_the_widths_are_kept(kind, probabilities):
    rng = np.random.default_rng(0)
    hierarchy = random_hierarchy(kind, rng)
    summing = hierarchy.summing_matrix.toarray()
    # The past shows no correlation, so only the sums' quantiles can.
    past = hierarchy.aggregate(rng.normal(0, 1, (40, hierarchy.n_bottom)))
    deviations = np.sqrt((summing**2).sum(axis=1) + 0.5 * summing.sum(axis=1) ** 2)
    means = summing.sum(axis=1) * 30 + rng.normal(size=len(summing)) * deviations
    base = gaussian(means, deviations, probabilities)
    model = fitted(None, hierarchy, past)

    expected = projection(summing, np.diag(deviations**2)) @ means
    np.testing.assert_allclose((model.transform(base) - expected) / deviations, 0, atol=1e-6)
    low, median, high = model.predict_quantiles(base, THREE)[:, 0]
    np.testing.assert_allclose((median - expected) / deviations, 0, atol=0.03)
    np.testing.assert_allclose((high - low) / (2 * Z), deviations, rtol=0.09)
    draws = model.sample(base, 4000, 0)[:, 0]
    assert hierarchy.incoherence(draws) < 1e-9
    np.testing.assert_allclose((np.quantile(draws, 0.9, axis=0) - high) / deviations, 0, atol=0.15)


def test_widths_change_only_where_no_correlation_would_give_them():
    def widths_from(given):
        return widths(fitted(), gaussian([2000, 1000, 1000], given))

    np.testing.assert_allclose(widths_from([1, 5, 5]), [1, 5, 5], rtol=0.1)
    np.testing.assert_allclose(widths_from([100, 3, 4]), [7, 3, 4], rtol=0.1)
    total, first, second = widths_from([3, 1, 100])
    np.testing.assert_allclose([total, first], [3, 1], rtol=0.1)
    assert total - first < second < total + first


@pytest.mark.parametrize("correlation", [-0.8, 0.8])
def test_a_sum_without_quantiles_varies_as_the_past_shows_apart_from_its_season(correlation):
    errors = np.random.default_rng(0).multivariate_normal(
        [0, 0], np.eye(2) * (1 - correlation) + correlation, 200
    )
    season = 50 + 20 * np.sin(np.arange(200) * 2 * np.pi / 7)[:, None]
    model = fitted(past=TOTAL.aggregate(season + errors))
    got = widths(model, gaussian([np.nan, 50, 50], [np.nan, 1, 1]))
    assert (got[0] ** 2 - 2) / 2 == pytest.approx(correlation, abs=0.2)


def test_skew_is_kept_and_the_mean_is_not_the_median():
    values = TOTAL.aggregate(np.random.default_rng(0).lognormal(2, 0.7, (50_000, 2)))
    base = of_sample(values, NINE)
    model = fitted(past=values[:80])
    np.testing.assert_allclose(model.transform(base), values.mean(axis=0), rtol=0.04)
    got = model.predict_quantiles(base, NINE)[:, 0]
    np.testing.assert_allclose((got - list(base.values())) / values.std(axis=0), 0, atol=0.08)


@pytest.mark.parametrize("blur", [0, 0.02])
def test_a_mass_at_zero_is_kept_in_items_and_in_their_sums(blur):
    hierarchy = rc.CrossSectionalHierarchy(np.vstack([np.ones(12), np.kron(np.eye(4), [1, 1, 1])]))
    values = hierarchy.aggregate(np.random.default_rng(0).poisson(0.25, (20_000, 12)))
    base = {p: q + blur * (q == 0) for p, q in of_sample(values, NINE).items()}
    model = fitted(None, hierarchy, values[:100])
    low, median, high = model.predict_quantiles(base, THREE)[:, 0]
    assert not low[1:].any()
    assert not median[5:].any()
    assert (high[5:] == 1).all()
    draws = model.sample(base, 4000, 0)[:, 0]
    assert not (draws[:, 5:] % 1).any()
    np.testing.assert_allclose(draws.mean(axis=0), model.transform(base), rtol=0.12)


def test_items_whose_quantiles_are_all_zero_keep_their_rare_sales_but_dead_ones_get_none():
    hierarchy = rc.CrossSectionalHierarchy(np.ones((1, 102)))
    items = np.random.default_rng(0).poisson(0.07, (100, 102))
    items[:, 0] = 0
    items[:, 1] = 5  # It has just closed.
    base = {p: np.r_[stats.poisson(7).ppf(p), np.zeros(102)] for p in THREE}
    model = fitted(None, hierarchy, hierarchy.aggregate(items))
    mean = model.transform(base)
    assert mean[0] == pytest.approx(7, abs=0.7)
    assert not mean[1:3].any()
    quantiles = model.predict_quantiles(base, THREE)[:, 0]
    np.testing.assert_allclose(quantiles[:, 0], [4, 7, 10], atol=1)
    assert not quantiles[:2, 1:].any()


def test_without_a_past_such_items_never_sell_and_fit_says_so():
    base = {0.1: [4, 0, 0], 0.9: [10, 0, 0]}
    with pytest.warns(AssumptionWarning) as caught:
        model = QuantileReconciler(hierarchy=TOTAL).fit()
    assert caught[0].message.kind == "no_past_for_quantiles"
    assert not model.predict_quantiles(base, THREE).any()


def test_a_series_stays_non_negative_unless_its_quantiles_or_past_are_not():
    base = {0.1: [1, 0, 40], 0.5: [2, 5, 50], 0.9: [3, 40, 60]}
    assert fitted().transform(base)[1] == 0
    assert fitted().sample(base, 200, 0).min() >= 0
    assert fitted(past=PAST - [50, 50, 0]).transform(base)[1] < 0
    kept = fitted(rc.MinTReconciler(covariance="ols", immutable="T")).transform(base)
    np.testing.assert_allclose(kept, [2, 0, 2], atol=0.01)


def test_limits_hold_for_the_mean_the_quantiles_and_every_draw():
    base = gaussian([100, 50, 50], [7, 5, 5])
    model = fitted()
    capped = {"bounds": (None, {"T": 102, "A": 52})}
    draws = model.sample(base, 3000, 0, **capped)[:, 0]
    assert TOTAL.incoherence(draws) < 1e-9
    np.testing.assert_allclose(draws.max(axis=0)[:2], [102, 52])
    np.testing.assert_allclose(model.transform(base, **capped), draws.mean(axis=0), atol=0.3)
    low, high = model.predict_interval(base, 0.8, **capped)
    np.testing.assert_allclose(high[:2], [102, 52])
    np.testing.assert_allclose(low[:2], [91, 43.6], atol=1.5)

    fixed = {"fixed": {"T": 110}}
    np.testing.assert_allclose(model.transform(base, **fixed), [110, 55, 55], atol=1e-6)
    np.testing.assert_allclose(model.sample(base, 50, 0, **fixed)[..., 1:].sum(axis=2), 110)
    assert widths(model, base, **fixed)[0] == 0
    assert widths(model, base, **fixed)[1] > 3


def test_crossed_quantiles_are_sorted_with_a_warning():
    base = gaussian([105, 50, 50], [7, 5, 5])
    expected = fitted().predict_quantiles(base, THREE)
    crossed = {p: values.copy() for p, values in base.items()}
    crossed[0.1][1] = base[0.5][1]
    crossed[0.5][1] = base[0.1][1]
    with pytest.warns(AssumptionWarning) as caught:
        np.testing.assert_array_equal(fitted().predict_quantiles(crossed, THREE), expected)
    warning = caught[0].message
    assert (warning.kind, warning.subject, warning.count) == ("crossed_quantiles", ["A"], 1)
    assert crossed[0.1][1] == 50


def test_missing_quantiles_are_filled_from_the_nodes_own_or_from_other_nodes():
    base = gaussian([105, 50, 50], [7, 5, 5])
    expected = fitted().predict_quantiles(base, THREE)
    base[0.9][1] = np.nan
    np.testing.assert_allclose(fitted().predict_quantiles(base, THREE), expected, atol=1e-6)
    base = gaussian([105, 50, np.nan], [7, 5, np.nan])
    np.testing.assert_allclose(fitted().transform(base), [105, 50, 55])
    with pytest.warns(FallbackWarning, match="'B' have fewer than two quantiles"):
        np.testing.assert_allclose(widths(fitted(), base), [7, 5, 5], rtol=0.15)
    base = gaussian([105, np.nan, np.nan], [7, np.nan, np.nan])
    with pytest.warns(UnreliableWarning, match="do not determine"):
        np.testing.assert_allclose(widths(fitted(), base), [7, np.nan, np.nan], rtol=0.05)
    means, deviations = quantile_moments(np.array([[np.nan], [3], [np.nan]]), THREE)
    np.testing.assert_array_equal([means, deviations], [[3], [np.nan]])


def test_past_errors_narrow_the_intervals_by_what_reconciling_gains():
    residuals = np.random.default_rng(0).normal(size=(400, 3))
    base = gaussian([100, 50, 50], [1, 1, 1])
    model = QuantileReconciler(hierarchy=TOTAL).fit(residuals)
    np.testing.assert_allclose(widths(model, base), np.sqrt(2 / 3), rtol=0.08)
    np.testing.assert_allclose(widths(model.set_params(cv=None).fit(residuals), base), 1, rtol=0.05)


def test_correlations_of_past_errors_count_where_they_have_helped():
    rng = np.random.default_rng(0)
    total = rng.normal(size=300)
    residuals = np.column_stack([total, 2 * total, np.zeros(300)]) + rng.normal(0, 0.3, (300, 3))
    deviations = residuals.std(axis=0)
    means = np.array([100.0, 49, 50])
    summing = TOTAL.summing_matrix.toarray()
    by_widths = projection(summing, np.diag(deviations**2)) @ means
    best = projection(summing, np.cov(residuals.T)) @ means
    got = QuantileReconciler(hierarchy=TOTAL).fit(residuals).transform(gaussian(means, deviations))
    np.testing.assert_allclose(got, (by_widths + best) / 2, atol=0.05)


def test_a_reconciler_that_needs_errors_gives_way_to_the_widths_but_keeps_its_limits():
    with pytest.warns(FallbackWarning, match="widths"):
        model = fitted(rc.MinTReconciler(immutable="T"))
    np.testing.assert_allclose(model.transform(gaussian([125, 50, 50], [7, 3, 4])), [125, 59, 66])
    bottom_up = fitted(rc.BottomUpReconciler())
    np.testing.assert_allclose(bottom_up.transform(gaussian([125, 50, 50], 3)), [100, 50, 50])


def test_frames_are_matched_by_label_and_a_row_does_not_depend_on_the_others():
    arrays = gaussian([[105, 50, 50], [90, 30, 70]], [7, 5, 5])
    frames = {p: pd.DataFrame(values, columns=TOTAL.names) for p, values in arrays.items()}
    frames[0.1] = frames[0.1].iloc[:, ::-1]
    model = fitted()
    assert list(model.transform(frames)) == ["B", "A", "T"]
    expected = model.predict_quantiles({p: rows[1] for p, rows in arrays.items()}, [0.9, 0.1])
    np.testing.assert_allclose(model.predict_quantiles(frames, [0.9, 0.1])[:, 1:, ::-1], expected)


def test_it_works_by_horizon_and_in_pipelines_searches_and_pickles():
    base = gaussian([[105, 50, 50], [90, 30, 70]], [7, 5, 5])
    past_base = PAST + np.random.default_rng(1).normal(0, 3, PAST.shape)
    model = QuantileReconciler(rc.MinTReconciler(TOTAL, "wls"), cv=None, n_samples=100)
    expected = fitted().transform(base)
    pipeline = pickle.loads(pickle.dumps(make_pipeline(model).fit(past_base, PAST)))
    np.testing.assert_allclose(pipeline.transform(base), expected)
    by_step = QuantileReconciler(rc.HorizonWiseReconciler(rc.MinTReconciler(TOTAL, "wls")))
    by_step.fit(past_base, PAST, horizon=np.tile([1, 2], 30))
    np.testing.assert_allclose(by_step.transform(base), expected)
    np.testing.assert_allclose(by_step.predict_quantiles(base, 0.5)[0], expected, atol=0.2)
    grid = {"reconciler__covariance": ["wls", "shr"]}
    search = GridSearchCV(model, grid, cv=2, scoring=make_distribution_scorer("pinball"))
    assert np.isfinite(search.fit(past_base[:16], PAST[:16]).cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize(
    ("base", "options", "error", "text"),
    [
        ({0.5: [2, 1, 1]}, {}, ValueError, "two or more"),
        ({10: [2, 1, 1], 90: [3, 2, 2]}, {}, ValueError, "between 0 and 1"),
        ({0.1: [2, 1, 1], 0.9: [[3, 2, 2]] * 2}, {}, ValueError, "same rows"),
        ({0.1: [2, 1, 1], 0.9: [3, 2, 2]}, {"std": [1, 1, 1]}, TypeError, "Drop std"),
        ([2, 1, 1], {}, ValueError, "Nothing shows the spread"),
    ],
)
def test_bad_input_is_refused(base, options, error, text):
    with pytest.raises(error, match=text):
        fitted().predict_interval(base, **options)


def test_its_mean_is_scored_against_the_mean_of_the_quantiles():
    base = gaussian([[109, 50, 50]], [5, 5, 5])
    actual = [[104, 52, 52]]
    expected = rc.metrics.avg_rel_mse(actual, [[106, 53, 53]], [[109, 50, 50]])
    assert fitted().score(base, actual) == pytest.approx(1 - expected)


def test_on_a_calendar_it_gives_intervals_for_point_forecasts_too():
    days = pd.date_range("2023-01-01", "2023-04-30")
    sales = pd.DataFrame({"shop": np.repeat(["A", "B"], len(days)), "ds": np.tile(days, 2)})
    rng = np.random.default_rng(0)
    sales["y"] = rng.normal(100, 5, len(sales))
    table = rc.tables.aggregate(sales, structure="shop", grains=["day", "week"])
    table = table[table["ds"].between("2023-01-02", "2023-04-30")].drop(columns="unique_id")
    table["model"] = table["y"] + rng.normal(0, 3, len(table))
    model = rc.TableReconciler(
        QuantileReconciler(n_samples=200), structure="shop", grain="grain", coverage=0.8
    )
    model.fit(table[table["ds"] < "2023-04-17"])
    with pytest.warns(UnreliableWarning, match="reach 1 step ahead"):
        result = model.transform(table[table["ds"] >= "2023-04-17"])
    assert result["y"].between(result["model-lo-80"], result["model-hi-80"]).mean() > 0.7
    assert (result["model-hi-80"] - result["model-lo-80"]).max() < 12


@pytest.mark.parametrize("factor", [20, 100])
def test_a_series_whose_quantiles_say_nothing_is_as_unsure_as_its_total(factor):
    base = gaussian([1100, 1000, 100], [30, 5, 0])
    for probability, value in zip(THREE, [100 / factor, 100, 100 * factor], strict=True):
        base[probability][2] = value
    np.testing.assert_allclose(widths(fitted(), base), [30, 5, 30], rtol=0.25)
