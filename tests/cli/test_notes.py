"""The command gathers warnings as objects, and words them with its own flags."""

import warnings

import pytest
from command_line import K

from reconcile._messages import RecordedAssumption, warn
from reconcile.cli import _run
from reconcile.cli._notes import gathering_notes, note_texts
from reconcile.cli._options import Reading
from reconcile.cli.files import read_files
from reconcile.exceptions import AssumptionWarning


def test_each_reading_of_a_file_is_an_assumption_with_its_facts(tmp_path):
    text = "Plan\nk;week;f\nCafé;1;1,5 €\nTotal;1;1,5 €\nSource\n"
    (tmp_path / "in").write_bytes(text.encode("cp1252"))
    with gathering_notes() as notes:
        read_files(Reading(structure="k"), None, tmp_path / "in")
    assert all(isinstance(note, AssumptionWarning) for note in notes)
    assert {note.kind: (note.subject, note.override) for note in notes} == {
        "encoding": ("in", "--encoding"),
        "title_lines": ("in", None),
        "time_column": ("week", "--time"),
        "note_lines": ("in", None),
        "total_labels": ("k", "--marker"),
        "currency": ("f", None),
        "decimal_mark": ("f", "--decimal"),
    }


@pytest.mark.parametrize(
    ("text", "override", "expected"),
    [
        ("Name them in models=.", "models", "Name them in --model."),
        ("Pass absent='zero'.", "absent", "Pass --absent zero."),
        ("They are totals.", "markers", "They are totals. --marker changes this."),
        ("It has commas.", "--decimal", "It has commas. --decimal changes this."),
        ("It has no flag.", "cv", "It has no flag."),
        ("See 'by=' and k=A/order=1.", None, "See 'by=' and k=A/order=1."),
    ],
)
def test_a_note_names_flags_in_place_of_arguments(text, override, expected):
    assert note_texts([AssumptionWarning(text, override=override)]) == [expected]


def test_only_the_report_lists_recorded_assumptions(cli, monkeypatch, tmp_path):
    def read_with_warnings(*arguments, **options):
        warn(RecordedAssumption("The only sensible reading."))
        for _ in range(2):
            warnings.warn("From another library.", stacklevel=1)
        return read_files(*arguments, **options)

    monkeypatch.setattr(_run, "read_files", read_with_warnings)
    err = cli("run", "in", *K, "--report", "page.html", file="k,ds,f\nA,1,4\n,1,5\n")[2]
    assert "only sensible" not in err
    assert err.count("Note: From another library.") == 1
    page = (tmp_path / "page.html").read_text()
    assert "The only sensible reading." in page
    assert "From another library." in page
