"""Warns of a ratio that has always been a share, and whose numerator passes its denominator.

The forecasts are the user's, so none is cut unasked.
"""

from collections.abc import Collection, Mapping

from reconcile._engine import Group
from reconcile._messages import counted, warn
from reconcile._schema import Rows, is_part_of
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array
from reconcile.tables._options import RatioOutput
from reconcile.tables._output_columns import OutputColumns

_ROUNDING = 1e-9


def warn_of_shares_above_one(
    columns: Mapping[str, Array],
    rows: Rows,
    output: OutputColumns,
    groups: Collection[Group],
    known: Collection[str],
) -> None:
    """Check the reconciled `columns`. `known` are the measures that are known ahead."""
    for name, ratio in output.ratios.items():
        # A limit on the quantiles holds the mean too, so that advice comes first.
        warning = _of_quantiles(name, ratio, columns, rows, output, known)
        if warning is None:
            warning = _of_means(name, ratio, columns[name][rows.position], rows)
        if warning is not None and all(_has_been_a_share(ratio, group) for group in groups):
            warn(warning)


def _of_means(name: str, ratio: RatioOutput, shares: Array, rows: Rows) -> UnreliableWarning | None:
    is_above = shares > 1 + _ROUNDING
    if not is_above.any():
        return None
    count = int(is_above.sum())
    row = int(is_above.argmax())
    text = (
        f"{name!r} has never exceeded 1, but now does in {counted(count, 'row')}: "
        f"{rows.text(row)} is {shares[row]:.4g}. If it is a share, add a column of ones, "
        f"and name that as in upper={ {ratio.name: 'one'} }."
    )
    return UnreliableWarning(text, kind="share_range", subject=name, override="upper", count=count)


def _of_quantiles(
    name: str,
    ratio: RatioOutput,
    columns: Mapping[str, Array],
    rows: Rows,
    output: OutputColumns,
    known: Collection[str],
) -> UnreliableWarning | None:
    """Compare the numerator's highest quantile with a denominator that is known."""
    numerator, denominator = (part.partition("/")[0] for part in ratio.parts)
    highest = output.highest_quantile(ratio.parts.numerator)
    if highest is None or denominator not in known:
        return None
    wholes = columns[ratio.parts.denominator][rows.position]
    is_above = columns[highest][rows.position] > wholes * (1 + _ROUNDING)
    if not is_above.any():
        return None
    count = int(is_above.sum())
    text = (
        f"{name!r} has never exceeded 1, but {highest!r} passes {denominator!r} in "
        f"{counted(count, 'row')}, such as {rows.text(int(is_above.argmax()))}. If it is a share, "
        f"pass upper={ {numerator: denominator} }. That limit does not follow an override of "
        f"{denominator!r}, and skips its nulls. With spread='size', it binds only the mean."
    )
    return UnreliableWarning(text, kind="share_range", subject=name, override="upper", count=count)


def _has_been_a_share(ratio: RatioOutput, group: Group) -> bool:
    if not group.past.has_several_measures or not group.outputs.keys() >= set(ratio.parts):
        return False
    numerator, denominator = (
        group.past.histories[group.outputs[part].model].y for part in ratio.parts
    )
    return numerator is not None and denominator is not None and is_part_of(numerator, denominator)
