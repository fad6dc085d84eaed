"""Reads the words that stand over a wide sheet's periods, such as "Actual" and "Budget".

A band is a run of columns under one such word. Its line is no part of the table, but it tells the
columns apart, so it is never skipped in silence.
"""

import re
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from reconcile._messages import listed
from reconcile._time import month_number, period_kind
from reconcile.cli.files._sheet import Sheet, folded, header_text
from reconcile.cli.files.shape._wide_rows import holds_units

_ACTUAL = re.compile(r"actuals?|act|history|historic(al)?")
_PLANNED = re.compile(
    r"budget(s|ed)?|bud|bgt|plan(s|ned)?|aop|targets?|(re)?forecast(s|ed)?|fcs?t|fc|outlook"
    r"|project(ed|ions?)"
)
# These only repeat what the periods say.
_CALENDAR = re.compile(
    r"[qhpwm]|fy|cy|qtr|wk|st|nd|rd|th|half|fiscal|(year|quarter|month|week|day|date|period)s?"
    r"|mon|tues?|wed|thu(rs?)?|fri|sat|sun|(mon|tues|wednes|thurs|fri|satur|sun)day|total"
)
_LINE_LABELS = ("", "scenario", "version", "type", "status")  # After `folded`.
_LINES_UNDER_HEADER = 3  # Room for a blank line and a line of units.
_MOST_NAMED_BANDS = 4
_LONGEST_QUOTE = 40


class _Band(NamedTuple):
    """The `text` over some `periods`, and its `words` other than those of the calendar."""

    text: str
    words: tuple[str, ...]
    periods: list[str]

    @property
    def is_actual(self) -> bool:
        return self._has(_ACTUAL) and not self._has(_PLANNED)

    @property
    def is_planned(self) -> bool:
        return self._has(_PLANNED) and not self._has(_ACTUAL)

    def _has(self, pattern: re.Pattern[str]) -> bool:
        return any(map(pattern.fullmatch, self.words))


def with_captions_under_header(sheet: Sheet, keys: list[str], periods: list[str]) -> Sheet:
    """Add to the `captions` the lines of words between the header and the first numbers."""
    captions = dict(sheet.captions)
    dropped = []
    keys = [name for name in sheet.cells if name in keys]
    for line, cells in sheet.cells.head(_LINES_UNDER_HEADER).iterrows():
        texts = {str(name): header_text(cell) for name, cell in cells.dropna().items()}
        filled = [texts[name] for name in periods if texts.get(name)]
        if not all(isinstance(cell, str) or pd.isna(cell) for cell in cells[periods]):
            break
        if not all(re.search(r"[^\W\d]", text) for text in filled):
            break
        texts = {str(name): texts.get(name, "") for name in sheet.cells}
        names_no_series = all(folded(texts[key]) in _LINE_LABELS for key in keys)
        bands = _bands(texts, keys, periods)
        if names_no_series and any(band.is_actual or band.is_planned for band in bands):
            captions[line] = texts
            dropped.append(line)
        elif holds_units(cells[keys], cells[periods]):  # `wide_data_rows` drops it.
            captions[line] = texts
    return sheet._replace(cells=sheet.cells.drop(index=dropped), captions=captions)


def planned_columns(sheet: Sheet, keys: list[str], periods: list[str]) -> list[str]:
    """Return the `periods` of a sheet of sales that are marked as no actuals, and say so."""
    planned: list[str] = []
    for line, texts in sheet.captions.items():
        bands = _bands(texts, keys, periods)
        if not _marks_a_plan(bands):
            if len(bands) > 1 or bands[0].is_planned:
                sheet.remark(_unused(line, bands), in_doubt=True)
            continue
        runs = list(groupby(bands, key=lambda band: band.is_planned))
        if len(runs) > 2 or not all(band.is_actual or band.is_planned for band in bands):
            raise ValueError(
                f"{sheet.name}: {_described(line, bands)}, so it is not clear which columns are "
                "actuals. Delete the columns that are not, or write 'Actual' over each one that is."
            )
        names = [name for band in bands if band.is_planned for name in band.periods]
        sheet.remark(
            f"{_described(line, bands)}. Only actuals count as sales, so the columns for "
            f"{_span(names)} are left out. If they are actuals too, correct line {line}.",
            in_doubt=True,
        )
        planned += names
    if set(planned) == set(periods):
        raise ValueError(
            f"{sheet.name}: the lines beside the header mark every period as a budget or a "
            "forecast, so there are no actuals. Correct those lines."
        )
    return planned


def note_bands(sheet: Sheet, keys: list[str], periods: list[str]) -> None:
    """Name each line whose words tell the `periods` apart, in a sheet that is read whole."""
    for line, texts in sheet.captions.items():
        bands = _bands(texts, keys, periods)
        if len(bands) > 1:
            sheet.remark(_unused(line, bands))


def _bands(texts: dict[str, str], keys: list[str], periods: list[str]) -> list[_Band]:
    """Split the periods by the `texts` over all columns.

    A text that stands once reaches over the blanks to its right, as a merged cell does.
    """
    over = {}
    reaching = previous = ""
    for name, text in texts.items():
        if name in keys:  # What stands over the keys is a title.
            continue
        if text:
            reaching = "" if text == previous else text
        over[name] = text or reaching
        previous = text
    bands = []
    for words, run in groupby(periods, key=lambda name: _words(over.get(name, ""))):
        names = list(run)
        bands.append(_Band(over.get(names[0], ""), words, names))
    return bands


def _words(text: str) -> tuple[str, ...]:
    words = re.findall(r"[^\W\d_]+", text.casefold())
    if not words or period_kind(text) not in (None, "label"):
        return ()
    return tuple(word for word in words if not _CALENDAR.fullmatch(word) and not month_number(word))


def _marks_a_plan(bands: list[_Band]) -> bool:
    """Tell "Budget" beside other columns from a title, such as "Sales for the forecast"."""
    planned = [band for band in bands if band.is_planned]
    if len(planned) in (0, len(bands)):
        return False
    return any(band.is_actual for band in bands) or any(len(band.words) == 1 for band in planned)


def _unused(line: int, bands: list[_Band]) -> str:
    return (
        f"{_described(line, bands)}. That line is not used, and all these columns are read alike. "
        "Delete any that do not belong."
    )


def _described(line: int, bands: list[_Band]) -> str:
    worded = [band for band in bands if band.words]
    parts = [
        f"{band.text[:_LONGEST_QUOTE]!r} over {_span(band.periods)}"
        for band in worded[:_MOST_NAMED_BANDS]
    ]
    if len(worded) > _MOST_NAMED_BANDS:
        parts.append("more")
    return f"line {line} has {', and '.join(parts)}"


def _span(periods: list[str]) -> str:
    if len(periods) == 1:
        return listed(periods)
    return f"{periods[0]!r} to {periods[-1]!r}"
