"""The one place in which a reconciler says what it can do."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from reconcile._steps._batch import Option


@dataclass(frozen=True)
class Capabilities:
    """What a reconciler can do, and so what wrappers, scorers and tables may assume about it.

    A reconciler returns one from its `capabilities()`. The defaults assume the least.

    Parameters
    ----------
    linear : bool, default False
        Apart from its limits and options, the reconciler is one linear map. It then has a
        `projection_matrix` and exact variances.
    keeps_coherent : bool, default False
        If a row that adds up is added to the input, the same row is added to the output. The
        reconciler can then be scored, and chosen, on residuals without actuals.
    bounded : bool, default False
        The reconciler has limits, such as non-negativity, whose effect residuals cannot show.
    fills_gaps : bool, default False
        `reconcile` handles NaN. If not, gaps are filled from the other nodes before it is called.
    adds_up : bool, default True
        The results meet every constraint. Those of a step that works only along time do not.
    takes_dask : bool, default False
        `fit` takes Dask arrays. `transform` always does.
    intervals : bool, default False
        The reconciler has `predict_interval` and `predict_quantiles`.
    draws : bool, default False
        The reconciler has `sample`.
    options : collection of Option
        The keyword arguments that `transform` takes.
    learns : bool, default True
        The results depend on the history. Errors on that history are then too small, unless the
        reconciler is refitted without the rows that it is tested on.
    exempt : mapping of str to str
        The checks of `check_reconciler` that do not apply, each with the reason.
    guarded : bool, default False
        The reconciler would be linear, but for a guard that changes wild rows, as with
        `robust=True`. Its matrices and variances describe the other rows.

    Attributes
    ----------
    has_matrix : bool
        Whether one linear map gives the results of ordinary rows: `linear` or `guarded`.

    Examples
    --------
    >>> from reconcile import MinTReconciler
    >>> MinTReconciler().capabilities().bounded
    False
    >>> MinTReconciler(nonnegative=True).capabilities().bounded
    True
    """

    linear: bool = False
    keeps_coherent: bool = False
    bounded: bool = False
    fills_gaps: bool = False
    adds_up: bool = True
    takes_dask: bool = False
    intervals: bool = False
    draws: bool = False
    options: Collection[Option] = ()
    learns: bool = True
    exempt: Mapping[str, str] = field(default_factory=dict, hash=False)
    guarded: bool = False

    @property
    def has_matrix(self) -> bool:
        """Whether one linear map gives the results of ordinary rows."""
        return self.linear or self.guarded


def projection(**differences: Any) -> Capabilities:
    """Return the capabilities of a linear projection that fills gaps, but for `differences`.

    Most of our reconcilers start from these.
    """
    usual = Capabilities(linear=True, keeps_coherent=True, fills_gaps=True)
    return replace(usual, **differences)


def joined(parts: Sequence[Capabilities], *, in_turn: bool = False) -> Capabilities:
    """Return the capabilities of a reconciler that is made of several parts.

    With `in_turn` they are the steps of a pipeline, so one step is enough to make the result add
    up, or to take an option. Otherwise each is a member with a result of its own, so all must.
    """
    exempt: dict[str, str] = {}
    options: set[Option] = set()
    for part in parts:
        exempt.update(part.exempt)
        options.update(part.options)

    if in_turn:
        adds_up = any(part.adds_up for part in parts)
    else:
        adds_up = all(part.adds_up for part in parts)
        options = {option for option in options if _suits_all(option, parts)}

    linear = all(part.linear for part in parts)
    return projection(
        linear=linear,
        guarded=not linear and all(part.has_matrix for part in parts),
        keeps_coherent=all(part.keeps_coherent for part in parts),
        bounded=any(part.bounded for part in parts),
        learns=any(part.learns for part in parts),
        adds_up=adds_up,
        exempt=exempt,
        options=options,
    )


def _suits_all(option: Option, members: Sequence[Capabilities]) -> bool:
    """Tell whether each member either takes an option, or may ignore it."""
    return option.is_hint or all(option in member.options for member in members)


def in_units(what: str, is_given: bool) -> dict[str, str]:
    """Return `Capabilities.exempt` for a reconciler with a parameter in the units of the data.

    `what` names the parameter, in the plural. Unless it `is_given`, every check applies.
    """
    if not is_given:
        return {}
    reason = f"Its {what} do not scale with the data."
    return {"ignores_units": reason, "handles_unequal_sizes": reason}
