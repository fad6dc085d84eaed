"""The fit, the inference and the reduction of `WishartCovariance`."""

import numpy as np
import pytest
from oracle import TOTAL, assert_close, random_errors
from scipy.optimize import approx_fprime
from sklearn.model_selection import GridSearchCV

import reconcile as rc
from reconcile.covariance import WishartCovariance
from reconcile.covariance._wishart import _likelihood
from reconcile.covariance._wishart._layout import make_layout

QUARTERS = rc.TemporalHierarchy(4)
PLAIN = {"block_weight": 0, "diagonal_weight": 0}


def errors_for(hierarchy, n_rows=80, seed=0):
    return random_errors(hierarchy, n_rows, np.random.default_rng(seed))


def planted(hierarchy, n_rows, rng):
    """Each slot leans on the one before, and on the finer slots that it overlaps."""
    table = hierarchy.node_table()
    order, end = table["order"].to_numpy(), (table["order"] * table["slot"]).to_numpy()
    overlaps = (end[:, None] - order[:, None] < end) & (end - order < end[:, None])
    loadings = 0.8 * (overlaps & (order[:, None] > order))
    root = 2 * np.eye(len(order)) - np.eye(len(order), k=1) * (order[:, None] == order)
    innovations = rng.normal(size=(n_rows, len(order))) @ np.linalg.inv(root)
    return innovations + innovations @ loadings.T


def true_values(summary):
    return summary["kind"].map({"diagonal": 2.0, "within": -1.0, "cross": 0.8})


@pytest.mark.parametrize(("period", "counts"), [(4, (28, 26, 14, 14)), (24, (1830, 930, 140, 455))])
def test_parameter_counts(period, counts):
    hierarchy = rc.TemporalHierarchy(period)
    models = [(None, None), (None, 1), (1, "tied")]
    models = [*(WishartCovariance(*pair) for pair in models), WishartCovariance(cross_order=False)]
    errors = errors_for(hierarchy)
    assert tuple(model.fit(errors, hierarchy=hierarchy).n_parameters_ for model in models) == counts


def test_the_saturated_and_the_independent_model_return_the_moments():
    hierarchy = rc.TemporalHierarchy(24, (8, 6))
    errors = errors_for(hierarchy)
    fitted = WishartCovariance(None, None, **PLAIN).fit(errors, hierarchy=hierarchy)
    moments = errors.T @ errors / 80
    assert_close(fitted.covariance_, moments)
    assert fitted.log_likelihood_ == pytest.approx(-40 * (31 + np.linalg.slogdet(moments)[1]))
    assert fitted.aic_ == pytest.approx(31 * 32 - 2 * fitted.log_likelihood_)
    assert fitted.bic_ - fitted.aic_ == pytest.approx(31 * 16 * (np.log(80) - 2))
    apart = WishartCovariance(cross_order=False, **PLAIN).fit(errors, hierarchy=hierarchy)
    assert_close(
        apart.covariance_,
        rc.covariance.AutoCovariance().fit(errors, hierarchy=hierarchy).covariance_,
    )


@pytest.mark.parametrize("reach", [None, 0, "tied"])
def test_derivatives_match_finite_differences(reach):
    order, start = np.repeat([3, 2, 1], [2, 3, 6]), np.r_[0, 3, 0, 2, 4, 0:6]
    layout, rng = make_layout(order, start, 1, reach, True), np.random.default_rng(0)
    likelihood = _likelihood.Likelihood(layout, np.cov(rng.normal(size=(11, 30))))
    values = rng.uniform(0.5, 1.5, layout.n_parameters)
    assert_close(likelihood.gradient(values), approx_fprime(values, likelihood.loss, 1e-7), 1e-5)
    assert_close(likelihood.hessian(values), approx_fprime(values, likelihood.gradient, 1e-7), 1e-5)
    assert np.abs(likelihood.gradient(likelihood.maximum())).max() < 1e-10


@pytest.mark.parametrize("model", [WishartCovariance(2, 0), WishartCovariance(reduce=True)])
def test_alternation_alone_reaches_the_same_maximum(model, monkeypatch):
    hierarchy = rc.TemporalHierarchy(12)
    expected = model.fit(errors_for(hierarchy), hierarchy=hierarchy).covariance_
    monkeypatch.setattr(_likelihood, "LARGEST_NEWTON", 0)
    assert_close(model.fit(errors_for(hierarchy), hierarchy=hierarchy).covariance_, expected, 1e-5)


def test_estimates_are_unbiased_and_their_errors_calibrated():
    hierarchy, rng = rc.TemporalHierarchy(6), np.random.default_rng(0)
    model, scores = WishartCovariance(1, 0, **PLAIN), []
    for _ in range(150):
        summary = model.fit(planted(hierarchy, 500, rng), hierarchy=hierarchy).summary()
        scores.append((summary["estimate"] - true_values(summary)) / summary["std_error"])
    assert np.abs(np.mean(scores, axis=0)).max() < 0.4
    assert np.abs(np.std(scores, axis=0) - 1).max() < 0.2
    assert summary["parameter"].iloc[1] == "B[k6_1, k3_1]"


def test_the_false_positive_rate_is_nominal_and_a_wrong_model_is_rejected():
    hierarchy, rng = rc.TemporalHierarchy(6), np.random.default_rng(1)
    small, large, wrong = (
        WishartCovariance(*p, **PLAIN) for p in ((1, "tied"), (None, None), (0, 0))
    )
    p_values = []
    for _ in range(200):
        errors = planted(hierarchy, 1000, rng)
        fits = [model.fit(errors, hierarchy=hierarchy) for model in (small, large)]
        p_values.append(fits[0].likelihood_ratio_test(fits[1]).p_value)
    assert 0.02 <= np.mean(np.less(p_values, 0.05)) <= 0.09
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.06)
    assert large.likelihood_ratio_test(wrong.fit(errors, hierarchy=hierarchy)).p_value < 1e-9
    with pytest.raises(ValueError, match="special case"):
        small.likelihood_ratio_test(wrong)
    with pytest.raises(ValueError, match="same residuals"):
        small.likelihood_ratio_test(large.fit(2 * errors, hierarchy=hierarchy))


def test_reduction_finds_a_planted_structure():
    hierarchy = rc.TemporalHierarchy(8)
    errors = planted(hierarchy, 3000, np.random.default_rng(2))
    truth = WishartCovariance(1, 0).fit(errors, hierarchy=hierarchy).summary()["parameter"]
    model = WishartCovariance(None, None, True, bonferroni=True, **PLAIN)
    summary = model.fit(errors, hierarchy=hierarchy).summary()
    assert set(" = ".join(summary["parameter"]).split(" = ")) == set(truth)
    assert model.n_parameters_ == 10  # One value for each kind of entry in each order.
    assert_close(summary["estimate"], true_values(summary), 0.04)


def test_the_ar2_example():
    """AR(1) forecasts of an AR(2) process: halves gain only if the orders' errors are linked."""
    from scipy.signal import lfilter

    def lag_one(values):
        return values[1:] @ values[:-1] / (values @ values)

    hierarchy = rc.TemporalHierarchy(2)
    for second in (0.0, -0.5):
        halves = lfilter([1], [1, -0.75, -second], np.random.default_rng(0).normal(size=200_000))
        actual, phi = hierarchy.aggregate(halves.reshape(-1, 2)), lag_one(halves)
        base = actual[:-1, [0, 2, 2]] * [lag_one(actual[:, 0]), phi, phi**2]
        errors = actual[1:] - base
        full, apart = (
            rc.MinTReconciler(hierarchy, WishartCovariance(cross_order=linked, **PLAIN))
            .fit(errors)
            .transform_residuals(errors)
            .std(axis=0)
            / errors.std(axis=0)
            for linked in (True, False)
        )
        assert full[0] < apart[0] < 1
        if second == 0:  # The half-yearly model is right, so it should be left alone.
            assert_close(full[1:], [1, 1], 1e-3)
            assert apart[1:].min() > 1.005
        else:
            assert np.all(full[1:] < apart[1:])


@pytest.mark.filterwarnings("ignore:The likelihood has no maximum")
def test_series_are_fitted_apart_whatever_their_units():
    hierarchy = rc.CrossTemporalHierarchy(TOTAL, QUARTERS)
    errors = errors_for(hierarchy, 5) * np.repeat([1e8, 1e-6, 0], 7)
    errors[:, 9], errors[0, 3] = 0, np.nan
    fitted = WishartCovariance(n_jobs=2).fit(errors, hierarchy=hierarchy)
    for at in (slice(0, 7), slice(7, 14)):
        alone = WishartCovariance().fit(
            errors[:, at] / np.nanmax(errors[:, at]), hierarchy=QUARTERS
        )
        assert_close(
            fitted.covariance_[at, at], alone.covariance_ * np.nanmax(errors[:, at]) ** 2, 1e-7
        )
    assert not fitted.covariance_[[9, *range(14, 21)]].any()
    assert set(fitted.summary()["series"]) == {"T", "A"}


@pytest.mark.parametrize("heuristic", [rc.TwoStepReconciler, rc.IterativeReconciler])
def test_as_the_temporal_part_of_a_heuristic(heuristic):
    hierarchy = rc.CrossTemporalHierarchy(TOTAL, QUARTERS)
    errors = errors_for(hierarchy)
    saturated = heuristic(hierarchy, WishartCovariance(None, None, **PLAIN)).fit(errors)
    assert_close(
        saturated.transform(errors), heuristic(hierarchy, "sam").fit(errors).transform(errors)
    )


def test_a_search_tunes_the_weights():
    errors = planted(QUARTERS, 5000, np.random.default_rng(0))
    search = GridSearchCV(
        rc.MinTReconciler(QUARTERS, "wishart"), {"covariance__block_weight": [0.9, 0]}
    )
    assert search.fit(errors).best_params_ == {"covariance__block_weight": 0}


def test_errors_name_their_cause():
    with pytest.raises(ValueError, match=r"fewer cycles \(5\) than nodes \(7\)"):
        WishartCovariance(**PLAIN).fit(errors_for(QUARTERS, 5), hierarchy=QUARTERS)
    with pytest.raises(ValueError, match="two or more temporal orders"):
        rc.MinTReconciler(TOTAL, "wishart").fit(np.ones((4, 3)))
    constant = WishartCovariance(reduce=True).fit(np.ones((5, 7)), hierarchy=QUARTERS)
    assert np.linalg.eigvalsh(constant.covariance_).min() > 0


def test_wishart_inference_is_that_without_shrinkage():
    year, rng = rc.TemporalHierarchy(2), np.random.default_rng(0)
    halves = rng.normal(size=(300, 2))
    errors = np.column_stack([0.8 * halves.sum(axis=1) + 0.3 * rng.normal(size=300), halves])
    results = []
    for weights in ({}, {"block_weight": 0, "diagonal_weight": 0}):
        small, large = (
            WishartCovariance(None, reach, **weights).fit(errors, hierarchy=year)
            for reach in ("tied", None)
        )
        cross = small.summary().query("kind == 'cross'").iloc[0]
        assert abs(cross["estimate"] - 0.8) < 3 * cross["std_error"]
        results.append([*cross[["estimate", "std_error"]], small.likelihood_ratio_test(large)[0]])
    assert_close(*results)
