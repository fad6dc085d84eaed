"""Finds what a planner typed into one of our workbooks, so that it is not lost or passed over."""

from pathlib import Path

from reconcile._messages import silenced, warn
from reconcile.cli.files._fingerprint import NO_FIGURES, fingerprint, fingerprint_name
from reconcile.cli.files.formats import Request, open_sheet, workbook_outline
from reconcile.cli.files.plans._cells import PLAN_SHEET
from reconcile.cli.files.writing import RESULT_SHEET
from reconcile.exceptions import UnreliableWarning

FORECAST_SHEET = "Forecast"


def refuse_to_lose_plan(output: Path | None, *, has_plan: bool = False) -> None:
    """Refuse to replace a workbook with figures in its plan.

    A command that `has_plan` may replace those that an earlier run copied from a plan.
    """
    if output is None:
        return
    now, as_written = _fingerprints(output, PLAN_SHEET)
    if now in (None, NO_FIGURES) or (has_plan and now == as_written):
        return
    raise ValueError(
        f"{output} has figures in its sheet {PLAN_SHEET}, which would be lost. Choose another name "
        f"in -o; to use the figures, also pass {output.name} to forecast with --plan. If you no "
        "longer need them, delete the file."
    )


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
    try:
        with silenced():
            cells = open_sheet(path, Request([], "", None, title, "--sheet")).cells
    except ValueError:  # The sheet was emptied, or is no table any more.
        return None, None
    return fingerprint(cells.columns, cells.to_numpy(dtype=object).tolist()), as_written
