"""Where the planners' files are, and readers of what the command makes of them."""

import io
from pathlib import Path

import pandas as pd

FILES = Path(__file__).parents[1] / "cli" / "files" / "samples"


def read(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def numbers(text, column):
    return read(text)[column].astype(float)
