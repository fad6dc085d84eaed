"""A user's reconciler works wherever ours do."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem
from sklearn import config_context
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import FunctionTransformer

import reconcile as rc
from reconcile.probabilistic import BootstrapReconciler, ConformalReconciler, GaussianReconciler
from reconcile.reconcilers import Capabilities, Option

UPLIFT = Option("uplift")


class Debiased(rc.Reconciler):
    """Bottom-up, with a share of each node's mean residual and any uplift added first."""

    def __init__(self, hierarchy=None, share=1.0):
        self.hierarchy, self.share = hierarchy, share

    def capabilities(self):
        return Capabilities(keeps_coherent=True, options=[UPLIFT])

    def learn(self, history):
        self.bias_ = self.share * np.nanmean(history.residuals, axis=0)

    def reconcile(self, batch):
        uplift = batch.get(UPLIFT)
        rows = batch.values + self.bias_ + (0 if uplift is None else uplift)
        return self.hierarchy_.aggregate(rows[:, self.hierarchy_.bottom])


class Plain(rc.Reconciler):
    def reconcile(self, batch):
        return self.hierarchy_.aggregate(batch.values[:, self.hierarchy_.bottom])


@pytest.mark.parametrize("kind", [Debiased, Plain])
def test_a_sound_reconciler_passes(kind):
    rc.check_reconciler(kind())


def test_it_is_searched_chosen_and_wrapped():
    hierarchy, errors, base = random_problem("tree", 0, 60)
    errors += hierarchy.aggregate(np.full(hierarchy.n_bottom, 20.0))
    expected = hierarchy.aggregate((base + errors.mean(axis=0))[:, hierarchy.bottom])
    search = GridSearchCV(Debiased(hierarchy), {"share": [0.0, 1.0]}).fit(errors)
    assert_close(search.transform(base), expected)
    auto = rc.AutoReconciler(hierarchy, candidates=["ols", Debiased()], combine=False)
    assert_close(auto.fit(errors).transform(base), expected)
    for wrapper in (GaussianReconciler, BootstrapReconciler, ConformalReconciler):
        lower, upper = wrapper(Debiased(hierarchy)).fit(errors).predict_interval(base)
        assert np.all((lower < expected) & (expected < upper))


def test_it_reconciles_tables_and_has_its_gaps_filled():
    table = pd.DataFrame({"shop": [None, "A", "B"], "ds": 1, "model": [12, 4, None]})
    result = rc.TableReconciler(Plain(), structure="shop", target=None).fit_transform(table)
    assert_close(result["model"], [12, 4, 8])


def test_an_option_reaches_through_any_nesting():
    pipeline = rc.ReconcilerPipeline([("own", Debiased(TOTAL)), ("sum", Plain(TOTAL))])
    nested = GaussianReconciler(
        rc.HorizonWiseReconciler(rc.AverageReconciler([pipeline] * 2)), cv=None
    )
    errors = np.random.default_rng(0).normal(size=(20, 3))
    nested.fit(errors, horizon=np.arange(20) % 2 + 1)
    base, uplift = np.array([[12.0, 4, 5]] * 2), pd.DataFrame({"B": [1, 0], "A": [0, 2], "T": 0})
    for call in (
        lambda **given: nested.transform(base, **given),
        lambda **given: nested.transform(da.from_array(base, (1, 3)), **given).compute(),
        lambda **given: nested.sample(base, 3, 0, **given)[2],
    ):
        assert_close(call(uplift=uplift) - call(), [[1, 0, 1], [2, 2, 0]])
    with pytest.raises(TypeError, match="does not take 'uplift'"):
        rc.AverageReconciler([Debiased(TOTAL), Plain()]).fit(errors).transform(base, uplift=uplift)


def test_other_libraries_steps_get_the_callers_frame_and_their_own_arguments():
    class Scaled(FunctionTransformer):
        def transform(self, X, factor=1):
            return factor * X.drop(columns="note").mul(X.index, axis=0)

    frame = pd.DataFrame({"note": "x", "B": 5, "T": 12, "A": 4}, index=[2])
    with config_context(enable_metadata_routing=True):
        first = Scaled().set_transform_request(factor=True)
        pipeline = rc.ReconcilerPipeline([("first", first), ("sum", Plain(TOTAL))]).fit(frame)
        assert pipeline.transform(frame, factor=10).to_dict("list") == {
            "B": [100],
            "T": [180],
            "A": [80],
        }


def test_a_result_of_the_wrong_shape_is_refused():
    class BottomOnly(Plain):
        def reconcile(self, batch):
            return batch.values[:, 1:]

    with pytest.raises(ValueError, match="Return every node"):
        BottomOnly(TOTAL).fit().transform([12, 4, 5])
