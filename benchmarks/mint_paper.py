"""The measure of Wickramasuriya, Athanasopoulos and Hyndman, and their study of tourism."""

import numpy as np
import pandas as pd
from sklearn.utils.parallel import Parallel, delayed

import reconcile as rc
from benchmarks import real_data
from benchmarks.pages import markdown_table

PLACES = ("total", "state", "zone", "region")
# ETS, steps 1 to 12: each of the places, and then each by purpose of travel.
TABLE_5 = {
    "bottom-up": (4.1, 5.2, 3.0, 1.1, 6.5, 2.5, 1.0, 0.0),
    "ols": (-1.1, 0.4, -0.6, -0.9, -0.4, -0.7, -0.4, 0.7),
    "wlsv": (-1.7, 0.5, -0.6, -1.5, -0.6, -1.5, -1.5, -1.3),
    "struc": (-1.9, 0.3, -0.8, -1.4, -0.6, -1.3, -1.2, -0.4),
    "shr": (-2.0, 0.2, -1.0, -1.9, -1.4, -2.0, -2.0, -1.8),
}
FIRST, LAST, STEPS = 96, 192, 12  # Months: the shortest history, and the end of the paper's data.
STRIDE = 7  # Months between origins. It shares no factor with 12, so each month has one.


def method(name, hierarchy):
    kind = {"bottom-up": rc.BottomUpReconciler, "auto": rc.AutoReconciler}.get(name)
    return kind(hierarchy) if kind else rc.MinTReconciler(hierarchy, name)


def forecast_each(model, past, steps):
    """Return the forecasts and the residuals of each column."""
    fits = [model.forecast(series.copy(), steps, fitted=True) for series in past.T]
    base, fitted = (np.transpose([fit[key] for fit in fits]) for key in ("mean", "fitted"))
    return base, past - fitted


def changes(errors, levels):
    """Percent change in the RMSE over runs, averaged over the steps and a level's series."""
    rmse = {name: np.sqrt(np.mean(np.square(runs), axis=0)) for name, runs in errors.items()}
    base = rmse.pop("base")
    return {
        name: [100 * (own[:, at].mean() / base[:, at].mean() - 1) for at in levels.values()]
        for name, own in rmse.items()
    }


def beside(ours, paper, levels):
    def cell(name, at):
        return f"{ours[name][at]:+.1f}" + (f" ({paper[name][at]:+.1f})" if name in paper else "")

    return markdown_table(
        [
            {"Method": name} | {level: cell(name, at) for at, level in enumerate(levels)}
            for name in sorted(ours, key=lambda name: ours[name][-1])
        ]
    )


def tourism_study():
    from statsforecast.models import AutoETS

    table = pd.read_csv(real_data.FOLDER / "tourism/nights.csv.gz")
    keys = ["state", "zone", "region", "purpose"]
    wide = table.pivot(index=keys, columns="month", values="nights")
    series = rc.CrossSectionalHierarchy.from_keys(
        wide.index.to_frame(index=False), "state/zone/region * purpose"
    )
    names = ["/".join(map("=".join, zip(keys, own, strict=True))) for own in wide.index]
    values = series.aggregate(pd.DataFrame(wide.to_numpy().T, columns=names)).to_numpy()
    ends = range(FIRST, LAST - STEPS + 1, STRIDE)
    fits = Parallel(-1)(delayed(forecast_each)(AutoETS(12), values[:end], STEPS) for end in ends)
    errors = {name: [] for name in ["base", *TABLE_5, "auto"]}
    for end, (base, residuals) in zip(ends, fits, strict=True):
        for name, own in errors.items():
            result = base if name == "base" else method(name, series).fit(residuals).transform(base)
            own.append(values[end : end + STEPS] - result)
    by_size = {len(nodes): nodes for nodes in series.levels.values()}
    labels = [*PLACES, *(f"{place} by purpose" for place in PLACES)]
    sizes = (1, 7, 27, 76, 4, 28, 108, 304)
    ours = changes(
        errors, {label: by_size[size] for label, size in zip(labels, sizes, strict=True)}
    )
    gaps = np.abs([np.subtract(ours[name], TABLE_5[name]) for name in TABLE_5])
    return (
        f"{beside(ours, TABLE_5, labels)}\n\nFrom {len(ends)} origins. The figures differ from the "
        f"paper's by {np.median(gaps):.1f} points at the median, and {gaps.max():.1f} at most."
    )
