"""A fit on more residuals than any worker may hold, during which a worker is lost."""

import logging
import os
import threading
import time

import numpy as np
from scipy import sparse

import reconcile as rc
from benchmarks.checks import require, require_close
from benchmarks.measure import isolated, peak_gb, record, seconds, timed

N_GROUPS, N_LEAVES, N_ROWS, CHUNK = 1000, 600_000, 300, 10_000
WORKER_LIMIT = 1e9


def _problem():
    import dask.array as da

    groups = sparse.kron(sparse.eye_array(N_GROUPS), np.ones((1, N_LEAVES // N_GROUPS)))
    hierarchy = rc.CrossSectionalHierarchy(sparse.vstack([np.ones((1, N_LEAVES)), groups]))
    noise = da.random.default_rng(0).standard_normal(
        (N_ROWS, hierarchy.n_nodes), chunks=(-1, CHUNK)
    )
    rng = np.random.default_rng(1)
    return (
        hierarchy,
        noise + 0.5 * rng.normal(size=(N_ROWS, 1)),
        rng.normal(size=(2, hierarchy.n_nodes)),
    )


def _on_cluster():
    from distributed import Client, LocalCluster

    hierarchy, residuals, base = _problem()
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,
    }
    with (
        LocalCluster(2, threads_per_worker=1, memory_limit=WORKER_LIMIT, **settings) as cluster,
        Client(cluster) as client,
    ):
        victim, killed = min(client.run(os.getpid).values()), []

        def kill():
            os.kill(victim, 9)
            killed.append(time.monotonic())

        threading.Timer(3.0, kill).start()
        elapsed, fitted = timed(lambda: rc.MinTReconciler(hierarchy).fit(residuals), 1)
        require(killed, "the fit was over before a worker was lost")
        return elapsed, fitted.transform(base), peak_gb(), residuals.nbytes / 1e9


def _in_one_process():
    hierarchy, residuals, base = _problem()
    return rc.MinTReconciler(hierarchy).fit(residuals.compute()).transform(base)


def lost_worker():
    elapsed, result, client_memory, size = isolated(_on_cluster)
    require_close(result, isolated(_in_one_process))
    yield record(
        f"`shr` on Dask: {size:.2f} GB of residuals, two workers of {WORKER_LIMIT / 1e9:.0f} GB, "
        "one killed",
        f"{seconds(elapsed)}; {client_memory:.2f} GB on the client",
        "the one-process answer",
        True,
    )


CASES = [lost_worker]
