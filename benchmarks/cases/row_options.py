"""Rows that each differ a little from the factorised problem, against a plain `shr`."""

import warnings

import numpy as np

import reconcile as rc
from benchmarks.cases.workloads import INTERMITTENT
from benchmarks.checks import require, require_close, require_mint
from benchmarks.measure import isolated, peak_gb, record, seconds, timed
from reconcile.datasets import make_m5


def _against_plain(data, run):
    """Alternate the two, so that both see the same load. Return their times and the last result."""
    plain, ours = [], []
    for _ in range(3):
        plain.append(timed(lambda: _fit(data).transform(data.base), 2)[0])
        time, result = timed(run, 1)
        ours.append(time)
    return (min(ours), min(plain), peak_gb()), result


def _fit(data, **settings):
    return rc.MinTReconciler(data.hierarchy, **settings).fit(data.residuals)


def _robust():
    data = make_m5()
    measured, result = _against_plain(data, lambda: _fit(data, robust=True).transform(data.base))
    require_close(result, _fit(data).transform(data.base), 1e-4)
    return measured


def _rescaled():
    data = make_m5()
    own = np.sqrt(np.mean(data.residuals**2, axis=0))
    std = own * np.random.default_rng(0).uniform(0.5, 2, data.base.shape)
    measured, result = _against_plain(
        data, lambda: _fit(data, rescale=True).transform(data.base, std=std)
    )
    alike = rc.MinTReconciler(data.hierarchy).fit(data.residuals * std[0] / own)
    require_mint(alike, data.base, result)
    return measured


def _gaps():
    data = make_m5()
    warnings.filterwarnings("ignore", "The other forecasts do not determine")
    base = np.where(np.random.default_rng(0).random(data.base.shape) < 0.01, np.nan, data.base)
    measured, result = _against_plain(data, lambda: _fit(data).transform(base))
    # Rows that share their gaps take a factorisation of their own.
    require_close(*np.nan_to_num([result[0], _fit(data).transform(np.tile(base[0], (8, 1)))[0]]))
    return measured


def _nonnegative():
    data = make_m5(intermittent=INTERMITTENT)
    measured, result = _against_plain(
        data, lambda: _fit(data, nonnegative=True).transform(data.base)
    )
    require_mint(_fit(data, nonnegative=True), data.base, result)
    return measured


def _explain():
    data = make_m5()
    fitted = _fit(data)
    time, table = timed(lambda: fitted.explain(data.base, 200))
    plain, result = timed(lambda: fitted.transform(data.base))
    require(np.isclose(table["change"].sum(), (result - data.base)[0, 200]), "causes do not sum")
    return time, plain


def row_options():
    for name, case, most in (
        ("`robust=True`, ordinary rows", _robust, 2),
        ("`rescale=True`, 28 rows that all differ", _rescaled, 10),
        ("1% of the forecasts NaN", _gaps, 15),
        ("non-negative", _nonnegative, 8),
    ):
        time, plain, memory = isolated(case)
        measured = f"{seconds(time)}, {time / plain:.1f} × `shr`; {memory:.2f} GB"
        yield record(name, measured, f"{most} ×; 1.5 GB", time <= most * plain and memory < 1.5)
    time, plain = isolated(_explain)
    yield record("`explain`", f"{seconds(time)}, {time / plain:.1f} × a `transform`")


CASES = [row_options]
