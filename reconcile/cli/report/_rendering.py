"""Fills the reports' templates. Users' text reaches a page only escaped, or as JSON."""

from importlib.resources import files
from typing import NamedTuple

import numpy as np

from reconcile._messages import counted
from reconcile.cli._wording import percentage, plain_number
from reconcile.cli.results import LAST_YEAR, Scores
from reconcile.forecasting import BASE, FORECAST, STATISTICAL

HEADER_OF_FORECAST = {
    FORECAST: "Forecast",
    STATISTICAL: "Without the plan",
    BASE: "Before reconciling",
    LAST_YEAR: "Same period last year",
}
REMARK_OF_METRIC = {
    "wape": "WAPE is the sum of a level's misses, high or low, over the sum of its actuals.",
    "bias": "Above zero, the forecast was too high.",
    "coverage": "The share of the actuals that lay within the widest interval.",
}

_MOST_NOTES = 100


class Table(NamedTuple):
    """A `header`, `rows` that begin with `n_labels` cells of words, and a `remark` under them."""

    header: list[str]
    rows: list[list[str]]
    remark: str = ""
    n_labels: int = 1


def number(value: float, sign: str = "") -> str:
    """Write four digits, or the whole number if that has more. With `sign` "+", always sign it."""
    if np.isnan(value):
        return "–"
    return plain_number(value, sign).replace("-", "−")


def share(value: float, sign: str = "") -> str:
    """Write 0.031 as 3.1%."""
    if np.isnan(value):
        return "–"
    return percentage(value, sign).replace("-", "−")


def metric_table(scores: Scores, metric: str) -> Table:
    """Return one metric by level, for the forecasts that have it. The main one is first."""
    values = scores.by_metric[metric].dropna(axis=1, how="all")
    usual_order = [scores.main, STATISTICAL, LAST_YEAR, *values.columns]
    names = [name for name in dict.fromkeys(usual_order) if name in values]
    sign = "+" if metric == "bias" else ""
    rows = [
        [level, *(share(row[name], sign) for name in names)] for level, row in values.iterrows()
    ]
    header = ["Level", *(HEADER_OF_FORECAST.get(name, name) for name in names)]
    return Table(header, rows, REMARK_OF_METRIC[metric])


def rendered(template: str, notes: list[str], **values: object) -> bytes:
    """Return the page of a template in this folder, with its style and the command's `notes`."""
    from jinja2 import Environment, FunctionLoader

    environment = Environment(
        loader=FunctionLoader(resource), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": number, "counted": counted}
    page = environment.get_template(template).render(
        notes=notes[:_MOST_NOTES], style=resource("page.css"), **values
    )
    return page.encode()


def resource(name: str) -> str:
    """Return the text of a file in this folder."""
    return files(__package__).joinpath(name).read_text("utf-8")
