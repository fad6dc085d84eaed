"""Finds the column that tells months from quarters, as `reconcile forecast --grains` writes it."""

from reconcile._messages import listed, warn
from reconcile.cli._options import GRAIN
from reconcile.cli.files._sheet import Sheet, folded
from reconcile.cli.files.shape._wide import find_wide
from reconcile.exceptions import AssumptionWarning
from reconcile.tables import Grain


def find_grain_column(sheets: list[Sheet], taken: list[str]) -> str | None:
    """Return the column of grains that is not `taken`, if a sheet has one, and say so."""
    for sheet in reversed(sheets):
        name = grain_column_of(sheet, taken)
        if name is None:
            continue
        for other in sheets:
            if name not in other.cells and find_wide(other, taken) is None:
                raise ValueError(
                    f"{sheet.name} gives each row's kind of period in the column {name!r}, but "
                    f"{other.name} has no such column. Add it."
                )
        warn(
            AssumptionWarning(
                f"The column {name!r} gives each row's kind of period "
                f"({listed(_grains_in(sheet, name), 3)}), and the finer ones add up to the "
                "coarser. --grain names another.",
                kind="grain_column",
                subject=name,
                override="--grain",
                file=sheet.name,
            )
        )
        return name
    return None


def grain_column_of(sheet: Sheet, taken: list[str]) -> str | None:
    """Return the column called "grain", if it holds several grains. It might hold cereals."""
    for name in sheet.cells:
        if folded(name) == GRAIN and name not in taken and len(_grains_in(sheet, name)) > 1:
            return name
    return None


def _grains_in(sheet: Sheet, name: str) -> list[str]:
    """Return a column's distinct grains, or none if most of its cells are something else.

    A few may be: a repeated header, or a mistake that the library will point out.
    """
    counts = sheet.cells[name].value_counts().drop("", errors="ignore")
    grains = []
    n_grain_cells = 0
    for cell, count in counts.items():
        try:
            grains.append(Grain.of(str(cell)).label)
        except ValueError:
            continue
        n_grain_cells += count
    if 2 * n_grain_cells <= counts.sum():
        return []
    return list(dict.fromkeys(grains))
