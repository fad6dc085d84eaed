"""Makes the manual's pictures again, by running the examples of the pages that show them.

    python -m benchmarks.pictures              # every page
    python -m benchmarks.pictures planning.md  # only these pages

A page owns a picture if it both calls `savefig("name.png")` and shows `![...](name.png)`. Its
examples are its doctests or, on a page that has none, its `sh` and `python` blocks in their order.
"""

import argparse
import contextlib
import doctest
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from .pages import DOCS

LARGEST_BYTES = 80_000


def pictures_of(page):
    """The names of the pictures that a page both saves and shows."""
    text = page.read_text("utf-8")
    saved = re.findall(r'savefig\(\s*"([\w-]+\.png)"', text)
    shown = re.findall(r"\]\(([\w-]+\.png)\)", text)
    return sorted(set(saved) & set(shown))


def run_doctests(page):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.testfile(str(page), module_relative=False, optionflags=flags, encoding="utf-8")
    plt.close("all")
    if result.failed:
        raise SystemExit(f"{page.name}: an example failed, so its pictures stay as they were.")


def run_scripts(page):
    programs = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}
    # The command `reconcile` is installed beside this Python.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    blocks = re.findall("```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    for language, script in blocks:
        subprocess.run([*programs[language], script], check=True, env=environment)


def run_examples(page, folder):
    """Run a page's examples in `folder`, so that no other file that they write reaches docs/."""
    with contextlib.chdir(folder):
        if "```pycon" in page.read_text("utf-8"):
            run_doctests(page)
        else:
            run_scripts(page)


def publish_picture(source):
    """Copy a picture to docs/ with a palette of 256 colours, which makes it much smaller."""
    target = DOCS / source.name
    with Image.open(source) as image:
        image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)
    size = target.stat().st_size
    print(f"docs/{target.name}: {size / 1000:.0f} kB")
    if size > LARGEST_BYTES:
        raise SystemExit(f"{target.name} is over {LARGEST_BYTES:,} bytes. Make the figure smaller.")


def main():
    parser = argparse.ArgumentParser(description="Make the manual's pictures again.")
    parser.add_argument("pages", nargs="*", help="pages of docs/; by default, all of them")
    pages = [DOCS / Path(name).name for name in parser.parse_args().pages]
    plt.switch_backend("agg")
    for page in pages or sorted(DOCS.glob("*.md")):
        names = pictures_of(page)
        if not names:
            continue
        with tempfile.TemporaryDirectory() as folder:
            run_examples(page, folder)
            for name in names:
                publish_picture(Path(folder) / name)


if __name__ == "__main__":
    main()
