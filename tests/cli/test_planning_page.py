"""The commands of docs/planning.md run, and print what the page shows."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_examples_print_what_the_page_shows(cli):
    page = (Path(__file__).parents[2] / "docs" / "planning.md").read_text(encoding="utf-8")
    script = "".join(re.findall("```sh\n(.*?)```", page, re.DOTALL))
    printed = ""
    for part in re.split("^(reconcile .*)$", script, flags=re.MULTILINE):
        if part.startswith("reconcile "):  # In this process, which spares the imports.
            status, out, err = cli(*shlex.split(part)[1:])
            assert status == 0, err
            printed += out + err
        else:
            subprocess.run(["sh", "-ec", part], check=True)
    shown = "".join(re.findall("```text\n(?!Error)(.*?)```", page, re.DOTALL)).splitlines()
    assert [line for line in shown if line not in printed] == [], printed
