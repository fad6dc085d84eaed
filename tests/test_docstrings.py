"""Every public class's own docstring gives its parameters, its attributes and an example.

The examples themselves run as doctests.
"""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest

import reconcile

HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", flags=re.MULTILINE)
# A line at the margin, and then the indented lines that describe it.
DESCRIBED_ENTRY = re.compile(r"^(\S.*)\n {4}\S", flags=re.MULTILINE)


def public_classes():
    packages = [reconcile]
    for module in pkgutil.iter_modules(reconcile.__path__):
        if not module.name.startswith("_"):
            packages.append(importlib.import_module(f"reconcile.{module.name}"))
    values = [getattr(package, name) for package in packages for name in package.__all__]
    return list(dict.fromkeys(filter(inspect.isclass, values)))


def sections_of(docstring):
    """Return the text under each heading."""
    _, *parts = HEADING.split(docstring)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described_names(section):
    """Return the names that have a description. A name with only a type has none."""
    names = set()
    for entry in DESCRIBED_ENTRY.findall(section):
        before_type = entry.split(" : ")[0]
        names.update(name.strip(" *") for name in before_type.split(","))
    return names


def faults_of(public_class):
    # `inspect.getdoc` would accept a docstring that is inherited.
    sections = sections_of(inspect.cleandoc(public_class.__doc__ or ""))
    parameters = set(inspect.signature(public_class).parameters)
    described = described_names(sections.get("Parameters", ""))
    faults = [f"{name} is not described" for name in sorted(parameters - described)]
    faults += [f"{name} is no parameter" for name in sorted(described - parameters)]
    if not described_names(sections.get("Attributes", "")):
        faults.append("no attributes")
    if not doctest.DocTestParser().get_examples(sections.get("Examples", "")):
        faults.append("no example")
    return faults


@pytest.mark.parametrize("public_class", public_classes(), ids=lambda value: value.__name__)
def test_a_public_class_is_documented(public_class):
    assert faults_of(public_class) == []


def test_classes_are_found_in_the_subpackages_too():
    names = {public_class.__name__ for public_class in public_classes()}
    assert {"MinTReconciler", "SlotMatrix", "InfeasibleError", "DateSplit"} <= names


class Documented:
    """A class with all that is asked for.

    Parameters
    ----------
    low, high : float
        The ends.
    step : float
        The distance between values.

    Attributes
    ----------
    values_ : array of shape (values,)
        The values.

    Examples
    --------
    >>> Documented(0, 1, step=0.5).step
    0.5
    """

    def __init__(self, low, high, *, step):
        self.step = step


@pytest.mark.parametrize(
    ("old", "new", "faults"),
    [
        ("", "", []),
        ("low, high :", "low :", ["high is not described"]),
        ("low, high :", "low, high, middle :", ["middle is no parameter"]),
        ("The distance between values.", "", ["step is not described"]),
        ("Attributes", "Notes", ["no attributes"]),
        ("The values.", "", ["no attributes"]),
        (">>> ", "", ["no example"]),
    ],
)
def test_each_fault_is_found(old, new, faults):
    changed = type("Changed", (Documented,), {"__doc__": Documented.__doc__.replace(old, new)})
    assert faults_of(changed) == faults


def test_an_inherited_docstring_does_not_count():
    class Child(Documented):
        pass

    assert {"step is not described", "no attributes", "no example"} <= set(faults_of(Child))
