"""What is particular to each reconciler other than MinT."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold

import reconcile as rc
from reconcile.covariance import FixedCovariance, ShrinkageCovariance
from reconcile.exceptions import ConvergenceError, InfeasibleError, ReconcileWarning

NAN = np.nan
TREE = rc.CrossSectionalHierarchy([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]])
CROSSED = rc.CrossSectionalHierarchy.from_keys({"a": [1, 1, 2, 2], "b": [1, 2, 1, 2]}, "a * b")


def run(reconciler, base, **options):
    return reconciler.fit().transform(base, **options)


def test_bottom_up_with_gaps_and_negatives():
    assert_close(
        run(rc.BottomUpReconciler(TOTAL), [[12, 4, NAN], [NAN, 4, 5]]), [[12, 4, 8], [9, 4, 5]]
    )
    assert_close(run(rc.BottomUpReconciler(TOTAL, nonnegative=True), [0, -4, 5]), [5, 0, 5])
    with pytest.warns(ReconcileWarning, match="'A', 'B'"):
        assert_close(run(rc.BottomUpReconciler(TOTAL), [12, NAN, NAN]), [12, NAN, NAN])
    net = rc.CrossSectionalHierarchy([[1, -1]])
    assert run(rc.BottomUpReconciler(net, nonnegative=True), [0, 1, 5]).min() == 0


@pytest.mark.parametrize("name", ["wls", "shr", "acov"])
def test_bottom_up_variance(name):
    hierarchy, errors, _ = random_problem("cross_temporal", 0, 10)
    fitted = rc.BottomUpReconciler(hierarchy).fit()
    covariance = rc.covariance.make_covariance(name).fit(errors, hierarchy=hierarchy)
    matrix = fitted.projection_matrix()
    assert_close(
        fitted.error_variance(covariance), np.diag(matrix @ covariance.covariance_ @ matrix.T)
    )


def test_forecast_proportions_go_level_by_level():
    assert_close(run(rc.TopDownReconciler(TREE), [24, 1, 3, 1, 2, 1, 1]), [24, 6, 18, 2, 4, 9, 9])
    assert_close(
        run(rc.TopDownReconciler(TREE, chain=[]), [20, 1, 3, 1, 2, 1, 1]), [20, 12, 8, 4, 8, 4, 4]
    )
    assert_close(
        run(rc.MiddleOutReconciler(TREE, 1), [0, 6, 8, 1, 2, 0, 0]), [14, 6, 8, 2, 4, 4, 4]
    )


def test_crossed_levels_go_straight_down_or_along_a_chain():
    base = [16, 1, 3, 9, 9, 1, 1, 1, 1]
    assert_close(run(rc.TopDownReconciler(CROSSED), base)[5:], [4, 4, 4, 4])
    assert_close(run(rc.TopDownReconciler(CROSSED, chain=["a"]), base)[5:], [2, 2, 6, 6])
    assert_close(run(rc.MiddleOutReconciler(CROSSED, "b"), base)[5:], [4.5] * 4)
    with pytest.raises(ValueError, match="'b' does not nest in 'a'"):
        rc.TopDownReconciler(CROSSED, chain=["a", "b"]).fit()


def test_ragged_trees_several_roots_and_means():
    ragged = rc.CrossSectionalHierarchy.from_parents({"A": "T", "B": "T", "A1": "A", "A2": "A"})
    assert_close(run(rc.TopDownReconciler(ragged), [12, 1, 2, 3, 1]), [12, 4, 8, 3, 1])
    assert_close(run(rc.MiddleOutReconciler(ragged, 1), [0, 8, 2, 3, 1]), [10, 8, 2, 6, 2])
    assert_close(
        run(rc.TopDownReconciler(rc.TemporalHierarchy(4, [2])), [4, 9, 1, 1, 1, 2]),
        [4, 9, 2, 2, 3, 6],
    )
    mean = rc.TemporalHierarchy(2, aggregation="mean")
    assert_close(run(rc.TopDownReconciler(mean), [[4, 1, 3], [4, 0, 0]]), [[4, 2, 6], [4, 4, 4]])


@pytest.mark.parametrize(("rule", "share"), [("average", 0.375), ("of_averages", 0.3)])
def test_historical_proportions_skip_zero_totals(rule, share):
    actuals = [[2, 1, 1], [0, 0, 0], [8, 2, 6]]
    fitted = rc.TopDownReconciler(TOTAL, rule).fit(y=actuals)
    assert_close(fitted.transform([1, NAN, NAN]), [1, share, 1 - share])
    assert_close(fitted.weight_matrix(), [[share, 0, 0], [1 - share, 0, 0]])
    assert_close(
        rc.TopDownReconciler(TOTAL, rule).fit(y=[[0, 0, 0]]).transform([2, 0, 9]), [2, 1, 1]
    )


def test_given_weights_by_row_and_by_label():
    base, expected = [[12, 0, 0], [10, 0, 0]], [[12, 3, 9], [10, 5, 5]]
    assert_close(run(rc.TopDownReconciler(TOTAL, [[1, 3], [1, 1]]), base), expected)
    by_label = pd.DataFrame({"B": [3, 1], "A": [1, 1]})
    assert_close(run(rc.TopDownReconciler(TOTAL), base, proportions=by_label), expected)
    assert_close(run(rc.TopDownReconciler(TOTAL, {"B": 3, "A": 1}), base[0]), expected[0])
    with pytest.raises(ValueError, match="proportions has 2 rows"):
        run(rc.TopDownReconciler(TOTAL, by_label), base * 2)


def test_top_down_keeps_what_it_knows_of_a_part_cycle():
    with pytest.warns(ReconcileWarning, match="stay NaN"):
        result = run(rc.TopDownReconciler(rc.TemporalHierarchy(4)), [12, 1, 2, 1, 1, NAN, NAN])
    assert_close(result, [12, 4, 8, 2, 2, NAN, NAN])


def test_top_down_needs_a_tree():
    with pytest.raises(ValueError, match="built from constraints"):
        rc.TopDownReconciler(rc.CrossSectionalHierarchy.from_constraints([[1, -1, -1]])).fit()


def test_level_conditional_options():
    def lcc(base, start=None, covariance="ols", **settings):
        return run(rc.LevelConditionalReconciler(TOTAL, covariance, **settings), base, start=start)

    assert_close(lcc([12, 4, 5]), [10.5, 4.75, 5.75])
    assert_close(lcc([12, 4, 5], include_bottom_up=False), [12, 5.5, 6.5])
    assert_close(lcc([12, 4, 5], start=[1, 1]), [10.5, 5, 5.5])
    assert_close(lcc([4, 9, 1], level=0, nonnegative=True), [4, 4, 0])
    assert_close(lcc([4, 9, 1], level=0, nonnegative="clip"), [6, 6, 0])
    assert_close(lcc([4, 9, 1], level=0, constraint="endogenous", nonnegative=True), [6.5, 6.5, 0])
    assert_close(lcc([12, 4, 4], covariance=[1, 0, 0], level=0), [12, 6, 6])


@pytest.mark.parametrize("name", ["wlsv", "shr", "bdshr"])
def test_level_conditional_across_series_and_time(name, pin_route):
    hierarchy, errors, base = random_problem("cross_temporal", 1)
    level = list(hierarchy.levels)[1]
    upper, bottom = hierarchy.levels[level], hierarchy.bottom
    sums = hierarchy.summing_matrix.toarray()[upper]
    weighted = sums @ oracle.covariance(name, errors, hierarchy)[np.ix_(bottom, bottom)]
    gaps = base[:, upper] - base[:, bottom] @ sums.T
    expected = base[:, bottom] + gaps @ np.linalg.solve(weighted @ sums.T, weighted)
    result = rc.LevelConditionalReconciler(hierarchy, name, level=level).fit(errors).transform(base)
    assert_close(result[:, bottom], expected)


def test_two_step_weighted_by_order():
    hierarchy, errors, base = random_problem("cross_temporal", 0)
    in_time = rc.MinTReconciler(hierarchy, "wlsv", along="temporal").fit(errors).transform(base)
    past = hierarchy.unstack(errors)
    mean = sum(k * oracle.mint_matrix("shr", past[k], hierarchy.cross_sectional) for k in past)
    expected = {k: rows @ mean.T / sum(past) for k, rows in hierarchy.unstack(in_time).items()}
    result = rc.TwoStepReconciler(hierarchy, average="weighted").fit(errors).transform(base)
    assert_close(result, hierarchy.stack(expected))


@pytest.mark.parametrize("heuristic", [rc.TwoStepReconciler, rc.IterativeReconciler])
@pytest.mark.parametrize("first", ["temporal", "cross_sectional"])
def test_heuristics(heuristic, first):
    for kind, name in (("tree", "shr"), ("temporal", "wlsv")):
        hierarchy, errors, base = random_problem(kind, 0)
        expected = base @ oracle.mint_matrix(name, errors, hierarchy).T
        assert_close(heuristic(hierarchy, first=first).fit(errors).transform(base), expected)
    hierarchy, errors, base = random_problem("cross_temporal", 0, level=0.2)
    free = heuristic(hierarchy, first=first).fit(errors).transform(base)
    result = heuristic(hierarchy, first=first, nonnegative=True).fit(errors).transform(base)
    assert free.min() < 0 == result.min()
    assert_close(
        result, rc.MinTReconciler(hierarchy, "wlsv", nonnegative=True).fit(errors).transform(free)
    )


def test_iterative_path_tolerance_and_choice():
    hierarchy, errors, base = random_problem("cross_temporal", 0)
    fitted = rc.IterativeReconciler(hierarchy, "acov", first="auto").fit(errors)
    scores = {
        first: rc.IterativeReconciler(hierarchy, "acov", first=first).fit(errors).score(errors)
        for first in ("temporal", "cross_sectional")
    }
    assert fitted.first_ == max(scores, key=scores.get)
    path = fitted.incoherence_path(base)
    assert path.iloc[0, 2:].max() == pytest.approx(hierarchy.incoherence(base))
    assert path.iloc[-1, 2:].max() <= 1e-10 * np.abs(base).max()
    assert len(fitted.incoherence_path(1e9 * base)) == len(path)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert hierarchy.incoherence(fitted.set_params(max_iter=1).transform(base)) < 1e-10


def test_iterative_divergence_is_an_error():
    hierarchy = rc.CrossTemporalHierarchy(TOTAL, rc.TemporalHierarchy(2))
    rng = np.random.default_rng(0)
    with pytest.raises(ConvergenceError, match="diverges"):
        for _ in range(50):
            errors = rng.normal(size=(4, 9)) * rng.lognormal(size=9)
            rc.IterativeReconciler(hierarchy, "sam", "sam").fit(errors).transform(np.arange(9))


@pytest.mark.parametrize("kind", ["crossed", "cross_temporal"])
@pytest.mark.parametrize("name", ["wlsv", "shr", "bdshr"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_convex_squared_loss_is_mint(unit, name, kind):
    hierarchy, errors, base = random_problem(kind, 0, 12, 0.5)
    base[0, hierarchy.bottom[0]] = np.nan
    convex = rc.ConvexReconciler(hierarchy, name, constraints=lambda y: [y >= 0]).fit(unit * errors)
    expected = rc.MinTReconciler(hierarchy, name, nonnegative=True).fit(errors).transform(base)
    assert_close(convex.transform(unit * base) / unit, expected, 1e-5)


def test_convex_losses_and_integers():
    def convex(base, **settings):
        return run(rc.ConvexReconciler(TOTAL, FixedCovariance([4, 1, 1]), **settings), base)

    assert_close(convex([30, 4, 5], loss="absolute"), [9, 4, 5], 1e-7)
    assert_close(convex([30, 4, 5], loss="huber", huber_threshold=1), [10, 4.5, 5.5], 1e-7)
    assert convex([9.9, 4.4, 5.45], loss="absolute", integer=True).tolist() == [10, 4, 6]
    with pytest.raises(ValueError, match="pyscipopt"):
        convex([9, 4, 5], integer=True)
    with pytest.raises(InfeasibleError, match="Row 0"):
        convex([9, 4, 5], constraints=lambda y: [y[0] <= 1, y[1:] >= 1])
    with pytest.raises(ValueError, match="not convex"):
        convex([9, 4, 5], constraints=lambda y: [y[1] / y[0] <= 0.3])


def test_convex_rows_do_not_disturb_each_other():
    convex = rc.ConvexReconciler(TOTAL, "ols", constraints=lambda y: [y >= 0, y <= 1e12]).fit()
    result = convex.transform([[4, 9, 1], [12e6, 4e6, 5e6]])
    assert_close(result / [[1], [1e6]], [[6.5, 6.5, 0], [11, 5, 6]], 1e-6)
    apart = rc.ConvexReconciler(rc.CrossSectionalHierarchy([[1, 1, 0, 0], [0, 0, 1, 1]]), "ols")
    with pytest.warns(ReconcileWarning, match="beside 'x0', 'x2', 'x3'"):
        run(apart, [4, 12e6, 9, 1, 4e6, 5e6])


def test_top_down_finds_the_top_in_any_order_of_rows():
    last = rc.CrossSectionalHierarchy([[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1]])
    assert_close(run(rc.TopDownReconciler(last), [1, 3, 24, 1, 2, 1, 1]), [6, 18, 24, 2, 4, 9, 9])


def test_a_pipeline_reads_arrays_in_node_order_and_passes_on_options():
    residuals = pd.DataFrame({"B": [3.0, 3.0], "T": 0.0, "A": 0.0})
    ols = rc.MinTReconciler(TOTAL, "ols")
    pipeline = rc.ReconcilerPipeline([("bias", rc.BiasCorrector()), ("ols", ols)]).fit(residuals)
    with pytest.warns(ReconcileWarning, match="order of hierarchy.names"):
        assert_close(pipeline.transform([12, 4, 5]), [12, 4, 8])
    base = pd.DataFrame({"A": [4], "T": [12], "B": [5]})
    assert_close(pipeline.transform(base, bounds=(None, {"T": 10})), [[3, 10, 7]])
    by_step = rc.HorizonWiseReconciler(rc.MinTReconciler(TOTAL, "wls"))
    for outer in (
        rc.ReconcilerPipeline([("by_step", by_step)]),
        rc.AverageReconciler([by_step, ols], [1, 0]),
    ):
        outer.fit([[1, 1, 1], [2, 1, 1]], horizon=[1, 2])
        assert_close(outer.transform([12, 4, 5], horizon=2), [10, 4.5, 5.5])
        with pytest.raises(ValueError, match="directly inside GaussianReconciler"):
            rc.probabilistic.GaussianReconciler(outer).fit(np.ones((2, 3)), horizon=[1, 2])


def test_horizon_wise():
    fixed = [rc.MinTReconciler(TOTAL, FixedCovariance(w)) for w in ([1, 1, 1], [4, 1, 1])]
    by_step, near, far = rc.HorizonWiseReconciler(fixed), [11, 5, 6], [10, 4.5, 5.5]
    assert_close(run(by_step, [[12, 4, 5]] * 2), [near, far])
    assert_close(run(by_step, [[12, 4, 5]] * 2, horizon=[2, 1]), [far, near])
    with pytest.warns(ReconcileWarning, match="no horizon 3"):
        assert_close(run(by_step, [12, 4, 5], horizon=3), far)
    with pytest.raises(ValueError, match="horizon="):
        rc.HorizonWiseReconciler(rc.MinTReconciler(TOTAL)).fit(np.ones((2, 3)))


def test_a_search_routes_the_horizon_to_fit_and_score():
    horizon = np.tile([1, 2], 100)
    errors = (
        np.random.default_rng(0).normal(size=(200, 3))
        * np.array([[9, 1, 1], [1, 9, 9]])[horizon - 1]
    )
    search = GridSearchCV(
        rc.HorizonWiseReconciler(rc.MinTReconciler(TOTAL)),
        {"reconciler__covariance": ["ols", "wls"]},
        cv=KFold(2),
    )
    with config_context(enable_metadata_routing=True):
        for scoring in (None, rc.metrics.skill_scorer):
            search.set_params(scoring=scoring).fit(errors, horizon=horizon)
            assert search.best_params_ == {"reconciler__covariance": "wls"}


def test_average_weights_and_nested_parameters():
    members = [("mint", rc.MinTReconciler(TOTAL, "wls")), ("up", rc.BottomUpReconciler())]
    average = rc.AverageReconciler(members, [3, 1]).set_params(mint__covariance="ols")
    assert_close(run(average, [12, 4, 5]), [10.5, 4.75, 5.75])
    assert_close(run(average.set_params(up=rc.TopDownReconciler()), [12, 4, 4]), [11, 5.5, 5.5])
    with pytest.raises(ValueError, match="another hierarchy"):
        average.set_params(up=rc.BottomUpReconciler(TREE)).fit()


def test_bias_corrector_feeds_centred_residuals_to_the_next_step():
    hierarchy, errors, base = random_problem("tree", 0)
    errors += np.arange(hierarchy.n_nodes)
    pipeline = rc.ReconcilerPipeline(
        [("bias", rc.BiasCorrector()), ("mint", rc.MinTReconciler(hierarchy))]
    )
    matrix = oracle.mint_matrix("shr", errors - errors.mean(axis=0), hierarchy)
    assert_close(pipeline.fit(errors).transform(base), (base + errors.mean(axis=0)) @ matrix.T)
    assert_close(
        rc.AverageReconciler([pipeline]).fit(errors).transform(base), pipeline.transform(base)
    )


def test_error_variance_matches_a_covariance_by_label():
    errors = pd.DataFrame(
        np.random.default_rng(0).normal(size=(9, 3)) * [1, 2, 3], columns=TOTAL.names
    )
    fitted = rc.MinTReconciler(TOTAL, "ols").fit()
    expected = fitted.error_variance(ShrinkageCovariance().fit(errors.to_numpy()))
    assert_close(
        fitted.error_variance(ShrinkageCovariance().fit(errors[["B", "T", "A"]])), expected
    )
    with pytest.raises(ValueError, match="units of the data"):
        fitted.error_variance()
