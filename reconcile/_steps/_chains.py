"""Steps in pipelines and searches, among which may be those of other libraries."""

from collections.abc import Mapping
from typing import Any, TypeVar

from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from reconcile._messages import listed
from reconcile._steps._capabilities import Capabilities
from reconcile._steps._step import Step
from reconcile._typing import OptionValue, TableLike

_Estimator = TypeVar("_Estimator", bound=BaseEstimator)


def steps_of(estimator: BaseEstimator) -> list[Any]:
    """Return the steps of a pipeline, however nested, or a list of a lone estimator."""
    if estimator is None or isinstance(estimator, str):  # A step such as "passthrough".
        return []
    if not isinstance(estimator, Pipeline):
        return [estimator]
    steps = []
    for _, step in estimator.steps:
        steps.extend(steps_of(step))
    return steps


def is_search(estimator: BaseEstimator) -> bool:
    """Tell whether this is a search such as `GridSearchCV`. Searches share no public base class."""
    return hasattr(estimator, "refit")


def unwrap_search(estimator: BaseEstimator) -> Any:
    """Return the estimator inside a search: the best one after a fit, and else the given one.

    Anything that is no search is returned as it is.
    """
    if not is_search(estimator):
        return estimator
    return getattr(estimator, "best_estimator_", estimator.estimator)


def capabilities_of(estimator: BaseEstimator) -> Capabilities:
    """Return what a step can do. Another library's can do least, and makes nothing add up."""
    if isinstance(estimator, Step):
        return estimator.capabilities()
    return Capabilities(adds_up=False)


def has_intervals(estimator: BaseEstimator) -> bool:
    """Tell whether a reconciler, or the last step of a pipeline or a search, gives intervals."""
    steps = steps_of(unwrap_search(estimator))
    if not steps:
        return False
    return capabilities_of(steps[-1]).intervals


def with_options(
    pipeline: BaseEstimator, options: Mapping[str, OptionValue]
) -> list[tuple[Any, dict[str, OptionValue]]]:
    """Pair each step with those of `options` that it takes. Raise if no step takes one of them."""
    given = {name for name, value in options.items() if value is not None}
    untaken = set(given)
    pairs = []
    for step in steps_of(pipeline):
        taken = _options_taken(step, given)
        untaken -= taken
        pairs.append((step, {name: options[name] for name in taken}))
    if untaken:
        raise TypeError(f"No step takes {listed(sorted(untaken))}.")
    return pairs


def _options_taken(step: BaseEstimator, names: set[str]) -> set[str]:
    """Return the names that our step declares, or that another's has asked scikit-learn for."""
    if not names:
        return set()
    if isinstance(step, Step):
        return names & {option.name for option in step.capabilities().options}
    return set(get_routing_for_object(step).consumes("transform", names))


def transformed(pipeline: BaseEstimator, X: TableLike, options: Mapping[str, OptionValue]) -> Any:
    """Pass a table through the `transform` of each step, with the options that it takes."""
    for step, step_options in with_options(pipeline, options):
        X = step.transform(X, **step_options)
    return X


def with_settings(estimator: _Estimator, **settings: object) -> _Estimator:
    """Return a clone with some parameters set, in it and in all inside it that have them."""
    copy = clone(estimator)
    changes = {}
    for path in copy.get_params():
        name = path.rpartition("__")[2]  # A path is like "reconciler__bounds".
        if name in settings:
            changes[path] = settings[name]
    return copy.set_params(**changes)
