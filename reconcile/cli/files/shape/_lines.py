"""Tells a sheet's data rows from its other lines: notes, units, and words over the periods.

A band is a run of columns under one word, such as "Actual" or "Budget". Its line is no part of the
table, but it tells the columns apart, so it is never skipped in silence.
"""

import re
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import counted, listed
from reconcile._reading import is_total, subtotal_of
from reconcile._reading.time import month_number, period_kind
from reconcile.cli.files._sheet import Sheet, folded, header_text, is_empty, is_filled
from reconcile.cli.files.cells import is_unit, key_texts, note_filled_down
from reconcile.linalg import Array

# Unlike a name, a note has a colon, or four words, or no letter at all.
_PROSE = r":|\s.*\s.*\s|^\W+$"
_UNITS_LABELS = ("unit", "units", "uom", "unitofmeasure", "currency", "in")  # After `folded`.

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


def fill_dates_down(sheet: Sheet, time: str, keys: list[str]) -> Sheet:
    """Fill in the dates of a pivot table that has them in front, each on its first row only."""
    cells = sheet.cells
    names = list(cells.columns)
    first_key = min(map(names.index, keys), default=0)
    if names.index(time) > first_key:
        return sheet
    dates = cells[time].mask(is_empty(cells[time]))
    filled = dates.ffill()
    is_gap = dates.isna() & filled.notna() & ~is_empty(cells).all(axis=1)
    if not is_gap.any() or not dates.dropna().is_unique:
        return sheet
    note_filled_down(sheet, time, is_gap.idxmax())
    return sheet._replace(cells=cells.assign(**{time: cells[time].mask(is_gap, filled)}))


def long_data_rows(sheet: Sheet, time: str) -> tuple[Sheet, int]:
    """Drop blank rows, repeated headers, notes, and totals over all dates. Count the last."""
    cells = sheet.cells
    codes, times = pd.factorize(cells[time], use_na_sentinel=False)
    plain_times = [_without_total_word(cell) for cell in times]
    if any(isinstance(cell, str) and subtotal_of(cell) for cell in times):
        cells = cells.assign(**{time: pd.Index(plain_times, dtype=object).to_numpy()[codes]})
    texts = [_as_text(cell) for cell in plain_times]
    is_header = np.array([folded(text) == folded(time) for text in texts], dtype=bool)[codes]

    # Most rows are plainly data, which spares looking at each of their cells.
    suspects = cells[_may_not_be_data(cells, time, codes, texts) & ~is_header]
    has_content = is_filled(suspects)
    is_blank = ~has_content.any(axis=1)
    is_note = _notes_among(suspects, has_content, cells.index)
    has_total_word = suspects.map(_names_a_total).astype(bool).any(axis=1)
    is_undated_total = has_total_word & ~is_note & ~suspects[time].map(_has_digit).astype(bool)
    is_skipped = is_blank | is_note | is_undated_total

    undated_lines = suspects.index[~has_content[time] & ~is_skipped]
    if len(undated_lines):
        raise ValueError(
            f"{sheet.name}, line {undated_lines[0]}: there is no {time!r}. Fill it in, or delete "
            "the line."
        )
    note_skipped(sheet, is_undated_total, "of totals with no date")
    note_skipped(sheet, is_note, "of notes")
    cells = cells[~is_header].drop(suspects.index[is_skipped])
    return with_rows(sheet, cells), int(is_undated_total.sum())


def with_rows(sheet: Sheet, data_rows: pd.DataFrame) -> Sheet:
    """Return the sheet with only its data rows, or raise if there are none."""
    if data_rows.empty:
        raise ValueError(f"{sheet.name} has a header, but no rows under it.")
    return sheet._replace(cells=data_rows)


def note_skipped(sheet: Sheet, is_skipped: pd.Series, description: str) -> None:
    """Say that some lines were skipped, if any were. `is_skipped` is indexed by line number."""
    lines = is_skipped.index[is_skipped].tolist()
    if lines:
        skipped = counted(len(lines), "line")
        sheet.remark(f"skipped {skipped} {description}, such as line {lines[0]}.")


def _may_not_be_data(cells: pd.DataFrame, time: str, codes: Array, texts: list[str]) -> Array:
    """Mark the rows that need a closer look. The time of row i is `texts[codes[i]]`."""
    is_blank = np.array([not text for text in texts], dtype=bool)[codes]
    is_total_word = np.array([_names_a_total(text) for text in texts], dtype=bool)[codes]
    is_suspect = is_blank | is_total_word

    # A row of units may come first, and a footer last. Neither has a time that other rows share.
    first_and_last = [*range(len(cells))[:1], *np.flatnonzero(~is_blank)[-1:]]
    for row in first_and_last:
        is_shared = np.count_nonzero(codes == codes[row]) > 1
        if not is_shared and not _has_digit(texts[codes[row]]):
            is_suspect[row] = True

    if cells.columns[0] == time:  # A note then stands in the time's own column.
        is_suspect |= is_empty(cells.iloc[:, 1:]).all(axis=1).to_numpy()
    return is_suspect


def _notes_among(suspects: pd.DataFrame, has_content: pd.DataFrame, lines: pd.Index) -> pd.Series:
    """Mark the lines with only their first cell filled, and a first line of units."""
    is_note = has_content.iloc[:, 0] & (has_content.sum(axis=1) == 1)
    if len(suspects) and suspects.index[0] == lines[0]:
        has_digits = any(map(_has_digit, suspects.iloc[0]))
        if has_content.iloc[0].any() and not has_digits:
            is_note.iloc[0] = True
    return is_note


def _without_total_word(cell: object) -> object:
    """A pivot table calls the total of one date "2024-01 Total". Return the date."""
    if isinstance(cell, str):
        return subtotal_of(cell) or cell
    return cell


def _as_text(cell: object) -> str:
    if pd.isna(cell):
        return ""
    return str(cell).strip()


def _names_a_total(cell: object) -> bool:
    if not isinstance(cell, str):
        return False
    return is_total(cell) or is_total(folded(cell)) or bool(subtotal_of(cell))


def _has_digit(cell: object) -> bool:
    return any(map(str.isdigit, str(cell)))


def wide_data_rows(sheet: Sheet, keys: list[str], periods: list[str]) -> Sheet:
    """Drop blank rows, repeated headers, a row of units, footnotes, and the headings of an outline.

    `keys` and `periods` are column names, in the order of the file.
    """
    cells = sheet.cells
    labels = pd.Series(key_texts(cells[keys[0]]), cells.index)
    has_content = is_filled(cells)
    is_blank = ~has_content.any(axis=1)
    is_lone_label = has_content.iloc[:, 0] & (has_content.sum(axis=1) == 1)
    has_numbers = has_content[periods].any(axis=1)
    is_below_numbers = ~has_numbers[::-1].cummax()[::-1]

    # A lone label under the numbers may be a series with no values. The footnotes begin only at a
    # blank line, after a total, or with prose.
    follows_total = labels.fillna("").map(is_total).shift(fill_value=False)
    is_prose = labels.str.contains(_PROSE, na=False)
    is_footnote = (is_below_numbers & (is_blank | follows_total | is_prose)).cummax()

    # An outline gives the outer key a line of its own, above rows that have only inner keys.
    has_only_inner_keys = has_content[keys[1:]].any(axis=1) & ~has_content[keys[0]]
    is_heading = has_only_inner_keys.shift(-1, fill_value=False)

    is_note = is_lone_label & (is_footnote | is_heading)
    note_skipped(sheet, is_note, "with no numbers")
    is_header = labels.map(folded).eq(folded(keys[0])) & cells[periods[0]].eq(periods[0])
    is_units = pd.Series(False, cells.index)
    for line in cells.index[~is_blank][:1]:
        is_units[line] = holds_units(cells.loc[line, keys], cells.loc[line, periods])
    note_skipped(sheet, is_units, "of units")
    rows = with_rows(sheet, cells[~(is_blank | is_note | is_header | is_units)])

    doubtful = labels[is_lone_label & is_below_numbers & ~is_note]
    if len(doubtful):
        sheet.remark(
            f"{listed(doubtful, 3)} has no numbers, and counts as a series with missing values. If "
            f"line {doubtful.index[0]} is a note, delete it.",
            in_doubt=True,
        )
    return rows


def holds_units(keys: pd.Series, values: pd.Series) -> bool:
    """Tell whether a line names no series, and has a unit under each period where it has any."""
    labels = [label for label in key_texts(keys) if label is not None]
    if not all(folded(label) in _UNITS_LABELS for label in labels):
        return False
    filled = values[is_filled(values.to_frame()).iloc[:, 0]]
    return len(filled) > 0 and all(map(is_unit, filled))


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
