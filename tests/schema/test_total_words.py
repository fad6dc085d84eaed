"""The words by which tables mark a total."""

import pytest

from reconcile._reading import is_grand_total, is_marker, is_total, subtotal_of


@pytest.mark.parametrize("label", ["Total", " SUB-TOTAL: ", "(All)", "Gesamtergebnis", "合計"])
def test_a_word_for_a_total_is_a_marker_too(label):
    assert is_total(label)
    assert is_marker(label)
    assert not is_grand_total(label)
    assert subtotal_of(label) is None


@pytest.mark.parametrize("label", ["Grand Total", "Total général", "Общий итог"])
def test_grand_totals(label):
    assert is_grand_total(label)


@pytest.mark.parametrize("label", ["*", "<aggregated>", "__total", "NULL", "\\N"])
def test_what_programs_write_is_only_a_marker(label):
    assert is_marker(label)
    assert not is_total(label)


@pytest.mark.parametrize("label", ["NSW Total", "Total for NSW", "NSW (total)", "Summe: NSW"])
def test_subtotals(label):
    assert subtotal_of(label) == "NSW"
    assert not is_marker(label)


@pytest.mark.parametrize("label", ["", "Grand", "All Saints", "Totally", "General Motors"])
def test_names(label):
    assert not is_marker(label)
    assert subtotal_of(label) is None
