"""A fixture that runs the command on one of the files in `samples`."""

import pytest
from sample_files import FILES


@pytest.fixture
def on(cli):
    def call(command, name, *more):
        return cli(command, str(FILES / name), *more)

    return call
