"""The command on workbooks, against openpyxl, and the size of a large report."""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases.calendars import FORMULA
from benchmarks.checks import require, require_close
from benchmarks.measure import record, seconds, timed
from reconcile.cli import main
from reconcile.datasets import make_m5


def _command(*arguments):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        require(main(list(arguments)) == 0, said.getvalue())


def workbooks():
    """openpyxl reads twice, for values and for formulas, as it must to find one with no value."""
    import openpyxl

    def read_twice():
        for only in (True, False):
            list(openpyxl.load_workbook("in.xlsx", read_only=True, data_only=only).active.values)

    def write():
        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for row in (list(table), *table.itertuples(index=False)):
            sheet.append(row)
        book.save("in.xlsx")

    keys, dates = [None, *(f"shop {at}" for at in range(999))], pd.date_range("2024", periods=100)
    table = pd.DataFrame({"k": keys * 100, "ds": dates.repeat(1000)})
    table["f"] = np.random.default_rng(0).uniform(1, 9, len(table)) * ([999, *[1] * 999] * 100)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        table.to_csv("in.csv", index=False)
        runs = [
            partial(_command, "run", source, "--structure", "k", "-o", output)
            for source, output in (("in.csv", "a.csv"), ("in.csv", "b.xlsx"), ("in.xlsx", "c.csv"))
        ]
        # In turns, so that a slow spell of the machine falls on both sides.
        rounds = [[timed(call, 1)[0] for call in (write, read_twice, *runs)] for _ in range(5)]
        *theirs, plain, writing, reading = np.min(rounds, axis=0)
        require_close(pd.read_csv("c.csv")["f"], pd.read_excel("b.xlsx", engine="calamine")["f"])
    for verb, ours, peer, target in (
        ("reading", reading, theirs[1], 5),
        ("writing", writing, theirs[0], 2),
    ):
        ratio = peer / max(ours - plain, 0.01)
        yield record(
            f"{verb} a workbook of 100,000 rows, beyond the time of a CSV",
            f"{ratio:.1f} ×: {seconds(max(ours - plain, 0.01))}; openpyxl {seconds(peer)}",
            f"{target} ×",
            ratio >= target,
        )


def write_m5(folder, n_past=40):
    data = make_m5(n_residuals=n_past)
    keys = data.hierarchy.node_table().iloc[:, 3:]

    def save(name, start, **columns):
        count = len(columns["model"])
        table = keys.iloc[np.tile(np.arange(len(keys)), count)]
        dates = pd.date_range(start, periods=count).repeat(len(keys))
        table.assign(ds=dates, **{key: own.ravel() for key, own in columns.items()}).to_parquet(
            folder / name, index=False
        )

    actual = np.tile(data.actual.mean(axis=0), (n_past, 1))
    save("past.parquet", "2024-01-01", y=actual, model=actual - data.residuals)
    save("base.parquet", "2024-03-01", model=data.base)


def report():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_m5(Path())
        run = ["run", "base.parquet", "--history", "past.parquet", "--structure", FORMULA]
        run += ["--coverage", "90", "-o", "out.parquet"]
        plain, time = (
            timed(lambda more=more: _command(*run, *more), 1)[0]
            for more in ([], ["--report", "a.html"])
        )
        size = Path("a.html").stat().st_size / 1e6
    yield record(
        "a report on 42,840 series, with intervals",
        f"{size:.1f} MB; {seconds(time)}, {time / plain:.1f} × the run without it",
        "10 MB",
        size < 10,
    )


CASES = [workbooks, report]
