"""The one place in which a reconciler says what it can do."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from reconcile._validation import Option


@dataclass(frozen=True)
class Capabilities:
    """What wrappers, `AutoReconciler`, scorers and tables may assume. The defaults assume least.

    A reconciler returns one from its `capabilities()`.

    Attributes
    ----------
    linear : bool
        But for its limits and options, it is one linear map. That gives it matrices and exact
        variances.
    keeps_coherent : bool
        Adding a row that adds up to its input adds that row to its output, so a projection leaves
        such rows alone. It can then be scored, and chosen, on residuals without actuals.
    bounded : bool
        It has limits, whose effect residuals cannot show.
    fills_gaps : bool
        `reconcile` handles NaN. If not, gaps are filled from the other nodes before it is called.
    adds_up : bool
        Its results meet every constraint, as those of a step for one side do not.
    learns : bool
        Its results depend on the history, so its errors there are too small without a refit.
    takes_dask : bool
        `fit` takes Dask arrays. `transform` always does.
    intervals, draws : bool
        It has `predict_interval` and `predict_quantiles`; it has `sample`.
    options : collection of Option
        The keyword arguments that `transform` takes.
    exempt : mapping of str to str
        The checks of `check_reconciler` that do not apply to it, each with the reason.
    guarded : bool
        It would be linear, but for a guard that changes wild rows, as with `robust=True`. Its
        matrices and variances are those of the other rows.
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
