import pytest

from benchmarks import real_data
from reconcile.cli import main
from reconcile.linalg import _constraints, _elimination
from reconcile.linalg.limits import _active_set, _bounded
from reconcile.linalg.routes import _choice, _series, _slot

STRUCTURED = [
    (_constraints, "SMALLEST_NESTED", 0),
    (_choice, "SMALL_PROBLEM", 0),
    (_bounded, "SMALLEST_WORKING_SET", 0),
    (_elimination, "SMALL_CORE", 1),
]
ROUTES = {
    "dense": [],
    "structured": STRUCTURED,
    "iterative": [
        *STRUCTURED,
        (_elimination, "LARGEST_DENSE_CORE", 0),
        (_series, "LARGEST_DIRECT_SYSTEM", 0),
        (_slot, "LARGEST_DENSE_BOTTOM", 0),
    ],
}
PIN_ROUTES = {
    "dense": [],
    "structured": STRUCTURED,
    "iterative_pins": [(_active_set, "LARGEST_DIRECT", 0)],
}


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    """Lower the size thresholds, so that small problems take the routes of large ones."""
    for module, name, value in ROUTES[request.param]:
        monkeypatch.setattr(module, name, value)
    return request.param


@pytest.fixture(params=PIN_ROUTES)
def pin_route(request, monkeypatch):
    """The same for bounded solves, without iterative solvers inside iterative solvers."""
    for module, name, value in PIN_ROUTES[request.param]:
        monkeypatch.setattr(module, name, value)


@pytest.fixture(scope="session")
def data_folder():
    if not real_data.FOLDER.is_dir():
        reason = f"The real data is not in {real_data.FOLDER}; set RECONCILE_DATA."
        (pytest.fail if real_data.IS_REQUIRED else pytest.skip)(reason)
    return real_data.FOLDER


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, file=None):
        if file is not None:
            (tmp_path / "in").write_bytes(file if isinstance(file, bytes) else file.encode())
        return main(arguments), *capsys.readouterr()

    return call
