"""What `partial_fit` gains and costs: `python -m benchmarks.updating [--write]`."""

import argparse
import pickle
import time

import numpy as np

import reconcile as rc
from benchmarks import real_data
from benchmarks.pages import markdown_table, publish
from reconcile.covariance import DiagonalCovariance, ShrinkageCovariance
from reconcile.datasets import make_m5
from reconcile.metrics import avg_rel_mse

ACCURACY = {
    "`wlsv`": "wlsv",
    "`shr`": "shr",
    "`shr`, half-life 180": ShrinkageCovariance(half_life=180),
    "`shr`, half-life 30": ShrinkageCovariance(half_life=30),
}
COST = {
    "`wlsv`": DiagonalCovariance(),
    "`shr`": ShrinkageCovariance(),
    "`shr`, half-life 10": ShrinkageCovariance(half_life=10),
}
HISTORIES = (250, 1000)
REPEATS = 5


def electricity():
    """Learn on the first year. Then reconcile each day of the second, and add its errors."""
    hierarchy, [(residuals, base, actual)] = real_data.electricity()
    records = []
    for name, covariance in ACCURACY.items():
        reconciler = rc.MinTReconciler(hierarchy, covariance).fit(residuals)
        once = reconciler.transform(base)
        daily = np.empty(base.shape)
        for day in range(len(base)):
            daily[day] = reconciler.transform(base[day])
            reconciler.partial_fit(base[[day]], actual[[day]])
        records.append(
            {
                "Covariance": name,
                "Fitted once": f"{avg_rel_mse(actual, once, base):.4f}",
                "Updated daily": f"{avg_rel_mse(actual, daily, base):.4f}",
            }
        )
    return markdown_table(records)


def cost():
    """Add one row to a short history, and to a long one."""
    data = make_m5(300, n_residuals=max(HISTORIES) + REPEATS)
    records = []
    for name, covariance in COST.items():
        record = {"Covariance": name}
        for n_rows in HISTORIES:
            reconciler = rc.MinTReconciler(data.hierarchy, covariance).fit(data.residuals[:n_rows])
            start = time.process_time()
            for row in range(n_rows, n_rows + REPEATS):
                reconciler.partial_fit(data.residuals[[row]])
            milliseconds = 1000 * (time.process_time() - start) / REPEATS
            megabytes = len(pickle.dumps(reconciler)) / 1e6
            record[f"After {n_rows:,} rows"] = f"{milliseconds:.0f} ms, {megabytes:.1f} MB"
        records.append(record)
    return f"{data.hierarchy.n_nodes:,} nodes:\n\n{markdown_table(records)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/updating.md")
    arguments = parser.parse_args()
    for section in (electricity, cost):
        text = section()
        print(f"## {section.__name__}\n\n{text}\n", flush=True)
        if arguments.write:
            publish("updating.md", section.__name__, text)


if __name__ == "__main__":
    main()
