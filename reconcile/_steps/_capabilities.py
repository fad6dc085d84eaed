"""The one place in which a reconciler says what it can do."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from reconcile._validation import Option


@dataclass(frozen=True)
class Capabilities:
    """What wrappers, `AutoReconciler`, scorers and tables may assume. The defaults assume least.

    Attributes
    ----------
    linear : bool
        But for its limits, it is one linear map. That gives it matrices and exact variances.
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


def projection(**differences: Any) -> Capabilities:
    """Return the capabilities that most of our reconcilers start from."""
    usual: dict[str, Any] = {"linear": True, "keeps_coherent": True, "fills_gaps": True}
    return Capabilities(**usual | differences)


def joined(parts: Sequence[Capabilities], *, in_turn: bool = False) -> Capabilities:
    """Return those of steps that run in turn, or else of members that each give a result."""
    options = {option for part in parts for option in part.options}
    return projection(
        linear=all(part.linear for part in parts),
        keeps_coherent=all(part.keeps_coherent for part in parts),
        bounded=any(part.bounded for part in parts),
        learns=any(part.learns for part in parts),
        adds_up=(any if in_turn else all)(part.adds_up for part in parts),
        exempt={name: why for part in parts for name, why in part.exempt.items()},
        options={
            option
            for option in options
            if in_turn or option.is_hint or all(option in part.options for part in parts)
        },
    )


def in_units(what: str, is_given: bool) -> dict[str, str]:
    """Return the exemptions of a reconciler with a parameter that has the units of the data."""
    checks = ("ignores_units", "handles_unequal_sizes") if is_given else ()
    return dict.fromkeys(checks, f"Its {what} do not scale with the data.")
