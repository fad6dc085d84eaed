"""Table reconcilers and forecasters that a release pickled give the tables that they gave."""

import gzip
import pickle

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pytest
from oracle import assert_close, assert_same_draws
from sklearn.base import clone
from stored_samples import skip_unless_loadable
from stored_table_samples import FOLDER, Sample, answers_of

from reconcile import ReconciledForecaster

pytestmark = [
    pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def read_entries(file_name, prefix=""):
    entries = pickle.loads(gzip.decompress((FOLDER / file_name).read_bytes()))
    return {prefix + name: entry for name, entry in entries.items()}


FORMAT_2 = {
    **read_entries("format_2_wide.pickle.gz"),
    **read_entries("format_2_wide_statsforecast.pickle.gz", prefix="statsforecast_"),
}
ENTRIES = {
    **FORMAT_2,
    **read_entries("format_3.pickle.gz", prefix="format_3_"),
    **read_entries("format_3_statsforecast.pickle.gz", prefix="statsforecast_format_3_"),
    **read_entries("format_3_added.pickle.gz", prefix="added_"),
    **read_entries("format_3_added_statsforecast.pickle.gz", prefix="statsforecast_added_"),
    **read_entries("format_3_release.pickle.gz", prefix="release_"),
    **read_entries("format_3_release_statsforecast.pickle.gz", prefix="statsforecast_release_"),
    **read_entries("format_4.pickle.gz", prefix="format_4_release_"),
    **read_entries("format_4_statsforecast.pickle.gz", prefix="statsforecast_format_4_release_"),
}
# Of the later formats, only the new estimators are stored again and refitted.
MIGRATED_OR_NEW = [
    name for name in ENTRIES if name in FORMAT_2 or "smoother" in name or "added_" in name
]
# These choose a method or a model for the user, so a new fit is free to choose better.
CHOOSE_FOR_THE_USER = {
    "added_forecaster_measures",
    "calendar_auto",
    "reconciler_auto",
    "forecaster_auto",
    "forecaster_weeks_auto_coverage",
    "statsforecast_default",
    "statsforecast_default_closed",
    "statsforecast_default_quarters",
    "statsforecast_default_unfitted",
    "statsforecast_format_3_default_unfitted",
}
# For these the release learnt something wrong, which a new fit corrects.
CORRECTED = {
    "forecaster_closed",  # The models of its sums still saw the closed series.
    "forecaster_gaps",  # One null made all its sums unknown, though their other parts were known.
    "forecaster_one_return",  # One negative value let every series go negative.
}
# These were backtested as far as `predict` looked, at each grain, and had deviations on a line.
# Now `fit` backtests them, so only their base forecasts stay.
BACKTESTED_ANEW = {
    "forecaster_begun_month",
    "forecaster_coverage",
    "forecaster_dict_by_grain",
    "forecaster_negative",
    "forecaster_quarters",
    "forecaster_too_few_months",
    "forecaster_weeks",
    "forecaster_weeks_single_series",
    "forecaster_zoned_days",
}
# In these the base forecasts change too: the models of a list are backtested alike, and an
# `MLForecast` gets the keys.
NEW_BASE = {"list_of_models", "mlforecast", "mlforecast_regressors", "mlforecast_unfitted"}
NEW_BASE |= {"smoother_in_a_list"}
EARLIER_HORIZON = 6  # How far release 1.1 backtested, for a short `h`.


def load(name):
    if name.startswith("statsforecast"):
        pytest.importorskip("statsforecast")  # The default model is not in an unfitted pickle.
    estimator, sample = ENTRIES[name]
    skip_unless_loadable(estimator + sample)
    return pickle.loads(estimator), Sample(*pickle.loads(sample))


def with_the_earlier_backtest(estimator):
    """Take the step that docs/upgrading.md gives for a function's earlier result."""
    if isinstance(estimator, ReconciledForecaster) and callable(estimator.forecaster):
        return estimator.set_params(horizon=EARLIER_HORIZON)
    return estimator


def may_differ(name, column):
    """Tell whether a new fit is free to change a column."""
    plain_name = name.replace("format_3_", "")
    if plain_name in BACKTESTED_ANEW:
        return column != "base"
    has_new_base = plain_name.removeprefix("statsforecast_") in NEW_BASE
    return has_new_base or name in CHOOSE_FOR_THE_USER | CORRECTED


def assert_same_answers(name, estimator, sample):
    may_use_copula = "copula" in name or isinstance(estimator, ReconciledForecaster)
    if "added_" not in name and "release_" not in name:
        estimator = with_the_earlier_backtest(estimator)
    answers = answers_of(estimator, sample)
    for call, answer, stored in zip(sample.calls, answers, sample.answers, strict=True):
        (kind, columns), (expected_kind, expected_columns) = answer, stored
        is_fitted_anew = not sample.is_fitted or call[0] == "backtest"
        assert kind == expected_kind
        assert list(columns) == list(expected_columns)
        for column, expected in expected_columns.items():
            got = columns[column]
            if isinstance(expected, list):
                assert got == expected, column
            elif is_fitted_anew and may_differ(name, column):
                assert np.array_equal(np.isfinite(got), np.isfinite(expected)), column
            elif may_use_copula and ("-lo-" in column or "-hi-" in column):
                assert_same_draws(got, expected)
            else:
                assert_close(got, expected, 1e-6)


@pytest.mark.parametrize("name", ENTRIES)
def test_a_stored_estimator_gives_its_stored_tables(name):
    assert_same_answers(name, *load(name))


@pytest.mark.parametrize("name", MIGRATED_OR_NEW)
def test_a_stored_estimator_can_be_stored_again(name):
    estimator, sample = load(name)
    assert_same_answers(name, pickle.loads(pickle.dumps(estimator)), sample)


@pytest.mark.parametrize("name", MIGRATED_OR_NEW)
def test_a_stored_estimator_can_be_shown_cloned_and_fitted_again(name):
    estimator, sample = load(name)
    assert repr(clone(estimator)) == repr(estimator)
    assert_same_answers(name, estimator, sample._replace(is_fitted=False))


@pytest.mark.parametrize("name", [name for name in ENTRIES if "statsforecast_default" in name])
def test_a_stored_forecaster_can_be_scored_described_and_updated(name):
    estimator, sample = load(name)
    if not sample.is_fitted:
        estimator.fit(sample.history)
    forecasts = nw.from_native(estimator.predict(2)).lazy().collect().to_pandas()
    if "grain" in forecasts:
        forecasts = forecasts[forecasts["grain"] == forecasts["grain"].iloc[0]]
    later = forecasts.dropna().rename(columns={"base": estimator.target})
    later = later[list(sample.history)]
    assert np.isfinite(estimator.score(later))
    assert "The history has" in estimator.summary()
    assert "change" in estimator.explain(2, None, later[estimator.time].iloc[0])
    refitted = clone(estimator).fit(pd.concat([sample.history, later]))
    updated = nw.from_native(estimator.update(later).predict(3)).lazy().collect()
    assert_close(updated["forecast"].to_numpy(), refitted.predict(3)["forecast"])
