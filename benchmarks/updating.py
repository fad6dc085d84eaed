"""What `partial_fit` gains: a section of the accuracy benchmark."""

import numpy as np

import reconcile as rc
from benchmarks import real_data
from benchmarks.pages import markdown_table
from reconcile.covariance import ShrinkageCovariance
from reconcile.metrics import avg_rel_mse

COVARIANCES = {
    "`wlsv`": "wlsv",
    "`shr`": "shr",
    "`shr`, half-life 180": ShrinkageCovariance(half_life=180),
    "`shr`, half-life 30": ShrinkageCovariance(half_life=30),
}


def electricity():
    """Learn on the first year. Then reconcile each day of the second, and add its errors."""
    hierarchy, [(residuals, base, actual)] = real_data.electricity()
    records = []
    for name, covariance in COVARIANCES.items():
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
