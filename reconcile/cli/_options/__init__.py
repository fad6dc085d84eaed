"""The options that several commands share. Each field of these dataclasses is a flag."""

from reconcile.cli._options._common import (
    ABSENT_CHOICES,
    DEFAULT_TIME,
    DEFAULT_TOLERANCE,
    GRAIN,
    ORIGIN,
)
from reconcile.cli._options._forecasting import Forecasting, Planning
from reconcile.cli._options._reading import Reading
from reconcile.cli._options._solving import Solving
from reconcile.cli._options._writing import Writing
