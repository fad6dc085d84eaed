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
    """Return the steps of a pipeline, however nested, or a lone estimator."""
    if not isinstance(estimator, Pipeline):
        return [] if estimator is None or isinstance(estimator, str) else [estimator]
    return [inner for _, step in estimator.steps for inner in steps_of(step)]


def is_search(estimator: BaseEstimator) -> bool:
    return hasattr(estimator, "refit")


def unwrap_search(estimator: BaseEstimator) -> Any:
    """Return the best estimator of a fitted search, the given one of another, or else this."""
    if not is_search(estimator):
        return estimator
    return getattr(estimator, "best_estimator_", estimator.estimator)


def capabilities_of(estimator: BaseEstimator) -> Capabilities:
    """Another library's step has the least capabilities, and makes nothing add up."""
    return estimator.capabilities() if isinstance(estimator, Step) else Capabilities(adds_up=False)


def has_intervals(estimator: BaseEstimator) -> bool:
    """Tell whether a reconciler, or the last step of a pipeline or a search, gives intervals."""
    return any(capabilities_of(step).intervals for step in steps_of(unwrap_search(estimator))[-1:])


def with_options(
    pipeline: BaseEstimator, options: Mapping[str, OptionValue]
) -> list[tuple[Any, dict[str, OptionValue]]]:
    """Pair each step with the keyword arguments that it takes, or has asked scikit-learn for."""
    steps, given = steps_of(pipeline), {name for name in options if options[name] is not None}
    taken = [
        given & {option.name for option in step.capabilities().options}
        if isinstance(step, Step)
        else given and get_routing_for_object(step).consumes("transform", given)
        for step in steps
    ]
    if unknown := sorted(given.difference(*taken)):
        raise TypeError(f"No step takes {listed(unknown)}.")
    return [
        (step, {name: options[name] for name in names})
        for step, names in zip(steps, taken, strict=True)
    ]


def transformed(pipeline: BaseEstimator, X: TableLike, options: Mapping[str, OptionValue]) -> Any:
    for step, its_options in with_options(pipeline, options):
        X = step.transform(X, **its_options)
    return X


def with_settings(estimator: _Estimator, **settings: object) -> _Estimator:
    """Return a clone with some parameters set, in it and in all inside it that have them."""
    copy = clone(estimator)
    found = {name: name.rpartition("__")[2] for name in copy.get_params()}
    return copy.set_params(
        **{name: settings[own] for name, own in found.items() if own in settings}
    )
