"""What users pickled with a release must keep loading. Running this file stores a new format."""

import gzip
import pickle
import sys
from pathlib import Path

import pandas as pd
import pytest
from oracle import assert_close, random_problem
from test_every_reconciler import RECONCILERS, Case

import reconcile as rc
from reconcile.covariance._names import SHORT_NAMES

FOLDER = Path(__file__).with_name("stored")


def calls():
    """Yield a fitted object, the name of a method, and its argument."""
    for name in RECONCILERS:
        case = Case(name, "cross_temporal")
        fitted = case.fit()
        yield (
            fitted,
            "predict_interval" if hasattr(fitted, "predict_interval") else "transform",
            case.base,
        )
    hierarchy, errors, base = random_problem("cross_temporal", 0, 24)
    for name in sorted(SHORT_NAMES.keys() - {"sam"}):
        yield rc.MinTReconciler(hierarchy, name).fit(errors), "transform", base
    yield rc.CrossSectionalHierarchy.from_constraints([[1, -1, -1]]), "incoherence", [12, 4, 5]
    data = rc.datasets.make_retail(n_history=6, n_forecasts=1)
    table = rc.TableReconciler(structure=data.structure, time="date", target="sales")
    yield table.fit(data.past_table), "transform", data.base_table.to_dict("list")


def result(fitted, method, argument):
    output = getattr(fitted, method)(
        pd.DataFrame(argument) if isinstance(argument, dict) else argument
    )
    return output["forecast"].to_numpy() if hasattr(output, "columns") else output


@pytest.mark.parametrize("number", [1])
def test_stored_objects_give_their_stored_results(number):
    for call, expected in pickle.loads(
        gzip.decompress((FOLDER / f"format_{number}.pickle.gz").read_bytes())
    ):
        assert_close(result(*call), expected, 1e-6)


if __name__ == "__main__":
    with (FOLDER / f"format_{sys.argv[1]}.pickle.gz").open("xb") as file:
        file.write(gzip.compress(pickle.dumps([(call, result(*call)) for call in calls()])))
