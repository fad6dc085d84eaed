"""The time columns of a long table, as integer codes into their few distinct values."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import shown, warn
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.linalg import Array


class Coded(NamedTuple):
    """One column: `values[codes[row]]` is a row's value, and `values` are sorted and distinct.

    Text that we could not read as dates is kept as labels, which serve wherever rows need only be
    matched. Work that needs more asks first, and gets the doubt that was left.

    Attributes
    ----------
    doubt_of_dates : InputError or None
        Why text that looks like dates is not read as dates.
    doubt_of_order : InputError, AssumptionWarning or None
        Why `values` may not be in time order.
    """

    codes: Array
    values: pd.Index
    doubt_of_dates: InputError | None = None
    doubt_of_order: InputError | AssumptionWarning | None = None

    @staticmethod
    def constant(n_rows: int) -> "Coded":
        """Return a column in which every row has the same, empty value."""
        return Coded(np.zeros(n_rows, dtype=np.int8), pd.Index([""]))

    def take(self, rows: Array | slice) -> "Coded":
        """Keep some rows, and only their values."""
        codes = self.codes[rows]
        is_used = np.zeros(len(self.values), dtype=bool)
        is_used[codes] = True
        new_code = np.cumsum(is_used, dtype=np.int32) - 1
        return self._replace(codes=new_code[codes], values=self.values[is_used])

    def text(self, row: int) -> str:
        """Spell one row's value for a message."""
        return shown(self.values[self.codes[row]])

    def require_dates(self) -> None:
        """Raise if the values look like dates, but could not be read."""
        if self.doubt_of_dates is not None:
            raise self.doubt_of_dates

    def require_order(self) -> None:
        """Raise if the values' order in time is unknown, and warn if it is a guess."""
        if isinstance(self.doubt_of_order, InputError):
            raise self.doubt_of_order
        if self.doubt_of_order is not None:
            warn(self.doubt_of_order)


class RowTimes(NamedTuple):
    """When each row of a table is. Only `date` is always there.

    Attributes
    ----------
    date : Coded
    kind : Coded or None
        The kind of period: an order, which is a number of finest periods; or a grain's label.
    end : Coded or None
        The period's last day, or its last finest period.
    origin : Coded or None
        The cutoff from which the row was forecast.
    """

    date: Coded
    kind: Coded | None = None
    end: Coded | None = None
    origin: Coded | None = None

    def take(self, rows: Array) -> "RowTimes":
        """Keep some rows, and only their values."""
        return RowTimes(
            self.date.take(rows),
            self.kind and self.kind.take(rows),
            self.end and self.end.take(rows),
            self.origin and self.origin.take(rows),
        )

    @property
    def has_orders(self) -> bool:
        return self.kind is not None and self.kind.values.dtype.kind == "i"

    def orders(self) -> Array:
        """Return each row's number of finest periods, in a table that `has_orders`."""
        kinds = self.kinds()
        return kinds.values.to_numpy()[kinds.codes]

    def kinds(self) -> Coded:
        """Return `kind`, or one kind for all rows."""
        return self.kind or Coded.constant(len(self.date.codes))

    def origins(self) -> Coded:
        """Return `origin`, or one origin for all rows."""
        return self.origin or Coded.constant(len(self.date.codes))

    def text(self, row: int) -> str:
        """Name one row's period for a message, as in "2024-03-01 (month)"."""
        date = self.date.text(row)
        if self.kind is None:
            return date
        if self.has_orders:
            return f"{date} (order {self.kind.text(row)})"
        return f"{date} ({self.kind.text(row)})"
