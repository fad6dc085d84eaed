"""Ratios to other libraries, measured in the same run."""

import importlib

import numpy as np
import pandas as pd

import reconcile as rc
from benchmarks.cases.workloads import INTERMITTENT, m5
from benchmarks.checks import require_close
from benchmarks.measure import isolated, peak_gb, record, seconds, timed
from reconcile.covariance import ShrinkageCovariance
from reconcile.datasets import make_m5


def _peer(adapter, method, n_items, repeats=1, **settings):
    data = make_m5(n_items, intermittent=INTERMITTENT * bool(settings))
    call = getattr(importlib.import_module(f"benchmarks.peers.{adapter}"), method)(data, **settings)
    time, result = timed(call, repeats)
    if method == "shr":  # Both peers use the dense formula, so they check our answer too.
        ours = rc.MinTReconciler(
            data.hierarchy, ShrinkageCovariance(assume_centered=adapter == "foreco")
        )
        require_close(ours.fit(data.residuals).transform(data.base), result, 1e-5)
    return time, peak_gb()


def _nonnegative_peer():
    return _peer("nixtla", "wls", 200, nonnegative=True)


def _faster(case, ours, theirs, peers, target):
    measured = f"{theirs / ours:.0f} ×: {seconds(ours)}; {peers}"
    return record(case, measured, f"{target} ×", theirs / ours >= target)


def shrinkage():
    ours, memory = isolated(m5, 700, "shr", 10)
    peers = {
        "hierarchicalforecast": isolated(_peer, "nixtla", "shr", 700),
        "forecopy": isolated(_peer, "foreco", "shr", 700, 2),
    }
    text = "; ".join(f"{name} {seconds(time)}, {gb:.1f} GB" for name, (time, gb) in peers.items())
    yield _faster(f"`shr`, 9,954 series ({memory:.2f} GB)", ours, min(peers.values())[0], text, 300)


def diagonal():
    theirs = isolated(_peer, "nixtla", "wls", 700, 2)[0]
    yield _faster(
        "`wls`, 9,954 series",
        isolated(m5, 700, "wls", 10)[0],
        theirs,
        f"`MinTraceSparse` {seconds(theirs)}",
        100,
    )
    theirs, ours = isolated(_nonnegative_peer)[0], isolated(m5, 200, "wls", 5, True)[0]
    yield _faster(
        "non-negative `wls`, 2,954 series", ours, theirs, f"`MinTraceSparse` {seconds(theirs)}", 15
    )


def _frames():
    from benchmarks.peers import nixtla

    data = make_m5(700)
    names = np.array(data.hierarchy.names, dtype=object)

    def long(start, **tables):
        dates = pd.date_range(start, periods=len(tables["model"]))
        keys = {"unique_id": names.repeat(len(dates)), "ds": np.tile(dates, len(names))}
        return pd.DataFrame(keys | {name: table.T.ravel() for name, table in tables.items()})

    past = long("2020-01-01", y=0 * data.residuals, model=-data.residuals)
    base, tags = (
        long("2020-04-10", model=data.base),
        {k: names[at] for k, at in data.hierarchy.levels.items()},
    )
    summing = pd.DataFrame(
        data.hierarchy.summing_matrix.toarray(), columns=names[data.hierarchy.bottom]
    )
    summing.insert(0, "unique_id", names)

    def run():
        centred = rc.MinTReconciler(covariance=ShrinkageCovariance(assume_centered=False))
        structure = rc.CrossSectionalHierarchy.from_nixtla(summing, tags)
        return rc.TableReconciler(centred, structure=structure).fit(past).transform(base)

    (ours, result), (theirs, expected) = (
        timed(run),
        timed(nixtla.shr_on_frames(base, tags, summing, past), 1),
    )
    paired = result.merge(expected.drop(columns="model"), on=["unique_id", "ds"])
    require_close(paired["model"], paired.iloc[:, -1], 1e-5)
    return ours, theirs


def frames():
    ours, theirs = isolated(_frames)
    yield _faster(
        "`TableReconciler`, `shr`, 9,954 series",
        ours,
        theirs,
        f"`HierarchicalReconciliation` {seconds(theirs)}",
        20,
    )


CASES = [shrinkage, diagonal, frames]
