"""Column labels as text, and their match with the names of nodes."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reconcile._messages import counted, listed
from reconcile._typing import NodeSelector
from reconcile.exceptions import InputError


def label_text(label: object) -> str:
    """Spell a label or a key as text.

    7.0 is spelt "7", because pandas turns integers into floats when one is missing.
    """
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def label_texts(labels: Iterable[object]) -> list[str]:
    """Spell each of some labels as text."""
    if hasattr(labels, "tolist"):  # An array of any library yields its values far quicker this way.
        labels = labels.tolist()
    return [label if type(label) is str else label_text(label) for label in labels]


def repeated(labels: Sequence[Any]) -> list[Any]:
    """Return each label that occurs more than once."""
    index = pd.Index(labels, dtype=object, tupleize_cols=False)
    if index.is_unique:
        return []
    return index[index.duplicated()].unique().tolist()


def match_labels(
    labels: Sequence[str], names: Sequence[str], what: str, unit: str = "node"
) -> NDArray[np.intp]:
    """Return where each name is among the labels, or raise an error that lists the misfits.

    `unit` says what the names stand for. If no name is there at all, the error's `kind` is
    "no_label_matches".
    """
    index = pd.Index(labels, dtype=object)
    if not index.is_unique:
        raise ValueError(
            f"{what} has repeated labels: {listed(repeated(labels))}. Keep one of each."
        )
    positions = index.get_indexer(pd.Index(names, dtype=object))
    if len(labels) == len(names) and positions.min() >= 0:
        return positions

    if len(labels) == len(names):
        message = f"{what} has labels that do not match"
    else:
        needed = counted(len(names), unit)
        message = f"{what} has {counted(len(labels), 'column')} but needs {needed}"
    missing = [names[node] for node in np.flatnonzero(positions < 0).tolist()]
    if missing:
        message += f"; missing: {listed(missing)}"
    unknown = index.delete(positions[positions >= 0]).tolist()
    if unknown:
        message += f"; unknown: {listed(unknown)}"
    if len(missing) < len(names):
        raise InputError(f"{message}.", kind="unmatched_labels")
    raise InputError(
        f"{message}. To match columns by position, pass an array: .to_numpy().",
        kind="no_label_matches",
    )


def selected_keys(nodes: NodeSelector) -> list[Any]:
    """Return a list of names or positions, from one of them or from several."""
    if isinstance(nodes, Iterable) and not isinstance(nodes, str):
        return list(nodes)
    return [nodes]
