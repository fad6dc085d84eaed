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

    Parameters
    ----------
    *message : str
        The text for a person to read.
    kind, subject, override : optional
        These become the attributes below.
    **facts : object
        Further attributes, which depend on `kind`.

    Attributes
    ----------
    kind : str
        A fixed name for what happened, such as "closed".
    subject : str, list of str or None
        The column, or the series, that the warning concerns.
    override : str or None
        The argument that changes the outcome, if there is one.

    Examples
    --------
    A filter on this class applies to all warnings of the library. Here it makes them errors.

    >>> import warnings
    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> model = MinTReconciler(CrossSectionalHierarchy([[1, 1]]), "ols").fit()
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ReconcileWarning)
    ...     try:
    ...         model.transform([None, None, 5])  # Too few forecasts to fill the gaps.
    ...     except ReconcileWarning as warning:
    ...         print(warning.kind)
    undetermined
    """


class AssumptionWarning(ReconcileWarning):
    """The data can be read in more than one way, and we chose the likely one.

    Parameters
    ----------
    *message, kind, subject, override, **facts
        As in `ReconcileWarning`.

    Attributes
    ----------
    kind : str
        A fixed name for the assumption. The fitted estimator lists it in `assumptions_` too.
    subject : str, list of str or None
        The column, or the series, that the assumption is about.
    override : str or None
        The argument with which you can choose another reading, if there is one.

    Examples
    --------
    Shop B has sold nothing for 20 periods, so it is taken to have closed.

    >>> import warnings
    >>> import pandas as pd
    >>> from reconcile import ReconciledForecaster
    >>> sales = pd.DataFrame({"shop": ["A"] * 60 + ["B"] * 60, "ds": [*range(60)] * 2})
    >>> sales["y"] = [10, 12] * 50 + [0] * 20
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", AssumptionWarning)
    ...     model = ReconciledForecaster(structure="shop", freq=1).fit(sales)
    >>> warning = caught[0].message
    >>> warning.kind, warning.subject, warning.override
    ('closed', ['shop=B'], 'closed')
    """


class FallbackWarning(ReconcileWarning):
    """What was asked for could not be done, so something else stood in for it.

    Parameters
    ----------
    *message, kind, subject, override, **facts
        As in `ReconcileWarning`.

    Attributes
    ----------
    kind : str
        A fixed name for what happened, such as "borrowed_variance".
    subject : str, list of str or None
        The column, or the series, that got a stand-in.
    override : str or None
        The argument that changes the outcome, if there is one.

    Examples
    --------
    B has no past errors, so it borrows a variance from its level.

    >>> import warnings
    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", FallbackWarning)
    ...     model = MinTReconciler(total, "wls").fit([[2, 1, None], [-2, -1, None]])
    >>> caught[0].message.kind, caught[0].message.subject
    ('borrowed_variance', ['B'])
    """


class UnreliableWarning(ReconcileWarning):
    """The result is what was asked for, but it may be poor.

    Parameters
    ----------
    *message, kind, subject, override, **facts
        As in `ReconcileWarning`.

    Attributes
    ----------
    kind : str
        A fixed name for the weakness, such as "singular_covariance".
    subject : str, list of str or None
        The column, or the series, whose result may be poor.
    override : str or None
        The argument that changes the outcome, if there is one.

    Examples
    --------
    T is A + B. With a forecast of B alone, T and A cannot be filled in.

    >>> import warnings
    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", UnreliableWarning)
    ...     result = MinTReconciler(total, "ols").fit().transform([None, None, 5])
    >>> result
    array([nan, nan,  5.])
    >>> caught[0].message.kind, caught[0].message.subject
    ('undetermined', ['T', 'A'])
    """


class InfeasibleError(_WithFacts, ValueError):
    """No forecasts both add up and obey the limits that were asked for.

    Parameters
    ----------
    *message, kind, subject, override, **facts
        As in `ReconcileWarning`.

    Attributes
    ----------
    kind : str
        A fixed name for the conflict, such as "infeasible_row" or "plan_conflict". It may be empty.
    subject : str, list of str or None
        The series in conflict, where the error records them.
    row : int
        The position of the row that has no solution. Only the kind "infeasible_row" has it.

    Examples
    --------
    The total cannot be 10 while its two parts are 4 and 5.

    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> model = MinTReconciler(CrossSectionalHierarchy([[1, 1]]), "ols").fit()
    >>> try:
    ...     model.transform([12, 4, 5], fixed=[10, 4, 5])
    ... except InfeasibleError as error:
    ...     print(error.kind, error.row)
    infeasible_row 0
    """


class ConvergenceError(_WithFacts, RuntimeError):
    """An iterative solver stopped short of its answer.

    Parameters
    ----------
    *message, kind, subject, override, **facts
        As in `ReconcileWarning`.

    Attributes
    ----------
    kind : str
        "plan" if the solver was meeting a plan. Otherwise it is usually empty, and the message says
        what failed.

    Examples
    --------
    With sample covariances from only four cycles, reconciling along time and across series in turn
    can move further from an answer in each round.

    >>> import numpy as np
    >>> from reconcile import CrossSectionalHierarchy, CrossTemporalHierarchy, TemporalHierarchy
    >>> from reconcile import IterativeReconciler
    >>> both = CrossTemporalHierarchy(CrossSectionalHierarchy([[1, 1]]), TemporalHierarchy(2))
    >>> rng = np.random.default_rng(29)
    >>> residuals = rng.normal(size=(4, 9)) * rng.lognormal(size=9)
    >>> try:
    ...     IterativeReconciler(both, "sam", "sam").fit(residuals).transform(np.arange(9))
    ... except ConvergenceError as error:
    ...     print(error)
    Alternating between the two sides diverges, after ... rounds. Use TwoStepReconciler or ...
    """


class InputError(_WithFacts, ValueError):
    """Bad input, with the attributes of a `ReconcileWarning`. Users catch it as a ValueError."""
