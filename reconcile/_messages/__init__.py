"""How the library speaks to its user: warnings, assumptions, progress, and shared wording."""

from reconcile._messages._progress import PATIENT_SECONDS, with_progress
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
    Setting,
    add_context,
    advice,
    counted,
    listed,
    require_choice,
    require_count,
    setting,
    shown,
    spelt,
    suggestion,
)
