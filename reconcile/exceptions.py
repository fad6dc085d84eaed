"""The errors and warnings that this library adds to Python's and scikit-learn's.

Each carries its facts as attributes, so that a program never has to read the message.
"""

from typing import TYPE_CHECKING, Any

__all__ = [
    "AssumptionWarning",
    "ConvergenceError",
    "FallbackWarning",
    "InfeasibleError",
    "ReconcileWarning",
    "UnreliableWarning",
]


class _WithFacts(Exception):
    """An exception whose keyword arguments become its attributes."""

    def __init__(
        self,
        *message: object,
        kind: str = "",
        subject: object = None,
        override: str | None = None,
        **facts: object,
    ) -> None:
        super().__init__(*message)
        self.kind = kind
        self.subject = subject
        self.override = override
        for name, value in facts.items():
            setattr(self, name, value)

    if TYPE_CHECKING:  # Which further facts there are depends on `kind`.

        def __getattr__(self, name: str) -> Any: ...


class ReconcileWarning(_WithFacts, UserWarning):
    """The result is defined, but there is something that you should know about it.

    Every warning of ours is one of the three subclasses.

    Attributes
    ----------
    kind : str
        A fixed name for what happened, such as "closed". Some kinds add further attributes.
    subject : str, list of str or None
        The column, or the series, that it concerns.
    override : str or None
        The argument that changes the outcome, if there is one.
    """


class AssumptionWarning(ReconcileWarning):
    """The data can be read in more than one way, and we chose the likely one."""


class FallbackWarning(ReconcileWarning):
    """What was asked for could not be done, so something else stood in for it."""


class UnreliableWarning(ReconcileWarning):
    """The result is what was asked for, but it may be poor."""


class InfeasibleError(_WithFacts, ValueError):
    """No forecasts both add up and obey the limits that were asked for."""


class ConvergenceError(_WithFacts, RuntimeError):
    """An iterative solver stopped short of its answer."""


class InputError(_WithFacts, ValueError):
    """Bad input, with the attributes of a `ReconcileWarning`. Users catch it as a ValueError."""
