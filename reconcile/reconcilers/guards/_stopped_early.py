"""The warning of an iterative method that reached its last round."""

from sklearn.exceptions import ConvergenceWarning

from reconcile.exceptions import UnreliableWarning


class StoppedEarlyWarning(UnreliableWarning, ConvergenceWarning):
    """It is also scikit-learn's `ConvergenceWarning`, so that filters for that one catch it."""
