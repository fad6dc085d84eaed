"""`ConditioningReconciler`, against enumeration and closed forms."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL
from scipy import special, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import reconcile as rc
from reconcile.exceptions import AssumptionWarning, InfeasibleError, UnreliableWarning
from reconcile.metrics import make_distribution_scorer
from reconcile.probabilistic import ConditioningReconciler
from reconcile.probabilistic.conditioning import _sums

N = 20_000


def reference(name):
    path = Path(__file__).parent / "reference" / f"conditioning_{name}.json"
    return json.loads(path.read_text())


def count_case(name, upper_order=slice(None)):
    """Return the hierarchy, means, deviations and expected chances, with the uppers reordered."""
    case = reference(name)
    n_upper = len(case["aggregation"])
    order = np.r_[np.arange(n_upper)[upper_order], n_upper : len(case["base"])]
    means = np.array([law["mean"] for law in case["base"]])
    sizes = np.array([law.get("size", np.inf) for law in case["base"]])
    hierarchy = rc.CrossSectionalHierarchy(np.array(case["aggregation"])[upper_order])
    std = np.sqrt(means + means**2 / sizes)
    return hierarchy, means[order], std[order], np.array(case["expected"]["pmf"])[order]


def assert_follow(draws, chances, worth=N):
    """Each share of (draws, nodes) is within chance of (nodes, counts), as from `worth` draws."""
    shares = (draws[..., None] == np.arange(chances.shape[1])).mean(axis=0)
    allowed = 4.5 * np.sqrt(chances * (1 - chances) / worth) + 3 / worth
    np.testing.assert_array_less(np.abs(shares - chances), allowed)


def test_the_exact_laws_match_enumeration():
    hierarchy, means, std, chances = count_case("tree")
    model = ConditioningReconciler(hierarchy).fit()
    got = model.predict_chances(means, range(16), std=std)[:, 0].T
    np.testing.assert_allclose(got, chances, rtol=0, atol=1e-9)
    expected = reference("tree")["expected"]
    np.testing.assert_allclose(model.transform(means, std=std), expected["mean"], atol=1e-9)
    quantiles = model.predict_quantiles(means, [0.1, 0.9], std=std)[:, 0]
    reached = chances.cumsum(axis=1)
    np.testing.assert_array_equal(quantiles, [(reached < p).sum(axis=1) for p in (0.1, 0.9)])
    draws = model.sample(means, N, 0, std=std)[:, 0]
    np.testing.assert_allclose(np.cov(draws.T), expected["covariance"], atol=0.08)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize(
    ("name", "method"), [("tree", "exact"), ("tree", "buis"), ("grouped", "buis")]
)
def test_draws_match_enumeration_in_any_order_of_nodes(name, method, order):
    hierarchy, means, std, chances = count_case(name, order)
    model = ConditioningReconciler(hierarchy, method, n_samples=N).fit()
    draws = model.sample(means, N, 0, std=std)[:, 0]
    assert hierarchy.incoherence(draws) == 0
    assert_follow(draws, chances, N / 2)
    got = model.predict_chances(means, range(16), std=std)[:, 0].T
    np.testing.assert_allclose(got, chances, atol=0.02)


@pytest.mark.parametrize("method", ["exact", "buis"])
def test_a_users_draws_of_counts_match_enumeration(method):
    hierarchy, means, std, chances = count_case("tree")
    rng = np.random.default_rng(0)
    excess = np.maximum(std**2 - means, 1e-9)
    given = rng.poisson(rng.gamma(means**2 / excess, excess / means, (N, len(means))))
    draws = ConditioningReconciler(hierarchy, method).fit().transform_samples(given)
    assert_follow(draws, chances, N / 4)


@pytest.mark.parametrize("has_residuals", [False, True])
@pytest.mark.parametrize(
    ("name", "method", "key"),
    [("tree", "mixed", "mixcond"), ("grouped", "mixed", "mixcond"), ("tree", "top-down", "tdcond")],
)
def test_gaussian_uppers_match_enumeration(name, method, key, has_residuals):
    laws = reference("mixed")
    case = laws["cases"][name]
    order = slice(None, None, -1)
    hierarchy = rc.CrossSectionalHierarchy(case["aggregation"][order])
    rng = np.random.default_rng(0)
    bottom = np.column_stack([rng.choice(len(pmf), N, p=pmf) for pmf in laws["bottom_pmf"]])
    upper = rng.multivariate_normal(case["upper_mean"], case["upper_covariance"], N)[:, order]
    given = np.hstack([upper, bottom])
    residuals = None
    if has_residuals:  # They alone then show the correlations.
        residuals = given - given.mean(axis=0)
        given = rng.permuted(given, axis=0)
    draws = ConditioningReconciler(hierarchy, method).fit(residuals).transform_samples(given)
    n_upper = upper.shape[1]
    draws[:, :n_upper] = draws[:, :n_upper][:, order]
    assert_follow(draws, np.array(case[key]["pmf"]), N / 4)


@pytest.mark.parametrize("means", [(1000, 2, 8), (0.01, 300, 900), (5e6, 1e6, 3e6)])
def test_the_exact_law_holds_far_in_the_tails_and_for_large_counts(means):
    # The total has p(s) ∝ (T (A + B))^s / s!², and splits as a binomial does.
    total, first, second = means
    root = np.sqrt(total * (first + second))
    expected = root * special.ive(1, 2 * root) / special.ive(0, 2 * root)
    share = first / (first + second)
    model = ConditioningReconciler(TOTAL, "exact").fit()
    got = model.transform(means)
    np.testing.assert_allclose(got, expected * np.array([1, share, 1 - share]), rtol=1e-8)
    draws = model.sample(means, 2000, 0)[:, 0]
    scores = (draws[:, 1] - share * draws[:, 0]) / np.sqrt(expected * share * (1 - share))
    assert abs(scores.mean()) < 0.1
    assert scores.std() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("seed", range(6))
def test_the_exact_means_match_enumeration_with_long_tails_gaps_and_zeros(seed):
    rng = np.random.default_rng(seed)
    hierarchy = rc.CrossSectionalHierarchy([[1, 1, 0], [1, 1, 1], [1, 1, 0]])
    means = rng.lognormal(0.5, 1.2, 6)
    variances = means * rng.choice([1.01, 2, 8], 6)
    variances[1] = 1.01 * means[1]  # It keeps the enumeration short.
    means[seed] = [np.nan, 30, 0, 0, 0.001, 0.001][seed]
    variances[seed] = 1.5 * means[seed]
    values = hierarchy.aggregate(np.indices((70, 70, 70)).reshape(3, -1).T).astype(int)
    logs = np.zeros(len(values))
    for node in np.flatnonzero(~np.isnan(means)):
        law = stats.poisson(0)
        if means[node]:
            ratio = means[node] / variances[node]
            law = stats.nbinom(means[node] * ratio / (1 - ratio), ratio)
        logs += law.logpmf(np.arange(210))[values[:, node]]
    got = ConditioningReconciler(hierarchy).fit().transform(means, std=np.sqrt(variances))
    np.testing.assert_allclose(got, special.softmax(logs) @ values, rtol=1e-7, atol=1e-12)


def test_every_route_of_convolving_and_splitting_gives_the_same_law(monkeypatch):
    monkeypatch.setattr(_sums, "_MOST_PRODUCTS", 0)
    monkeypatch.setattr(_sums, "_LONG_TABLE", 0)
    monkeypatch.setattr(_sums, "_REJECTION_ROUNDS", 2)
    monkeypatch.setattr(rc.linalg._arrays, "_CHUNK_ENTRIES", 40)
    hierarchy, means, std, chances = count_case("tree")
    model = ConditioningReconciler(hierarchy).fit()
    got = model.predict_chances(means, range(16), std=std)[:, 0].T
    np.testing.assert_allclose(got, chances, atol=1e-9)
    assert_follow(model.sample(means, N, 0, std=std)[:, 0], chances)


def test_top_down_keeps_a_total_that_is_far_wider_than_its_parts_and_far_from_them():
    hierarchy = rc.CrossSectionalHierarchy(np.ones((1, 40)))
    items = np.linspace(1, 9, 40)
    std = np.r_[300, np.full(40, np.nan)]
    model = ConditioningReconciler(hierarchy, "top-down").fit()
    draws = model.sample(np.r_[2000, items], 4000, 0, std=std)[:, 0]
    assert draws[:, 0].mean() == pytest.approx(2000, abs=20)
    assert draws[:, 0].std() == pytest.approx(300, rel=0.05)
    # Poisson items split any total as a multinomial does, in the tails too.
    shares = items / items.sum()
    expected = draws[:, :1] * shares
    scores = (draws[:, 1:] - expected) / np.sqrt(expected * (1 - shares))
    for band in np.split(scores[np.argsort(draws[:, 0])], 10):
        assert np.abs(band.mean(axis=0)).max() < 0.25
        assert band.std() == pytest.approx(1, abs=0.03)


def test_top_down_takes_ragged_trees_and_missing_uppers():
    hierarchy = rc.CrossSectionalHierarchy([[1, 1, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]])
    means = np.array([330, 200, np.nan, 50, 150, 100, 7])
    std = np.array([10, 10, np.nan, np.nan, np.nan, np.nan, np.nan])
    model = ConditioningReconciler(hierarchy, "top-down", n_samples=N).fit()
    # The gap of 30 is shared equally among three variances of 100.
    expected = [320, 210, 52.5, 52.5, 157.5, 110, 7]
    np.testing.assert_allclose(model.transform(means, std=std), expected, atol=0.3)


def test_top_down_cuts_many_small_totals_at_zero():
    hierarchy = rc.CrossSectionalHierarchy(np.kron(np.eye(60), [1, 1]))
    means = np.r_[np.full(60, 0.4), np.full(120, 0.2)]
    std = np.r_[np.ones(60), np.full(120, np.nan)]
    draws = ConditioningReconciler(hierarchy, "top-down").fit().sample(means, 400, 0, std=std)
    chances = np.diff(stats.norm(0.4).cdf(np.arange(6) - 0.5)) / stats.norm(0.4).sf(-0.5)
    assert_follow(draws[:, 0, :60].reshape(-1, 1), chances[None], 24_000)


def test_top_down_draws_again_where_a_total_falls_into_a_gap():
    rng = np.random.default_rng(0)
    given = np.column_stack([rng.normal(4, 1.5, 2000), 2 * rng.integers(3, size=(2000, 2))])
    draws = ConditioningReconciler(TOTAL).fit().transform_samples(given)
    assert set(draws[:, 1:].ravel()) == {0, 2, 4}
    assert draws[:, 0].mean() == pytest.approx(4, abs=0.2)


def test_continuous_draws_are_conditioned_as_gaussians_are():
    given = np.random.default_rng(0).normal([0.12, 0.04, 0.05], 0.02, (N, 3))
    draws = ConditioningReconciler(TOTAL).fit().transform_samples(given)
    np.testing.assert_allclose(draws.mean(axis=0), [0.11, 0.05, 0.06], atol=0.001)
    np.testing.assert_allclose(draws.std(axis=0), 0.02 * np.sqrt(2 / 3), rtol=0.04)


@pytest.mark.parametrize(
    ("hierarchy", "size", "method"),
    [
        (rc.TemporalHierarchy(4), 2, "exact"),
        (rc.TemporalHierarchy(12), 2, "buis"),
        (rc.TemporalHierarchy(4), 30, "top-down"),
        (rc.TemporalHierarchy(12), 30, "mixed"),
    ],
)
def test_auto_chooses_by_structure_and_size_and_says_which(hierarchy, size, method):
    residuals = np.random.default_rng(0).normal(0, size, (50, hierarchy.n_nodes))
    model = ConditioningReconciler(hierarchy).fit(residuals)
    assert model.method_ == method
    assert repr(method) in model.driver.summary()


def test_without_residuals_a_large_std_chooses_and_says_so():
    with pytest.warns(AssumptionWarning) as caught:
        draws = ConditioningReconciler(TOTAL).fit().sample([400, 200, 200], 2000, 0, std=[60, 0, 0])
    assert caught[0].message.method == "top-down"
    assert draws[:, 0, 0].std() == pytest.approx(60, rel=0.06)


@pytest.mark.parametrize("method", ["buis", "mixed"])
def test_a_collapsed_sample_says_so(method):
    with pytest.warns(UnreliableWarning) as caught:
        ConditioningReconciler(TOTAL, method).fit().sample([200, 5, 5], 1000, 0)
    warning = caught[0].message
    assert (warning.kind, warning.subject) == ("collapsed_sample", ["T"])
    assert warning.effective_size < 200


@pytest.mark.parametrize("method", ["exact", "buis", "top-down"])
def test_forecasts_that_leave_no_value_name_their_node_and_row(method):
    given = np.random.default_rng(0).integers(3, size=(200, 2, 3))
    given[:, 1, 0] += 50
    with pytest.raises(InfeasibleError, match=r"Row 1 .* 'T'") as caught:
        ConditioningReconciler(TOTAL, method).fit().transform_samples(given)
    assert caught.value.subject == "T"


def test_an_odd_total_of_even_parts_is_impossible():
    given = 2 * np.random.default_rng(0).integers(3, size=(200, 3)) + [1, 0, 0]
    with pytest.raises(InfeasibleError, match="'T'"):
        ConditioningReconciler(TOTAL, "exact").fit().transform_samples(given)


@pytest.mark.parametrize("method", ["exact", "buis", "top-down"])
@pytest.mark.parametrize("tiny", [1e-12, 1e-300])
def test_a_dead_series_with_a_wide_std_stays_dead(method, tiny):
    model = ConditioningReconciler(TOTAL, method).fit()
    got = model.transform([5, tiny, 5], std=[2, 1, 2])
    np.testing.assert_allclose(got, [4.9, 0, 4.9], atol=0.3)


def test_gaps_among_the_forecasts():
    model = ConditioningReconciler(TOTAL).fit()
    np.testing.assert_allclose(model.transform([np.nan, 2, 3]), [5, 2, 3])
    np.testing.assert_allclose(model.transform([100, 60, np.nan]), [100, 60, 40], atol=2)
    with pytest.warns(UnreliableWarning, match="do not determine"):
        got = model.transform([100, np.nan, np.nan])
    np.testing.assert_allclose(got, [100, np.nan, np.nan], atol=2)


def test_a_negative_forecast_is_taken_for_zero_with_a_warning():
    with pytest.warns(AssumptionWarning) as caught:
        assert ConditioningReconciler(TOTAL).fit().transform([3, -0.1, 3])[1] == 0
    assert (caught[0].message.kind, caught[0].message.subject) == ("negative_count", ["A"])


def test_what_a_method_cannot_take_is_refused():
    with pytest.raises(ValueError, match=r"needs a tree, .* method='buis'"):
        ConditioningReconciler(rc.TemporalHierarchy(12), "exact").fit()
    with pytest.raises(ValueError, match="weights other than 1"):
        ConditioningReconciler(rc.CrossSectionalHierarchy([[0.5, 0.5]])).fit()
    model = ConditioningReconciler(TOTAL, "exact").fit()
    with pytest.raises(ValueError, match="draws of 'T' are not all whole"):
        model.transform_samples([[1.5, 1, 1], [2, 1, 1]])
    with pytest.raises(ValueError, match="draws of 'A' have NaN"):
        model.transform_samples([[2, np.nan, 1], [2, np.nan, 1]])
    with pytest.raises(ValueError, match="counts must be whole"):
        model.predict_chances([2, 1, 1], [0.5])
    with pytest.raises(MemoryError, match=r"would need .* GaussianReconciler"):
        model.transform([2e12, 1e12, 1e12], std=[1e11, 1e11, 1e11])


@pytest.mark.parametrize("method", ["exact", "buis", "mixed", "top-down"])
def test_a_row_does_not_depend_on_the_others_and_frames_keep_their_order(method):
    model = ConditioningReconciler(TOTAL, method).fit()
    base = pd.DataFrame({"B": [3.0, 9.0], "T": [5.0, 12.0], "A": [1.0, 2.0]})
    np.testing.assert_array_equal(model.transform(base)[1:], model.transform(base[1:]))
    draws = model.sample(base, 50, 0)
    np.testing.assert_array_equal(draws[..., 1], draws[..., 0] + draws[..., 2])


def test_it_works_in_pipelines_searches_and_pickles():
    rng = np.random.default_rng(0)
    actual = TOTAL.aggregate(rng.poisson([1, 2], (12, 2)))
    base = np.array([3, 1, 2]) * rng.uniform(0.8, 1.2, (12, 3))
    model = ConditioningReconciler(TOTAL, n_samples=300)
    expected = clone(model).fit(base, actual).transform(base)
    pipeline = pickle.loads(pickle.dumps(make_pipeline(model).fit(base, actual)))
    np.testing.assert_array_equal(pipeline.transform(base), expected)
    for scoring in (None, make_distribution_scorer("crps")):
        search = GridSearchCV(model, {"method": ["exact", "top-down"]}, cv=2, scoring=scoring)
        assert np.isfinite(search.fit(base, actual).cv_results_["mean_test_score"]).all()
