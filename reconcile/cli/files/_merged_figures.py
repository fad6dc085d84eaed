"""Refuses a figure that is merged over several cells. A workbook stores it in the first alone."""

from collections.abc import Iterable

from reconcile.cli.files._sheet import Sheet
from reconcile.exceptions import InputError


def refuse_merged_figures(rows: Sheet, columns: Iterable[str]) -> None:
    """Raise if a merged cell in the data `rows` spans several cells of the `columns` of figures."""
    if not rows.merged:
        return
    positions = {rows.positions[rows.cells.columns.get_loc(name)] for name in columns}
    for merged in rows.merged:
        if merged.line not in rows.cells.index or merged.positions[0] not in positions:
            continue
        n_cells = merged.n_lines * len(positions.intersection(merged.positions))
        if n_cells > 1:
            raise InputError(
                f"{rows.name}, {merged.address}: a figure is merged over {n_cells:,} cells, so it "
                "might mean each of them, or their total. Unmerge them, and type a figure in each "
                "cell that it is meant for.",
                kind="merged_figure",
                subject=merged.address,
            )
