"""A small firm's monthly sales, and a planner's hands on the command and its workbooks."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd

STRUCTURE = ["--structure", "region/shop"]
SIZES = {("North", "A"): 1000, ("North", "B"): 10, ("South", "C"): 400, ("South", "007"): 200}


def monthly_sales(n_months=33):
    """Return a long table from January 2022 on. By default it ends in September 2024."""
    rng = np.random.default_rng(0)
    months = pd.date_range("2022-01-01", periods=48, freq="MS")
    season = 1 + 0.3 * np.sin(2 * np.pi * months.month.to_numpy() / 12)
    tables = [
        pd.DataFrame(
            {
                "region": region,
                "shop": shop,
                "ds": months,
                "y": size * season * rng.normal(1, 0.03, 48),
            }
        ).head(n_months)
        for (region, shop), size in SIZES.items()
    ]
    return pd.concat(tables, ignore_index=True).round({"y": 2})


def long_result(text):
    return pd.read_csv(io.StringIO(text), dtype={"shop": str})


def by_series(table, column="forecast", keys=("region", "shop"), time="ds"):
    """Return a frame of dates by series, which are named as "North/A", "North" or "total"."""
    names = table[list(keys)].apply(lambda row: "/".join(row.dropna()) or "total", axis=1)
    dates = pd.to_datetime(table[time]).dt.strftime("%Y-%m-%d")
    return table.assign(name=names, date=dates).pivot(index="date", columns="name", values=column)


def cell_of(sheet, labels, header):
    """Return the cell in the row with these labels, under a header such as "2025-01-01"."""
    headers = [str(cell.value).removesuffix(" 00:00:00") for cell in sheet[1]]
    for row in sheet.iter_rows(min_row=2):
        if [cell.value for cell in row[: len(labels)]] == list(labels):
            return row[headers.index(header)]
    raise KeyError(labels)


def type_into(source, target, figures, number_format=None):
    """Fill in the sheet Plan. `figures` has a value for each (label, ..., header)."""
    book = openpyxl.load_workbook(source)
    addresses = []
    for (*labels, header), value in figures.items():
        cell = cell_of(book["Plan"], labels, header)
        cell.value = value
        if number_format is not None:
            cell.number_format = number_format
        addresses.append(f"Plan!{cell.coordinate}")
    book.save(target)
    return addresses


def notes(err):
    return re.findall("^Note: (.*)", err, re.MULTILINE)
