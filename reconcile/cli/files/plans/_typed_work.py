"""Finds what a planner typed into one of our workbooks, so that it is not lost or passed over."""

from itertools import dropwhile
from pathlib import Path

import pandas as pd

from reconcile._messages import counted, listed, warn
from reconcile.cli.files._fingerprint import (
    NO_FIGURES,
    content_fingerprint,
    content_name,
    fingerprint,
    fingerprint_name,
    outline_of_table,
)
from reconcile.cli.files._period_headers import is_period_header
from reconcile.cli.files._sheet import Sheet, is_empty
from reconcile.cli.files._writing import CHANGES_SHEET, RESULT_SHEET
from reconcile.cli.files.formats import (
    Request,
    commented_cells,
    open_sheet,
    workbook_outline,
    worksheet_rows,
)
from reconcile.cli.files.plans._cells import PLAN_SHEET
from reconcile.exceptions import UnreliableWarning

FORECAST_SHEET = "Forecast"
STATISTICAL_SHEET = "Statistical"
LAST_YEAR_SHEET = "Last year"
NOTES_SHEET = "Notes"
_OUR_SHEETS = (
    RESULT_SHEET,
    CHANGES_SHEET,
    FORECAST_SHEET,
    PLAN_SHEET,
    STATISTICAL_SHEET,
    LAST_YEAR_SHEET,
    NOTES_SHEET,
)


def refuse_to_lose_plan(output: Path | None, *, has_plan: bool = False) -> None:
    """Refuse to replace a workbook of ours that a planner has worked in.

    A command that `has_plan` may replace what an earlier run copied from a plan.
    """
    if output is None:
        return
    now, as_written = _fingerprints(output, PLAN_SHEET)
    if now not in (None, NO_FIGURES) and not (has_plan and now == as_written):
        raise ValueError(
            f"{output} has figures in its sheet {PLAN_SHEET}, which would be lost. Choose another "
            f"name in -o; to use the figures, also pass {output.name} to forecast with --plan. If "
            "you no longer need them, delete the file."
        )
    work = _other_work(output, has_plan=has_plan)
    if work:
        raise ValueError(
            f"{output} has {' and '.join(work)}, which would be lost. Choose another name in -o. "
            "If you no longer need that work, delete the file."
        )


def _other_work(path: Path, *, has_plan: bool) -> list[str]:
    """Describe what a workbook of ours has, other than a plan's figures, that we did not write."""
    titles, properties = workbook_outline(path)
    written = [title for title in titles if content_name(title) in properties]
    if not written and not {RESULT_SHEET, PLAN_SHEET} <= set(titles):
        return []
    work = []
    # The program that saved the workbook may have dropped its properties.
    added = [title for title in titles if title not in (written or _OUR_SHEETS)]
    if added:
        work.append(f"{counted(len(added), 'sheet')} of your own ({listed(added, 3)})")
    changed = changed_sheets(path, written, properties)
    if changed:
        work.append(f"your changes to {listed(changed)}")
    is_copied = has_plan and PLAN_SHEET in written
    if PLAN_SHEET not in changed and not is_copied:
        columns = _own_columns(path)
        if columns:
            work.append(f"your cells under {listed(columns, 3)} in its sheet {PLAN_SHEET}")
    return [*work, *filter(None, [describe_comments(path)])]


def _own_columns(path: Path) -> list[str]:
    """Return the filled columns of the plan that come after its keys, and are no periods."""
    cells = _cells_of(path, PLAN_SHEET)
    if cells is None:
        return []
    after_keys = dropwhile(lambda column: not is_period_header(column[0]), cells.items())
    return [
        str(name)
        for name, column in after_keys
        if not is_period_header(name) and not is_empty(column).all()
    ]


def note_plan_not_met(path: Path) -> None:
    """Say if a saved forecast's plan was typed in after the forecast was made."""
    now, as_written = _fingerprints(path, PLAN_SHEET)
    if now not in (None, NO_FIGURES, as_written):
        text = (
            f"{path.name} has figures in its sheet {PLAN_SHEET} that were typed after the forecast "
            "was made, so they are not scored. Pass it to forecast with --plan, on the same sales "
            "as then, and score that result."
        )
        warn(UnreliableWarning(text, kind="plan_not_met", file=path.name))


def note_typing_over_forecast(path: Path, sheet: str | None) -> None:
    """Say if the forecast's own sheet was changed, unless it is the `sheet` that the user named."""
    if (sheet or "").strip().casefold() == FORECAST_SHEET.casefold():
        return
    now, as_written = _fingerprints(path, FORECAST_SHEET)
    if now in (None, as_written):
        return
    text = f"{path.name}: figures were changed in its sheet {FORECAST_SHEET}, which is not read."
    if as_written is None:
        text = f"{path.name}: its sheet {FORECAST_SHEET} is not read, even if you typed over it."
    text += f" To change the forecast, type in the sheet {PLAN_SHEET}."
    warn(UnreliableWarning(text, kind="forecast_sheet_unread", file=path.name))


def note_copies_of_plan(path: Path, sheet: str | None) -> None:
    """Name the sheets that look like the plan but have other figures, unless a `sheet` is named."""
    titles, _ = workbook_outline(path)
    if sheet is not None or PLAN_SHEET not in titles:
        return
    ours = (PLAN_SHEET, FORECAST_SHEET, STATISTICAL_SHEET, RESULT_SHEET)
    others = {title: _cells_of(path, title) for title in titles if title not in ours}
    plan = _cells_of(path, PLAN_SHEET)
    if plan is None:
        return
    nothing_new = (NO_FIGURES, _fingerprint_of(plan, is_plan=True))
    copies = [
        title
        for title, cells in others.items()
        if cells is not None
        and _has_layout_of(plan, cells)
        and _fingerprint_of(cells, is_plan=True) not in nothing_new
    ]
    if copies:
        text = (
            f"{path.name}: only its sheet {PLAN_SHEET} is read, and there are other figures in "
            f"{listed(copies, 3)}. To use those instead, name their sheet in --plan-sheet."
        )
        warn(UnreliableWarning(text, kind="plan_copy_unread", subject=copies, file=path.name))


def _has_layout_of(plan: pd.DataFrame, cells: pd.DataFrame) -> bool:
    """Tell whether a sheet has a plan's first key, and one of its periods."""
    shared = plan.columns.intersection(cells.columns)
    return plan.columns[0] in shared and any(map(is_period_header, shared))


def _fingerprints(path: Path, title: str) -> tuple[str | None, str | None]:
    """Return a sheet's fingerprint, and that which it had when it was written.

    The first is None unless the file is a workbook of ours with that sheet. The second is None if
    the program that saved the file dropped it.
    """
    titles, properties = workbook_outline(path)
    as_written = properties.get(fingerprint_name(title))
    is_ours = as_written is not None or {RESULT_SHEET, PLAN_SHEET} <= set(titles)
    if not is_ours or title not in titles:
        return None, None
    cells = _cells_of(path, title)
    if cells is None:
        return None, None
    return _fingerprint_of(cells, is_plan=title == PLAN_SHEET), as_written


def _cells_of(path: Path, title: str) -> pd.DataFrame | None:
    try:
        return open_sheet(path, Request([], "", None, title, "--sheet")).cells
    except ValueError:  # The sheet was emptied, or is no table any more.
        return None


def _fingerprint_of(cells: pd.DataFrame, *, is_plan: bool) -> str:
    return fingerprint(cells.columns, cells.to_numpy(dtype=object).tolist(), is_plan=is_plan)


def changed_sheets(path: Path, titles: list[str], properties: dict[str, str]) -> list[str]:
    """Return the sheets whose cells are not as they were written, if the workbook can tell."""
    changed = []
    for title, rows in worksheet_rows(path, titles):
        as_written = properties.get(content_name(title))
        if as_written is None or (rows and as_written == outline_of_table(rows[0], len(rows) - 1)):
            continue
        if as_written != content_fingerprint(rows):
            changed.append(title)
    return changed


def describe_comments(path: Path) -> str | None:
    """Say where a workbook has comments on cells. We write none."""
    cells = [f"{title}!{cell}" for title, found in commented_cells(path).items() for cell in found]
    if not cells:
        return None
    return f"{counted(len(cells), 'comment')} (on {listed(cells, 3)})"


def note_comments(path: Path, sheet: Sheet) -> None:
    """Say that the comments on a plan's cells are left behind."""
    if sheet.title is None:
        return
    cells = [f"{sheet.title}!{cell}" for cell in commented_cells(path).get(sheet.title, [])]
    if cells:
        text = (
            f"{sheet.name}: the result lacks its {counted(len(cells), 'comment')} (on "
            f"{listed(cells, 3)}). To keep a remark, type it in a column of your own, such as "
            "Reason."
        )
        warn(UnreliableWarning(text, kind="plan_comments", subject=cells, file=sheet.name))
