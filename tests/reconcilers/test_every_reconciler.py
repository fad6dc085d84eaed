"""One suite over every reconciler, on every kind of hierarchy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close
from reconciler_cases import RECONCILERS, Case
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline

import reconcile as rc
from reconcile.metrics import avg_rel_mse, skill_scorer


@pytest.fixture(
    params=[(n, k) for n in RECONCILERS for k in ("crossed", "temporal", "cross_temporal")],
    ids="-".join,
)
def case(request):
    return Case(*request.param)


def test_adds_up_and_leaves_its_input_alone(case):
    before = [table.copy() for table in (case.past, case.actuals, case.base)]
    fitted = case.fit()
    result = fitted.transform(case.base)
    assert case.hierarchy.incoherence(result) <= 1e-12 * np.abs(result).max()
    assert not np.shares_memory(result, case.base)
    assert_close(fitted.predict(case.base[0]), result[0], 1e-6)
    for table, copy in zip((case.past, case.actuals, case.base), before, strict=True):
        np.testing.assert_array_equal(table, copy)


def test_clone_pickle_and_threads(case):
    fitted = case.fit()
    expected = fitted.transform(case.base)
    with pytest.raises(NotFittedError):
        clone(fitted).transform(case.base)
    assert fitted.hierarchy_ is case.hierarchy
    restored = pickle.loads(pickle.dumps(fitted))
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(restored.transform, [case.base] * 4):
            assert_close(result, expected, 1e-12)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_are_matched_by_label(case, frame):
    rng, names = np.random.default_rng(0), case.hierarchy.names

    def shuffled(values):
        return frame({names[node]: values[:, node] for node in rng.permutation(len(names))})

    base, fitted = shuffled(case.base), case.fit(shuffled)
    result, expected = fitted.transform(base), case.fit().transform(case.base)
    assert type(result) is frame
    assert list(result.columns) == list(base.columns)
    assert_close(result[list(names)].to_numpy(), expected, 1e-7)
    with pytest.warns(UserWarning, match="draws has no labels"):
        assert_close(fitted.transform_samples(case.base[None])[0], expected, 1e-7)


def test_pipeline_and_grid_search(case):
    expected = 1 - avg_rel_mse(case.actuals[:3], case.fit().transform(case.base), case.base)
    assert case.fit().score(case.base, case.actuals[:3]) == pytest.approx(expected)
    pipeline = Pipeline([("reconcile", case.reconciler)])
    params = {f"reconcile__{name}": value for name, value in case.params.items()}
    grid = {
        "reconcile": [
            case.reconciler,
            rc.HorizonWiseReconciler([rc.BottomUpReconciler(case.hierarchy)] * 30)
            if case.params
            else rc.BottomUpReconciler(case.hierarchy),
        ]
    }
    search = GridSearchCV(pipeline, grid, scoring=skill_scorer, cv=KFold(2), error_score="raise")
    scores = search.fit(case.past, case.actuals, **params).cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    assert scores[0] != scores[1] or case.name == "bottom_up"


def test_a_missing_forecast_is_filled_from_the_others(case):
    case.base[1, case.hierarchy.bottom[-1]] = case.base[2, 1] = np.nan
    result = case.fit().transform(case.base)
    assert np.isfinite(result).all()
    assert case.hierarchy.incoherence(result) <= 1e-12 * np.abs(result).max()


@pytest.mark.parametrize(
    "name",
    ["top_down", "level_conditional", "two_step", "erm", "auto", "score_optimal", "pipeline"],
)
@pytest.mark.parametrize("wrapper", ["Gaussian", "Bootstrap", "Conformal"])
def test_intervals_around_any_reconciler(wrapper, name):
    case = Case(name, "cross_temporal")
    case.reconciler = getattr(rc.probabilistic, f"{wrapper}Reconciler")(case.reconciler)
    lower, upper = (fitted := case.fit()).predict_interval(case.base)
    assert np.all((lower < fitted.transform(case.base)) & (fitted.transform(case.base) < upper))


def test_draws_are_reconciled_one_by_one(case):
    fitted, draws = (
        case.fit(),
        case.base + np.random.default_rng(0).normal(size=(2, *case.base.shape)),
    )
    assert_close(fitted.transform_samples(draws), [fitted.transform(draw) for draw in draws], 1e-6)


@pytest.mark.filterwarnings("ignore:Without actuals")
def test_residuals_follow_the_forecasts(case):
    fitted, actual = case.fit(), case.actuals[:3]
    if case.name in ("top_down", "historical", "middle_out", "erm"):
        with pytest.warns(UserWarning, match="cannot be scored on residuals"):
            assert np.isnan(fitted.score(actual - case.base))
        with pytest.raises(ValueError, match="cannot learn from residuals"):
            fitted.fit(actual - case.base)
        return
    assert_close(
        fitted.transform_residuals(actual - case.base), actual - fitted.transform(case.base), 1e-5
    )
    assert fitted.score(actual - case.base) == pytest.approx(
        fitted.score(case.base, actual), abs=1e-4
    )
