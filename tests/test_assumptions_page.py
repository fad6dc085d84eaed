"""docs/assumptions.md lists each kind of assumption in the source, and what overrules it."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CLASSES = re.compile("AssumptionWarning|RecordedAssumption")

# These overrides mean "pass other data there", so the page says what to change instead.
DATA_ARGUMENTS = {"time", "target", "future", "structure", "spread"}


def assumptions_in(source):
    """Yield the kind and the override, or None, of each assumption that a module can make."""
    nodes = list(ast.walk(ast.parse(source)))
    classes = {"AssumptionWarning", "RecordedAssumption", "category"}
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        callee = getattr(call.func, "id", None)
        keywords = {keyword.arg: keyword.value for keyword in call.keywords}
        if callee not in classes:
            continue
        yield keywords["kind"].value, getattr(keywords.get("override"), "value", None)


@pytest.fixture(scope="module")
def in_source():
    found = set()
    for path in (ROOT / "reconcile").rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        if CLASSES.search(source):
            found.update(assumptions_in(source))
    return found


@pytest.fixture(scope="module")
def on_page():
    """For each kind in the page's tables, the words that its last cell has in backticks."""
    page = (ROOT / "docs" / "assumptions.md").read_text(encoding="utf-8")
    remedies = defaultdict(set)
    for kinds, remedy in re.findall(r"^\| (`[a-z_`, ]+`) \|.*\|(.*)\|$", page, re.MULTILINE):
        for kind in re.findall("`(.*?)`", kinds):
            remedies[kind].update(re.findall(r"`-*([\w-]+)", remedy))
    del remedies["kind"]  # The tables' header.
    return dict(remedies)


def test_the_page_lists_exactly_the_kinds_in_the_source(in_source, on_page):
    assert set(on_page) == {kind for kind, _ in in_source}


def test_the_page_names_what_overrules_each_kind(in_source, on_page):
    unnamed = {
        (kind, override)
        for kind, override in in_source
        if override not in {None, *DATA_ARGUMENTS} and override.lstrip("-") not in on_page[kind]
    }
    assert unnamed == set()
