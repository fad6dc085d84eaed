"""Pretrained models. The long tests download one by name."""

import pickle
import subprocess
import sys
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from sklearn.base import clone
from two_shops import assumed, days, of_shop, two_shops

import reconcile as rc
from reconcile.forecasting import PretrainedModel, Smoother
from reconcile.forecasting.models import _pretrained
from reconcile.probabilistic import QuantileReconciler

TINY = "amazon/chronos-bolt-tiny"
DECILES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
pytestmark = pytest.mark.xdist_group("torch")


def daily(model, reconciler=None, **settings):
    return rc.ReconciledForecaster(model, reconciler, structure="shop", freq="D", **settings)


def sales(n_days=140):
    rng = np.random.default_rng(0)
    weekend = days(n_days).day_of_week.to_numpy() >= 5
    return two_shops(days(n_days), 0, A=rng.poisson(40 + 30 * weekend), B=rng.poisson(0.6, n_days))


def load(name):
    chronos = pytest.importorskip("chronos")
    return chronos.BaseChronosPipeline.from_pretrained(name)


@pytest.fixture(scope="module")
def tiny():
    return load(TINY)


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos", None)
    with pytest.raises(ImportError, match="extra `pretrained`"):
        daily(PretrainedModel(TINY)).fit(sales()).predict(1)


@pytest.mark.long
def test_nothing_else_imports_torch():
    program = (
        "import sys, pandas as pd, reconcile as rc, reconcile.cli\n"
        "table = pd.DataFrame({'ds': range(9), 'y': [1, 3, 2] * 3})\n"
        "rc.ReconciledForecaster(structure=None, freq=1).fit(table).predict(1)\n"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.long
def test_the_mean_of_the_deciles_is_weighted_by_their_width(tiny, monkeypatch):
    import torch

    table = sales()
    bottom = table.pivot(index="shop", columns="ds", values="y").to_numpy()
    histories = torch.tensor(np.vstack([bottom.sum(axis=0), bottom]), dtype=torch.float32)
    deciles = np.sort(tiny.predict_quantiles(histories, 7, DECILES)[0].double().numpy())
    means = deciles.mean(axis=2)
    variances = (deciles[..., -1] - deciles[..., 0]) ** 2
    gaps = means[0] - means[1] - means[2]
    expected = means + np.array([[-1], [1], [1]]) * variances / variances.sum(axis=0) * gaps

    with monkeypatch.context() as patched:  # fit does not run the model.
        patched.setattr(tiny, "predict_quantiles", None)
        fitted = daily(tiny, nonnegative=False).fit(table)
    result = fitted.predict(7)
    assert_close(result["base"], means.ravel(), 1e-5)
    assert_close(result["forecast"], expected.ravel(), 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("grains", [None, "week"])
def test_a_date_has_one_forecast_and_an_interval(tiny, grains):
    import torch

    table = sales().query("shop == 'A' or ds > '2024-02-10'")
    table = table.assign(y=table["y"].mask(table.index == 100))
    fitted = daily(tiny, grains=grains, coverage=0.8).fit(table)
    week = fitted.predict(7)
    longer = fitted.predict(70)
    pd.testing.assert_frame_equal(longer.merge(week[["shop", "ds"]].drop_duplicates()), week)
    assert_close(of_shop(longer, None), of_shop(longer, "A") + of_shop(longer, "B"))
    assert longer["forecast-lo-80"].min() >= 0
    widths = of_shop(week, "A", "forecast-hi-80") - of_shop(week, "A", "forecast-lo-80")
    history = torch.tensor(of_shop(table, "A", "y"), dtype=torch.float32)
    own = tiny.predict_quantiles(history, 7, [0.1, 0.9])[0][0].numpy()
    assert widths[:7] == pytest.approx(own[:, 1] - own[:, 0], rel=0.2)


@pytest.mark.long
def test_a_pickle_holds_the_name_and_not_the_weights(tiny):
    for model in (tiny, {"day": [tiny, Smoother()]}):
        fitted = daily(model).fit(sales())
        stored = pickle.dumps(fitted)
        assert len(stored) < 500_000 and TINY.encode() in stored
        assert fitted.forecaster is model
        for copy in (pickle.loads(stored), deepcopy(fitted), clone(fitted).fit(sales())):
            pd.testing.assert_frame_equal(copy.predict(3), fitted.predict(3))


@pytest.mark.long
def test_a_folder_is_found_from_elsewhere_and_changed_weights_are_refused(tmp_path, monkeypatch):
    trained = load(TINY)
    for weights in trained.inner_model.parameters():
        weights.data *= 1.01
    stored = pickle.dumps(daily(trained).fit(sales()))
    with pytest.raises(ValueError, match="not those with which this forecaster was stored"):
        pickle.loads(stored).predict(1)

    monkeypatch.chdir(tmp_path)
    trained.inner_model.save_pretrained("mine")
    fitted = daily(load("mine")).fit(sales())
    stored = pickle.dumps(fitted)
    monkeypatch.chdir("mine")
    pd.testing.assert_frame_equal(pickle.loads(stored).predict(1), fitted.predict(1))


@pytest.mark.long
def test_it_is_backtested_for_a_list_or_a_reconciler_that_needs_errors(tiny):
    table = sales()
    alone = [daily(model).fit(table).predict(7)["base"] for model in (tiny, Smoother())]
    combined = daily([tiny, Smoother()]).fit(table)
    share_of_tiny = (combined.predict(7)["base"] - alone[1]) / (alone[0] - alone[1])
    assert share_of_tiny.between(0.1, 0.9).all()
    assert "backtested" in combined.summary()
    assert "backtested" in daily(tiny, rc.MinTReconciler(covariance="shr")).fit(table).summary()
    assert "backtested" not in daily(tiny, rc.BottomUpReconciler()).fit(table).summary()


@pytest.mark.long
@pytest.mark.parametrize("as_text", [False, True])
def test_regressors_reach_the_model_that_takes_them(tiny, as_text):
    is_on = np.random.default_rng(1).uniform(size=204) < 0.2
    is_on[-4:] = [False, True, False, False]
    table = two_shops(days(204), A=100 + 50 * is_on, B=50)
    table["promo"] = np.tile(np.where(is_on, "TV", "off") if as_text else is_on, 2)
    past = table[table["ds"] < days(204)[200]]
    assert assumed(daily(tiny).fit(past), "regressors_ignored")["subject"] == "promo"
    result = daily(load("amazon/chronos-2")).fit(past).predict(4, table.drop(columns="y"))
    assert of_shop(result, "A") == pytest.approx([100, 150, 100, 100], abs=10)


@pytest.mark.long
def test_the_command_takes_a_name(tiny, cli):
    table = sales()
    arguments = ["--structure", "shop", "--horizon", "3", "--forecaster", TINY, "-o", "out.csv"]
    status, _, messages = cli("forecast", "in", *arguments, file=table.to_csv(index=False))
    assert status == 0, messages
    expected = daily(tiny).fit(table).predict(3)["forecast"]
    assert_close(pd.read_csv("out.csv")["forecast"], expected, 1e-6)


class KnownDeciles(PretrainedModel):
    """Stands for a model whose deciles are those of each series' past, and needs no torch."""

    pipeline = None


@pytest.fixture
def past_deciles(monkeypatch):
    def deciles(pipeline, histories, length):
        by_series = [np.nanquantile(history, DECILES) for history in histories]
        return np.repeat(np.transpose(by_series)[:, None], length, axis=1)

    monkeypatch.setattr(_pretrained, "_input_of", lambda panel, series, *_: panel.values[:, series])
    monkeypatch.setattr(_pretrained, "_deciles", deciles)
    return KnownDeciles("known")


@pytest.mark.parametrize("grains", [None, "week"])
@pytest.mark.parametrize("reconciler", [None, QuantileReconciler(), rc.MinTReconciler()])
def test_intervals_keep_the_skew_of_the_deciles(past_deciles, reconciler, grains):
    values = np.random.default_rng(0).lognormal(3, 0.8, (2, 700))
    table = two_shops(days(700), 0, A=values[0], B=values[1])
    fitted = daily(past_deciles, reconciler, coverage=0.8, grains=grains).fit(table)
    result = fitted.predict(7)
    for shop, history in (("A", values[0]), (None, values.sum(axis=0))):
        ends = [of_shop(result, shop, f"forecast-{end}-80")[0] for end in ("lo", "hi")]
        assert ends == pytest.approx(np.quantile(history, [0.1, 0.9]), rel=0.25)
    without_intervals = fitted.set_params(coverage=None).predict(7)
    assert_close(without_intervals["forecast"], result["forecast"])


@pytest.mark.filterwarnings("ignore:.*have stopped selling")
@pytest.mark.parametrize("spread", ["errors", "size"])
def test_intervals_from_deciles_follow_overrides_and_closed_series(past_deciles, spread):
    table = two_shops(days(140), 5, A=100, B=50, C=30 * (np.arange(140) < 100))
    fitted = daily(past_deciles, coverage=0.8).fit(table)
    plan = pd.DataFrame({"shop": ["A", "C"], "ds": days(141)[-1], "plan": [80, 7]})
    result = fitted.predict(2, plan, fixed="plan", spread=spread)
    assert_close(of_shop(result, "C", "forecast-hi-80"), [7, 0])
    total_ends = result.iloc[0][["forecast-lo-80", "forecast", "forecast-hi-80"]]
    assert total_ends.is_monotonic_increasing
    assert total_ends["forecast"] == pytest.approx(137, abs=12)
    assert result.notna().drop(columns="shop").all(axis=None)
