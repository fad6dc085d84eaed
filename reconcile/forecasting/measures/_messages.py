"""Work on each measure, whose warnings and errors must say which one they concern."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import TypeVar

from reconcile._messages import add_context, held_back, prefixed, warn
from reconcile.exceptions import ReconcileWarning

_Result = TypeVar("_Result")


class MeasureMessages:
    """Gathers the warnings of work on each measure. `measure_messages` makes it."""

    def __init__(self, is_listed: bool) -> None:
        self._is_listed = is_listed
        self._held: dict[str, list[ReconcileWarning]] = {}

    @contextmanager
    def about(self, measure: str) -> Iterator[None]:
        """Keep the warnings of some work, and begin its errors with a listed measure's name."""
        place = measure if self._is_listed else None
        with held_back() as held, prefixed(place, warnings_too=False):
            self._held[measure] = held
            yield

    def forget(self, measure: str, kind: str) -> None:
        """Drop the warnings of one kind, which another measure has made untrue."""
        self._held[measure] = [warning for warning in self._held[measure] if warning.kind != kind]

    def pass_on(self) -> None:
        """Give a warning that all measures share once, and begin any other with its measure."""
        texts = [set(map(str, held)) for held in self._held.values()]
        shared = {}
        for measure, held in self._held.items():
            for warning in held:
                if not all(str(warning) in of_measure for of_measure in texts):
                    warning = copy(warning)
                    add_context(warning, before=f"{measure}: ")
                    vars(warning)["measure"] = measure
                shared[str(warning)] = warning
        for warning in shared.values():
            warn(warning)


@contextmanager
def measure_messages(*, is_listed: bool) -> Iterator[MeasureMessages]:
    """Pass the gathered warnings on at the end. `is_listed` is as in `FittedMeasures`."""
    messages = MeasureMessages(is_listed)
    yield messages
    messages.pass_on()


def for_each(
    measures: Iterable[str], work: Callable[[str], _Result], *, is_listed: bool
) -> dict[str, _Result]:
    """Do some work for each measure."""
    results = {}
    with measure_messages(is_listed=is_listed) as messages:
        for measure in measures:
            with messages.about(measure):
                results[measure] = work(measure)
    return results
