"""The forecaster, the table and the command give one answer, or one error, to the same case.

Each front gets the same monthly sales, whose forecast is plainly their last value, and the same
plan. Every answer is compared with arithmetic too, since all three could be wrong alike.
tests/test_same_reading.py does the same for totals and rates.
"""

import numpy as np
import pandas as pd
import pytest

import reconcile as rc
from reconcile._messages import RecordedAssumption, held_back
from reconcile.cli._app import app
from reconcile.cli._notes import Flags, Notes
from reconcile.exceptions import InfeasibleError

LEVELS = {"A": 100.0, "B": 300.0, "C": 600.0}
PAST = pd.date_range("2022-01-01", "2024-10-01", freq="MS")
AHEAD = pd.to_datetime(["2024-11-01", "2024-12-01"])
NOVEMBER, DECEMBER = AHEAD
KINDS = {"fixed": "plan", "lower": "lower", "upper": "upper"}


def sales(last_factor=1.0):
    index = pd.MultiIndex.from_product([LEVELS, PAST], names=["shop", "ds"])
    table = pd.DataFrame({"y": np.repeat(list(LEVELS.values()), len(PAST))}, index).reset_index()
    return table.assign(y=table["y"].mask(table["ds"] == PAST[-1], last_factor * table["y"]))


def plan_of(*cells):
    """Take the shop, the date, the kind and the figure of each cell. A year's date is 2024."""
    rows = []
    for shop, date, kind, figure in cells:
        period = {"ds": date, "grain": "month"}
        if date == 2024:
            period = {"ds": pd.Timestamp("2024-01-01"), "grain": "year"}
        rows.append({"shop": shop, **period, KINDS[kind]: float(figure)})
    return pd.DataFrame(rows, columns=["shop", "ds", "grain", *KINDS.values()])


def by_shop(result, column):
    """Return shape (4, 2): the total, A, B and C, in the two months."""
    result = result.assign(shop=result["shop"].astype(object).fillna(""))
    return result.pivot(index="shop", columns="ds", values=column).to_numpy(dtype=float)


def forecaster(history, plan, folder, reconciler=None, spread="size"):
    model = rc.ReconciledForecaster(None, reconciler, structure="shop", freq="MS").fit(history)
    if plan.empty:
        return by_shop(model.predict(2), "forecast")
    limits = plan.astype(dict.fromkeys(KINDS.values(), float))
    return by_shop(model.predict(2, limits, spread=spread, **KINDS), "forecast")


def table(history, plan, folder, reconciler=None, spread="size"):
    totals = history.groupby("ds", as_index=False)["y"].sum().assign(shop=None)
    past = pd.concat([totals, history]).assign(grain="month", f=np.nan)
    last = past[past["ds"] == PAST[-1]]
    base = pd.concat(last.assign(ds=date, f=last["y"]) for date in AHEAD)
    year = past[past["ds"] >= "2024"].groupby("shop", dropna=False, as_index=False)["y"].sum()
    year = year.assign(ds=pd.Timestamp("2024-01-01"), grain="year", f=np.nan)
    base = pd.concat([base, year]).drop(columns="y").fillna({"shop": "Total"})
    plan = plan.astype({"shop": object, "ds": base["ds"].dtype}).fillna({"shop": "Total"})
    base = base.merge(plan, how="left").astype(dict.fromkeys(KINDS.values(), float))
    model = rc.TableReconciler(
        reconciler or rc.MinTReconciler(covariance="struc"),
        structure="shop",
        grain="grain",
        models="f",
        spread=spread,
        **KINDS,
    )
    result = model.fit(past.fillna({"shop": "Total"})).transform(base).query("grain == 'month'")
    return by_shop(result.assign(shop=result["shop"].replace("Total", "")), "f")


def command(history, plan, folder, spread="size"):
    history.to_csv(folder / "sales.csv", index=False)
    arguments = ["forecast", str(folder / "sales.csv"), "--structure", "shop", "--horizon", "2"]
    if not plan.empty:
        plan.to_csv(folder / "plan.csv", index=False)
        arguments += ["--plan", str(folder / "plan.csv"), "--spread", spread]
    arguments += ["-o", str(folder / "out.csv")]
    app(arguments, "reconcile", standalone_mode=False, obj=Notes([], Flags([])))
    return by_shop(pd.read_csv(folder / "out.csv"), "forecast")


@pytest.fixture(params=[forecaster, table, command])
def front(request, tmp_path):
    """Return one front's forecasts, and its first warning of each kind."""

    def call(*cells, history=None, **options):
        history = sales() if history is None else history
        with held_back() as notes:
            result = request.param(history, plan_of(*cells), tmp_path, **options)
        shown = [note for note in notes if not isinstance(note, RecordedAssumption)]
        return result, {note.kind: note for note in reversed(shown)}

    return call


CASES = {
    "no plan": ([], [[100, 100], [300, 300], [600, 600]]),
    "a part": ([("A", NOVEMBER, "fixed", 150)], [[150, 100], [300, 300], [600, 600]]),
    "the total": ([(None, DECEMBER, "fixed", 1100)], [[100, 110], [300, 330], [600, 660]]),
    "both": (
        [(None, NOVEMBER, "fixed", 1100), ("A", NOVEMBER, "fixed", 110)],
        [[110, 100], [330, 300], [660, 600]],
    ),
    "a cap that binds": (
        [(None, NOVEMBER, "fixed", 1200), ("C", NOVEMBER, "upper", 600)],
        [[150, 100], [450, 300], [600, 600]],
    ),
    "a floor that does not": ([("B", DECEMBER, "lower", 10)], [[100, 100], [300, 300], [600, 600]]),
    "a stop": ([("B", DECEMBER, "fixed", 0)], [[100, 100], [300, 0], [600, 600]]),
    "a year that has begun": ([("A", 2024, "fixed", 1240)], [[120, 120], [300, 300], [600, 600]]),
    "that year and one of its months": (
        [(None, 2024, "fixed", 12_100), (None, NOVEMBER, "fixed", 900)],
        [[90, 120], [270, 360], [540, 720]],
    ),
}


@pytest.mark.parametrize(("cells", "expected"), CASES.values(), ids=CASES)
def test_a_plan_is_met_pro_rata(front, cells, expected):
    result, warnings = front(*cells)
    np.testing.assert_allclose(result, [np.sum(expected, axis=0), *expected], rtol=1e-6, atol=1e-9)
    assert "surprise" not in warnings


CONFLICTS = {
    "parts above their total": (
        [
            (None, NOVEMBER, "fixed", 800),
            ("B", NOVEMBER, "fixed", 300),
            ("C", NOVEMBER, "fixed", 600),
        ],
        100,
    ),
    "sales below zero": ([("A", NOVEMBER, "fixed", -20)], 20),
    "a budget that is spent": ([("A", 2024, "upper", 900)], 100),
}


@pytest.mark.parametrize(("cells", "gap"), CONFLICTS.values(), ids=CONFLICTS)
def test_a_conflict_names_its_cells_and_its_gap(front, cells, gap):
    with pytest.raises(InfeasibleError) as caught:
        front(*cells)
    assert caught.value.kind == "plan_conflict"
    assert len(caught.value.subject) == len(cells)
    assert caught.value.gap == pytest.approx(gap)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        (("A", NOVEMBER, "fixed", 1000), 1000),
        (("C", DECEMBER, "upper", 0.6), 0.6),
        (("A", 2024, "fixed", 12_000), 11_000),
    ],
    ids=["a zero too many", "thousands", "the rest of a year"],
)
def test_a_figure_that_is_far_from_its_past_is_met_and_named(front, cell, value):
    _, warnings = front(cell)
    assert warnings["surprise"].value == pytest.approx(value)
    low, high = warnings["surprise"].usual
    assert not low <= value <= high


@pytest.mark.parametrize(
    ("kind", "figure", "is_named"),
    [("fixed", 6000, True), ("upper", 0.6, True), ("fixed", 900, False), ("lower", 0.6, False)],
)
def test_a_figure_that_is_spread_by_errors_is_checked_too(front, kind, figure, is_named):
    _, warnings = front(("C", NOVEMBER, kind, figure), spread="errors")
    assert ("surprise" in warnings) == is_named
    if is_named:
        assert warnings["surprise"].value == pytest.approx(figure)


@pytest.mark.parametrize("factor", [0.4, 100])
def test_a_last_month_that_is_far_from_its_past_is_named(front, factor):
    _, warnings = front(history=sales(factor))
    assert warnings["surprise"].value == pytest.approx(1000 * factor)


@pytest.mark.parametrize("front", [forecaster, table], indirect=True)
def test_a_reconciler_that_is_never_negative_holds_a_plan_to_that(front):
    """One return in the history would otherwise let the series go below zero."""
    history = sales()
    history.loc[3, "y"] = -5.0
    cell = ("A", NOVEMBER, "fixed", -20)
    assert front(cell, history=history)[0][1, 0] == -20

    never_negative = rc.MinTReconciler(covariance="struc", nonnegative=True)
    with pytest.raises(InfeasibleError) as caught:
        front(cell, history=history, reconciler=never_negative)
    assert (caught.value.kind, caught.value.gap) == ("plan_conflict", pytest.approx(20))
