"""Reads the keys of a plan, or of a saved forecast, in the light of the history's."""

import unicodedata
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from reconcile._frames import label_texts
from reconcile._messages import listed
from reconcile._reading import is_marker, nested_pairs, subtotal_of
from reconcile.cli._options import Reading
from reconcile.cli.files._sheet import Sheet, is_empty
from reconcile.cli.files.cells import key_texts
from reconcile.forecasting import Sales
from reconcile.hierarchy import NULL, KeyCodes, Level


@dataclass(frozen=True)
class KnownKeys:
    """The `keys` of a history's nodes, its formula's `levels`, and the user's own `markers`.

    Such a file may have a few series only, so it cannot show by itself which labels are totals.
    """

    keys: KeyCodes
    levels: list[Level]
    markers: list[str]

    @staticmethod
    def of(sales: Sales, reading: Reading) -> "KnownKeys":
        """Take the keys of a history that was read with a formula."""
        assert sales.series.labels.keys is not None
        assert sales.schema.levels is not None
        return KnownKeys(sales.series.labels.keys, sales.schema.levels, reading.marker or [])

    def with_all_keys(self, sheet: Sheet) -> Sheet:
        """Add the key columns that a sheet lacks, as blanks, and look up blank outer keys.

        So a budget by region needs no column of shops, and a shop's figure needs no region.
        """
        missing = [name for name in self.keys.columns if name not in sheet.cells]
        for name in missing:
            self._refuse_other_name(sheet, name)
        cells = sheet.cells.assign(**dict.fromkeys(missing, ""))
        for outer, inner in nested_pairs(self.keys.columns, self.levels):
            name = self.keys.columns[outer]
            inner_labels = pd.Series(key_texts(cells[self.keys.columns[inner]]), cells.index)
            parents = inner_labels.map(self._only_parents(outer, inner))
            is_found = pd.isna(key_texts(cells[name])) & parents.notna()
            cells[name] = cells[name].astype(object).mask(is_found, parents)
        summed = [name for name in missing if is_empty(cells[name]).all()]
        if summed:
            text = f"it has no column {listed(summed)}, so its figures are totals over that."
            sheet.remark(text, in_doubt=True)
        return sheet._replace(cells=cells)

    def respelt(self, keys: pd.DataFrame) -> pd.DataFrame:
        """Return keys as the history spells them, with None for a total. New labels stay."""
        respelt = {}
        for name in self.keys.columns:
            spelling = {
                label: self._spelling(name, label) for label in keys[name].dropna().unique()
            }
            respelt[name] = [spelling.get(label) for label in keys[name]]
        return pd.DataFrame(respelt, keys.index, dtype=object)

    def labels(self, name: str) -> list[str]:
        """Return the history's labels in one key column."""
        return list(self._labels[name])

    def bottom_series(self) -> pd.DataFrame:
        """Return the labels of the history's series that have every key."""
        is_bottom = (self.keys.codes != NULL).all(axis=0)
        labels = {
            name: pd.Series(label_texts(values), dtype=object).to_numpy()[codes[is_bottom]]
            for name, values, codes in zip(*self.keys, strict=True)
        }
        return pd.DataFrame(labels, dtype=object)

    def parents(self) -> dict[tuple[str, str], dict[str, str]]:
        """For each outer and inner key column, map an inner label to its only outer one."""
        names = self.keys.columns
        return {
            (names[outer], names[inner]): self._only_parents(outer, inner)
            for outer, inner in nested_pairs(names, self.levels)
        }

    def _spelling(self, name: str, label: str) -> str | None:
        if label in self._labels[name]:
            return label
        if label in self.markers or is_marker(label):
            return None
        known = self._by_loose_form[name].get(_loose_form(label))
        stem = subtotal_of(label)
        if known is not None or stem is None:
            return known or label
        # In the column of NSW, "NSW Total" is NSW. In a column beside it, it means all.
        if _loose_form(stem) in self._by_loose_form[name]:
            return self._spelling(name, stem)
        if any(_loose_form(stem) in forms for forms in self._by_loose_form.values()):
            return None
        return label

    @cached_property
    def _labels(self) -> dict[str, dict[str, None]]:
        """The labels in use, in order. `values` may also hold the words of skipped totals."""
        labels = {}
        for name, values, codes in zip(*self.keys, strict=True):
            texts = label_texts(values)
            labels[name] = dict.fromkeys(texts[code] for code in pd.unique(codes[codes != NULL]))
        return labels

    @cached_property
    def _by_loose_form(self) -> dict[str, dict[str, str | None]]:
        """For each key column, the label of each loose form, or None if several share it."""
        by_column = {}
        for name, labels in self._labels.items():
            forms: dict[str, str | None] = {}
            for label in labels:
                form = _loose_form(label)
                forms[form] = None if form in forms else label
            by_column[name] = forms
        return by_column

    def _only_parents(self, outer: int, inner: int) -> dict[str, str]:
        """Return the outer label of each inner one that is found under only one."""
        pairs = pd.DataFrame(self.keys.codes[[outer, inner]].T).drop_duplicates()
        pairs = pairs[(pairs != NULL).all(axis=1)].drop_duplicates(1, keep=False)
        parents = label_texts(self.keys.values[outer])
        children = label_texts(self.keys.values[inner])
        return {children[child]: parents[parent] for parent, child in pairs.to_numpy()}

    def _refuse_other_name(self, sheet: Sheet, key: str) -> None:
        """Refuse a key under another header. Left unread, its figures would be a total's."""
        for name in sheet.cells.columns.difference(self.keys.columns):
            labels = pd.Series(key_texts(sheet.cells[name])).dropna().unique()
            are_known = [_loose_form(label) in self._by_loose_form[key] for label in labels]
            is_period_or_figure = name in ("plan", "lower", "upper") or name[:1].isdigit()
            if 2 * sum(are_known) >= max(len(labels), 1) and not is_period_or_figure:
                raise ValueError(
                    f"{sheet.name} has no column {key!r}, and its column {name!r} seems to hold "
                    f"those labels. Name the keys as the sales do: {listed(self.keys.columns)}."
                )


def _loose_form(label: str) -> str:
    """Drop case, spacing, a final point, and the zeros that a spreadsheet drops from 007."""
    form = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
    if form.isdecimal():
        return form.lstrip("0")
    return form
