"""The errors and warnings that this library adds to Python's and scikit-learn's."""

__all__ = ["ConvergenceError", "InfeasibleError", "ReconcileWarning"]


class ReconcileWarning(UserWarning):
    """The result is defined, but the data forced a choice that you should know about."""


class InfeasibleError(ValueError):
    """No forecasts both add up and obey the limits that were asked for."""


class ConvergenceError(RuntimeError):
    """An iterative solver stopped short of its answer."""
