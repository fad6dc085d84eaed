"""Released names and signatures must keep working. Run this file to record new ones."""

import dataclasses
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import typer

from reconcile.cli._app import app

RECORD = Path(__file__).with_name("public_api.txt")
PACKAGES = [
    "cli",
    "covariance",
    "datasets",
    "exceptions",
    "forecasting",
    "hierarchy",
    "linalg",
    "metrics",
    "model_selection",
    "plotting",
    "probabilistic",
    "reconcilers",
    "tables",
]


def arguments(name, function):
    """A line for each argument, so that adding one with a default breaks nothing."""
    yield name
    required = []
    for position, one in enumerate(inspect.signature(function).parameters.values()):
        is_plain = one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)
        place = (
            f"{position}: " if one.kind == one.POSITIONAL_OR_KEYWORD else "" if is_plain else "**"
        )
        default = (
            ""
            if one.default is one.empty
            else f"={getattr(one.default, '__name__', None) or repr(one.default)}"
        )
        required += [one.name] * (is_plain and not default)
        yield f"{name}({place}{one.name}{default})"
    yield f"{name} requires ({', '.join(required)})"


def members(name, kind, recorded):
    for member in dir(kind):
        owner = next((base for base in kind.__mro__ if member in vars(base)), object)
        if not member.startswith(("_", "set_")) and owner.__module__.startswith("reconcile"):
            value = getattr(kind, member)
            if (inspect.getdoc(value) or "").startswith("Internal."):
                continue
            yield f"{name}.{member}"
            # An inherited method's arguments are recorded once, under the first class that has it.
            if callable(value) and recorded.setdefault((owner, member), name) == name:
                yield from arguments(f"{name}.{member}", value)


def fields(name, kind):
    """A line for each field of a record. `dir` misses a dataclass's fields that have no default."""
    names = getattr(kind, "_fields", ())
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    return [f"{name}.{field}" for field in names if not field.startswith("_")]


def public_api():
    lines = [f"reconcile.{name}" for name in importlib.import_module("reconcile").__all__]
    recorded = {}
    for package in PACKAGES:
        module = importlib.import_module(f"reconcile.{package}")
        for name in module.__all__:
            value, name = getattr(module, name), f"{package}.{name}"
            lines += [name] if package == "exceptions" else arguments(name, value)
            if inspect.isclass(value):
                lines += members(name, value, recorded)
                lines += fields(name, value)
    for name, command in typer.main.get_command(app).commands.items():
        lines += [
            f"$ {name} {flag}"
            for one in command.params
            for flag in (*one.opts, *one.secondary_opts)
        ]
    return sorted(set(lines))


def test_nothing_recorded_is_gone_or_changed():
    assert set(RECORD.read_text().splitlines()) - set(public_api()) == set()


def test_nothing_is_public_by_accident():
    assert set(public_api()) - set(RECORD.read_text().splitlines()) == set()


def test_heavy_packages_load_on_first_use():
    heavy = {"cvxpy", "osqp", "matplotlib", "dask", "typer", "openpyxl", "polars", "tqdm"}
    code = f"import sys, reconcile; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


if __name__ == "__main__":
    RECORD.write_text("\n".join(public_api()) + "\n")
