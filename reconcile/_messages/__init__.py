"""How the library speaks to its user: warnings, assumptions, progress, and shared wording."""

from reconcile._messages._progress import with_progress
from reconcile._messages._text import Setting, add_context, advice, setting, spelt
from reconcile._messages._warnings import (
    RecordedAssumption,
    held_back,
    once_each,
    prefixed,
    recording,
    silenced,
    warn,
)
from reconcile._messages._wording import (
    counted,
    listed,
    require_choice,
    require_count,
    shown,
    suggestion,
)
