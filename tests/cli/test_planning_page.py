"""The commands of the pages on plans run, and give what those pages show."""

import re
import shlex
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return "".join(re.findall(f"```{language}\n(?!Error)(.*?)```", page, re.DOTALL))


def run_commands(cli, page):
    """Run a page's shell blocks, and return what the command printed."""
    printed = ""
    for part in re.split("^(reconcile .*)$", blocks(page, "sh"), flags=re.MULTILINE):
        if part.startswith("reconcile "):  # In this process, which spares the imports.
            status, out, err = cli(*shlex.split(part)[1:])
            assert status == 0, err
            printed += out + err
        else:
            subprocess.run(["sh", "-ec", part], check=True)
    return printed


def rows_of_workbook(file):
    """The keys, the three months and the year of the sheet `Forecast`, as rows of Markdown."""
    sheet = pd.read_excel(file, sheet_name="Forecast").iloc[:, :6]
    rows = []
    for region, channel, *figures in sheet.itertuples(index=False):
        cells = [region, channel, *(f"{figure:,.0f}" for figure in figures)]
        rows.append(f"| {' | '.join(cells)} |")
    return rows


@pytest.mark.slow
@pytest.mark.parametrize("name", ["planning.md", "plans.md"])
def test_the_examples_print_what_the_page_shows(cli, name):
    page = (DOCS / name).read_text(encoding="utf-8")
    printed = run_commands(cli, page)
    shown = blocks(page, "text").splitlines()
    assert shown
    assert [line for line in shown if line not in printed] == [], printed


@pytest.mark.slow
def test_the_tables_and_the_picture_are_those_of_the_workbooks(cli):
    page = (DOCS / "planning.md").read_text(encoding="utf-8")
    run_commands(cli, page)
    tables = re.findall(r"--:\|\n(.*?)\n\n", page.replace("**", ""), re.DOTALL)
    for table, file in zip(tables, ["forecast.xlsx", "agreed.xlsx"], strict=True):
        assert set(table.splitlines()) <= set(rows_of_workbook(file))

    example = {}
    exec(blocks(page, "python"), example)
    plt.close(example["ax"].figure)
    assert example["changes"].round(1).to_numpy().tolist() == [
        [10.4, 10.4, 4.6, 4.6],
        [4.6, 4.6, 4.6, 4.6],
        [4.6, 4.6, 4.6, 4.6],
    ]
