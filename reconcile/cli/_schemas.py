"""From the command's options to the library's `Schema`, which then settles what a table means."""

from dataclasses import replace

import pandas as pd

from reconcile._reading import Schema, Totals, history_schema
from reconcile.cli._options import ORIGIN, Reading


def table_schema(reading: Reading, table: pd.DataFrame) -> Schema:
    """Return the schema of a table of forecasts, or of past forecasts and actuals."""
    schema = Schema.of(
        reading.structure,
        list(table.columns),
        by=reading.by,
        time=reading.time,
        order=reading.order,
        grain=reading.grain,
        end=reading.end,
        origin=ORIGIN,
        dated_by=reading.dated_by,
    )
    return replace(schema, totals=totals_of(reading))


def sales_schema(reading: Reading, table: pd.DataFrame) -> Schema:
    """Return the schema of a history of bottom series."""
    assert reading.time is not None
    schema = history_schema(reading.structure, list(table.columns), reading.time, "unique_id", None)
    return replace(schema, totals=totals_of(reading))


def totals_of(reading: Reading) -> Totals:
    """Return what marks a total. Unlike `markers=`, `--marker` leaves "NSW Total" a subtotal."""
    if reading.no_markers:
        return Totals(frozenset(), reads_subtotals=False)
    if reading.marker:
        return Totals(frozenset(reading.marker), reads_subtotals=True)
    return Totals()
