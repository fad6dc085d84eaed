import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _examples_write_to_a_scratch_folder(request, tmp_path, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(tmp_path)
