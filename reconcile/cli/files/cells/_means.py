"""An option may name the mean of some quantiles, which is no column until they are reconciled."""

from collections.abc import Iterable

from reconcile._schema import find_quantiles
from reconcile.cli.files._sheet import Sheet


def columns_behind(names: Iterable[str], sheet: Sheet) -> list[str]:
    """Return distinct names, with the quantiles in place of each mean that a sheet lacks."""
    names = list(names)
    quantiles_of = {
        found.mean: found.names
        for found in find_quantiles(sheet.cells.columns, names)
        if found.mean not in sheet.cells
    }
    return list(dict.fromkeys(part for name in names for part in quantiles_of.get(name, [name])))
