"""The series of one section: their names, their levels, and which is part of which."""

from functools import cached_property

import numpy as np

from reconcile._reading import find_codes
from reconcile.cli._wording import series_labels
from reconcile.hierarchy import NULL, KeyCodes
from reconcile.linalg import Array


class SeriesTree:
    """Some distinct series, as a reader walks through them.

    Attributes
    ----------
    keys : KeyCodes, with codes of shape (key columns, series)
    names : list of str
        As the library has them: "state=NSW/city=Sydney".
    labels : list of str
        As the report shows them: "NSW / Sydney".
    level_names : list of str
    level : int array of shape (series,)
        Each series' place in `level_names`.
    """

    def __init__(self, keys: KeyCodes) -> None:
        self.keys = keys
        self.names = keys.to_names()
        self.labels = series_labels(keys)
        # A level is the set of keys that its series fill. This has shape (key columns, levels).
        self._has_key, level = np.unique(keys.codes != NULL, axis=1, return_inverse=True)
        self.level = level.ravel()
        columns = np.array(keys.columns, dtype=object)
        self.level_names = [" / ".join(columns[has_key]) or "total" for has_key in self._has_key.T]

    def __len__(self) -> int:
        return len(self.names)

    def parents(self) -> list[list[int]]:
        """Return the series just above each one. Where keys cross, there are several."""
        has_key = self._has_key
        # One level is above another if its keys are among the other's.
        is_above: Array = np.all(has_key[:, :, None] <= has_key[:, None, :], axis=0)
        np.fill_diagonal(is_above, False)
        has_level_between = is_above @ is_above

        codes = self.keys.codes
        parents: list[list[int]] = [[] for _ in self.names]
        for upper, lower in np.argwhere(is_above & ~has_level_between):
            children = np.flatnonzero(self.level == lower)
            parent_codes = np.where(has_key[:, [upper]], codes[:, children], NULL)
            found = find_codes(parent_codes, codes)
            for child, parent in zip(children.tolist(), found.tolist(), strict=True):
                if parent >= 0:
                    parents[child].append(parent)
        return parents

    def label_of_cause(self, cause: str) -> str:
        """Put a label for the name in a cause such as "state=NSW", or "state=NSW at 2024-03-01"."""
        if cause in self._label_of_name:
            return self._label_of_name[cause]
        name, separator, period = cause.rpartition(" at ")
        return self._label_of_name.get(name, name) + separator + period

    @cached_property
    def _label_of_name(self) -> dict[str, str]:
        return dict(zip(self.names, self.labels, strict=True))
