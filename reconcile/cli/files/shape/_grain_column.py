"""Finds the column that tells months from quarters, as `reconcile forecast --grains` writes it."""

from reconcile._messages import listed
from reconcile._time import Grain
from reconcile.cli._options import GRAIN, ORIGIN, Reading
from reconcile.cli.files._sheet import Sheet, folded
from reconcile.cli.files.shape._wide import find_wide


def find_grain_column(sheets: list[Sheet], taken: list[str]) -> str | None:
    """Return the column of grains that is not `taken`, if a sheet has one."""
    for sheet in reversed(sheets):
        name = grain_column_of(sheet, taken)
        if name is not None:
            return name
    return None


def confirm_grain_column(
    sheets: list[Sheet], name: str, reading: Reading, taken: list[str]
) -> bool:
    """Tell whether a column that `find_grain_column` found can act as `--grain`, and say so.

    If another sheet lacks it, it is used only where the rows cannot be told apart without it.
    """
    sheet = next(sheet for sheet in reversed(sheets) if _has_grains(sheet, name))
    lacking = next((other for other in sheets if name not in other.cells), None)
    if lacking is not None and not _tells_rows_apart(sheet, name, reading):
        sheet.remark(
            f"the column {name!r} is not used, since {lacking.name} lacks it, and nothing is "
            "summed along time. If the periods should add up, add it there.",
            in_doubt=True,
        )
        return False
    if lacking is not None and find_wide(lacking, taken) is None:
        raise ValueError(
            f"{sheet.name} gives each row's kind of period in the column {name!r}, but "
            f"{lacking.name} has no such column. Add it."
        )
    sheet.remark(
        f"the column {name!r} gives each row's kind of period ({listed(_grains_in(sheet, name), 3)}"
        "), and the finer ones add up to the coarser. --grain names another.",
        "--grain",
    )
    return True


def grain_column_of(sheet: Sheet, taken: list[str]) -> str | None:
    """Return the column called "grain", if it holds several grains. It might hold cereals."""
    for name in sheet.cells:
        if folded(name) == GRAIN and name not in taken and _has_grains(sheet, name):
            return name
    return None


def _has_grains(sheet: Sheet, name: str) -> bool:
    return name in sheet.cells and len(_grains_in(sheet, name)) > 1


def _tells_rows_apart(sheet: Sheet, name: str, reading: Reading) -> bool:
    """Tell whether some rows with the same keys and time differ in the column `name`."""
    labels = [column for column in (*reading.keys, reading.time, ORIGIN) if column in sheet.cells]
    distinct_rows = sheet.cells[[*labels, name]].drop_duplicates()
    return bool(distinct_rows.duplicated(labels).any())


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
