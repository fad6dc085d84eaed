"""The base class of the reconcilers that hold others."""

from abc import abstractmethod
from collections.abc import Iterator

from reconcile._steps import Capabilities, joined
from reconcile._validation import Batch
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.reconcilers.base._nesting import first_hierarchy
from reconcile.reconcilers.base._reconciler import Reconciler, ReconcilerDriver
from reconcile.reconcilers.limits._limits import Limits


class Composite(Reconciler):
    """A reconciler that holds others, its members, and can do what they all can."""

    def capabilities(self) -> Capabilities:
        if self.__sklearn_is_fitted__():
            members = self.driver.fitted_members()
        else:
            members = self.driver.given_members()
        return joined([member.capabilities() for member in members])

    @property
    @abstractmethod
    def driver(self) -> "CompositeDriver": ...


class CompositeDriver(ReconcilerDriver):
    """Answers for a `Composite` by asking its members. Subclasses say where those are."""

    @abstractmethod
    def given_members(self) -> list[Reconciler]:
        """Return the members among the parameters."""

    @abstractmethod
    def fitted_members(self) -> list[Reconciler]:
        """Return the fitted copies that give the results."""

    def given_hierarchy(self) -> Hierarchy | None:
        return first_hierarchy(self.given_members())

    def set_hierarchy(self, hierarchy: Hierarchy) -> None:
        """It has no such parameter. Each member gets the hierarchy when that is fitted."""

    def spreads(self, batch: Batch, result: Array) -> Iterator[UnreliableWarning]:
        for member in self.fitted_members():
            yield from member.driver.spreads(batch, result)

    def final_limits(self) -> list[Limits | None]:
        limits = []
        for member in self.fitted_members():
            limits.extend(member.driver.final_limits())
        return limits
