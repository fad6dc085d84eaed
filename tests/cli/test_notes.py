"""The command gathers warnings as objects, and words them with its own flags."""

import re
import sys
import warnings

import pandas as pd
import pytest
from command_line import OLS, K, read
from planner import notes

from reconcile._messages import RecordedAssumption, advice, setting, warn
from reconcile.cli import _progress
from reconcile.cli._main import flags_of_command
from reconcile.cli._notes import Notes, gathering_notes, note_texts
from reconcile.cli._options import Reading
from reconcile.cli.commands import _reconciling
from reconcile.cli.files import read_files
from reconcile.exceptions import AssumptionWarning


def test_each_reading_of_a_file_is_an_assumption_with_its_facts(tmp_path):
    text = "Plan\nk;week;f\nCafé;1;1,5 €\nTotal;1;1,5 €\nSource\n"
    (tmp_path / "in").write_bytes(text.encode("cp1252"))
    with gathering_notes() as notes:
        read_files(Reading(structure="k"), None, tmp_path / "in")
    assert all(isinstance(note, AssumptionWarning) for note in notes)
    assert {(note.kind, note.subject) for note in notes} == {("file_reading", "in")}
    said = [(str(note), note.override, isinstance(note, RecordedAssumption)) for note in notes]
    expected = [
        ("Windows-1252", "--encoding", False),
        ("skipped 1 line above", None, True),
        ("'week'", "--time", True),
        ("line 5", None, True),
        ("'f' is in €", None, True),
        ("decimal comma", "--decimal", False),
    ]
    for (text, *facts), (words, *expected_facts) in zip(said, expected, strict=True):
        assert words in text
        assert facts == expected_facts


def test_a_file_that_is_refused_leaves_no_remarks(tmp_path):
    (tmp_path / "in").write_text("Title\nk,week,f\nA,1,1\nB,,2\n")
    with gathering_notes() as notes, pytest.raises(ValueError, match="line 4"):
        read_files(Reading(structure="k"), None, tmp_path / "in")
    assert notes == []


@pytest.mark.parametrize(
    ("text", "override", "expected"),
    [
        ("Name them in " + setting("models"), "models", "Name them in --model"),
        ("Pass " + setting("absent", "zero"), "absent", "Pass --absent zero"),
        ("They are totals.", "markers", "They are totals. --marker changes this."),
        ("It has commas.", "--decimal", "It has commas. --decimal changes this."),
        ("It has no flag.", "cv", "It has no flag."),
        ("See 'by=' and k=A/order=1.", None, "See 'by=' and k=A/order=1."),
    ],
)
def test_a_note_names_flags_in_place_of_arguments(text, override, expected):
    assert note_texts([AssumptionWarning(text, override=override)], flags_of_command("run")) == [
        expected
    ]


def test_only_the_report_lists_recorded_assumptions(cli, monkeypatch, tmp_path):
    def read_with_warnings(*arguments, **options):
        warn(RecordedAssumption("The only sensible reading."))
        for _ in range(2):
            warnings.warn("From another library.", stacklevel=1)
        return read_files(*arguments, **options)

    monkeypatch.setattr(_reconciling, "read_files", read_with_warnings)
    err = cli("run", "in", *K, "--report", "page.html", file="k,ds,f\nA,1,4\n,1,5\n")[2]
    assert "only sensible" not in err
    assert err.count("Note: From another library.") == 1
    page = (tmp_path / "page.html").read_text()
    assert "The only sensible reading." in page
    assert "From another library." in page


@pytest.mark.parametrize(
    ("command", "text", "expected"),
    [
        ("forecast", setting("markers", []), "--no-markers"),
        (
            "forecast",
            setting("freq", "W-SUN") + " or " + setting("freq", 1),
            "--freq W-SUN or --freq 1",
        ),
        (
            "forecast",
            setting("closed", False) + " or " + setting("closed"),
            "--no-closed or --closed",
        ),
        ("forecast", setting("models"), "--target"),
        ("forecast", "Install it" + advice(", or use ", setting("regressors")), "Install it"),
        ("compare", "A gap." + advice(" Pass ", setting("absent", "zero")), "A gap."),
        (
            "run",
            "A gap." + advice(" Pass ", setting("absent", "zero")),
            "A gap. Pass --absent zero",
        ),
    ],
)
def test_a_note_names_only_flags_that_its_command_has(command, text, expected):
    assert note_texts([AssumptionWarning(text)], flags_of_command(command)) == [expected]


@pytest.mark.parametrize(
    ("times", "note"),
    [
        (["2024-01-31"], None),
        (["7"], None),
        (["31/01/2024"], "in: dates such as '31/01/2024' have the day first."),
        (["Jan-24", "Feb-24"], "in: 'Jan-24' is read as January 2024."),
        (["FY24"], "In 'ds', 'FY24' and the like are kept as labels, not dates."),
        (
            ["2024-01-01T06:00+01:00"],
            "The times in 'ds' are local times, and are written back as they were.",
        ),
    ],
)
def test_the_terminal_says_how_times_were_read_and_names_no_idle_flag(cli, times, note):
    file = "k,ds,f\n" + "".join(f"A,{time},4\n,{time},5\n" for time in times)
    err = cli("run", "in", *OLS, file=file)[2]
    assert re.findall("Note: (.*)", err) == ([note] if note else [])


def test_labels_are_noted_once_for_both_files(cli, tmp_path):
    (tmp_path / "past").write_text("k,ds,y,f\nA,FY23,4,4\n,FY23,4,5\n")
    err = cli("run", "in", *OLS, "--history", "past", file="k,ds,f\nA,FY24,4\n,FY24,5\n")[2]
    assert err.count("kept as labels") == 1


def test_the_flag_in_the_note_on_totals_changes_them(cli):
    file = "k,ds,f\nA,1,4\nTotal,1,6\n"
    _, out, err = cli("run", "in", *OLS, file=file)
    assert "Note: In 'k', the rows 'Total' are totals. --no-markers changes this.\n" in err
    assert read(out)["f"].tolist() == [5, 5]
    assert read(cli("run", "in", *OLS, "--no-markers")[1])["f"].tolist() == [4, 6]


@pytest.fixture
def pivot():
    """Two years of large sales, under a title, with subtotals and labels that do not repeat."""
    months = pd.date_range("2023-01-01", periods=24, freq="MS").strftime("%b %Y")
    sizes = {"N,Web": 1e6, ",Shop": 3e6, "N Total,": 4e6, "S,Web": 2e6, "S Total,": 2e6}
    sizes["Grand Total,"] = 6e6
    lines = [f"{labels}{f',{size:.0f}' * 24},{24 * size:.0f}" for labels, size in sizes.items()]
    return "\n".join(["Sales", f"region,channel,{','.join(months)},Total", *lines])


@pytest.mark.parametrize("command", [["forecast", "--horizon", "3"], ["run"]])
def test_an_ordinary_pivot_gets_three_plain_notes_and_verbose_the_rest(cli, pivot, command):
    arguments = [*command, "in", "--structure", "region * channel"]
    err = cli(*arguments, file=pivot)[2]
    assert len(notes(err)) == 3
    assert "--verbose" in err
    assert not re.search(r"\b(shr|wlsv|struc|Smoother|MS)\b|\de[-+]\d", err)
    verbose = cli(*arguments, "--verbose")[2]
    assert set(notes(err)) < set(notes(verbose))
    assert "skipped 1 line above the header" in verbose
    assert re.search(r"\b(shr|wlsv|struc)\b", verbose)


def test_no_note_that_matters_gives_way():
    weighty = [AssumptionWarning(f"Doubt {number}.", kind="closed") for number in range(4)]
    routine = RecordedAssumption("A title.", kind="file_reading")
    lines = Notes([routine, *weighty], flags_of_command("run")).for_terminal()
    assert notes("\n".join(lines)) == list(map(str, weighty))


@pytest.mark.parametrize(("is_terminal", "patience"), [(True, 0), (True, 1e9), (False, 0)])
def test_only_a_terminal_that_has_waited_shows_progress(cli, monkeypatch, is_terminal, patience):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(_progress, "PATIENT_SECONDS", patience)
    err = cli("run", "in", *K, file="k,ds,f\nA,1,4\n,1,5\n")[2]
    assert ("Reconciling [00:00]" in err) == (is_terminal and patience == 0)
