"""Warns of a ratio that has always been a share, and comes out above 1."""

from collections.abc import Collection, Mapping

from reconcile._engine import Group
from reconcile._messages import counted, warn
from reconcile._schema import Rows, is_part_of
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array
from reconcile.tables._options import RatioOutput

_ROUNDING = 1e-9


def warn_of_shares_above_one(
    columns: Mapping[str, Array],
    rows: Rows,
    ratios: Mapping[str, RatioOutput],
    groups: Collection[Group],
) -> None:
    """Check the reconciled `columns`. The forecasts are the user's, so none is cut unasked."""
    for name, ratio in ratios.items():
        shares = columns[name][rows.position]
        is_above = shares > 1 + _ROUNDING
        if is_above.any() and all(_has_been_a_share(ratio, group) for group in groups):
            count = int(is_above.sum())
            row = int(is_above.argmax())
            text = (
                f"{name!r} has never exceeded 1, but now does in {counted(count, 'row')}: "
                f"{rows.text(row)} is {shares[row]:.4g}. If it is a share, add a column of ones, "
                f"and name that as in upper={ {ratio.name: 'one'} }."
            )
            warn(
                UnreliableWarning(
                    text, kind="share_range", subject=name, override="upper", count=count
                )
            )


def _has_been_a_share(ratio: RatioOutput, group: Group) -> bool:
    if not group.past.has_several_measures or not group.outputs.keys() >= set(ratio.parts):
        return False
    numerator, denominator = (
        group.past.histories[group.outputs[part].model].y for part in ratio.parts
    )
    return numerator is not None and denominator is not None and is_part_of(numerator, denominator)
