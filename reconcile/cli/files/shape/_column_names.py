"""Gives a column one spelling in all files, whatever its case, spaces and punctuation in each."""

from reconcile._frames import repeated
from reconcile._messages import listed
from reconcile._time import period_kind
from reconcile.cli._options import DEFAULT_TIME, ORIGIN
from reconcile.cli.files._sheet import Sheet, folded


def with_shared_spelling(sheets: list[Sheet], named: list[str]) -> list[Sheet]:
    """Spell the headers as the options have `named` them, or else with the fewest capitals."""
    headers = [str(name) for sheet in sheets for name in sheet.cells]
    # Periods keep their punctuation: 1/11/2024 is not 11/1/2024.
    words = sorted(name for name in headers if not period_kind(name))
    # The last spelling wins, and lower case sorts last.
    spelling = {folded(name): name for name in [*words, DEFAULT_TIME, ORIGIN, *named]}
    return [_respell(sheet, spelling) for sheet in sheets]


def _respell(sheet: Sheet, spelling: dict[str, str]) -> Sheet:
    present = set(sheet.cells.columns)
    names = []
    for name in sheet.cells:
        preferred = spelling.get(folded(name), name)
        if preferred in present:  # A sheet with both "Y" and "y" keeps them apart.
            names.append(name)
        else:
            names.append(preferred)
    twice = repeated(names)
    if twice:
        raise ValueError(
            f"{sheet.name} has more than one column {listed(twice)}. Rename or drop one."
        )
    new_name = dict(zip(sheet.cells, names, strict=True))
    captions = {
        line: {new_name[name]: text for name, text in texts.items()}
        for line, texts in sheet.captions.items()
    }
    return sheet._replace(cells=sheet.cells.set_axis(names, axis=1), captions=captions)
