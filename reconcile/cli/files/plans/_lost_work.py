"""Finds a planner's work in one of our workbooks, other than the figures of the plan."""

from pathlib import Path

from reconcile._messages import counted, listed, warn
from reconcile.cli.files._fingerprint import content_fingerprint, content_name, outline_of_table
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.formats import commented_cells, worksheet_rows
from reconcile.exceptions import UnreliableWarning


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
