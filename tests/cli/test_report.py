"""The report, clicked through in headless Chromium."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from planner import STRUCTURE, monthly_sales

from reconcile.cli.report import _page
from reconcile.tables import aggregate

pytestmark = pytest.mark.xdist_group("browser")
HOSTILE = ["<script>window.ran=1</script>", "<img src=x onerror=window.ran=1>", "<!--"]


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        (pytest.fail if os.environ.get("RECONCILE_REQUIRE_BROWSER") else pytest.skip)(
            "There is no Chromium on the PATH."
        )
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def opened(browser, cli, tmp_path):
    """Run the command, and open its report. No error, and no request for anything, may follow."""
    page, troubles = browser.new_page(viewport={"width": 1280, "height": 720}), []
    page.on("pageerror", troubles.append)
    page.on("console", troubles.append)
    page.on("request", lambda one: one.url.startswith(("file:", "data:")) or troubles.append(one))

    def run(*arguments, command="run"):
        assert cli(command, *arguments, "--report", "report.html", "-o", "out.csv")[0] == 0
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield run
    page.close()
    assert troubles == []


@pytest.fixture
def shops(tmp_path):
    rng, names = np.random.default_rng(0), [*HOSTILE, "Café"]
    table = pd.DataFrame(
        {
            "地域": np.repeat(["東京", "मुंबई"], 120),
            "shop": np.repeat(names, 60),
            "ds": np.tile(pd.date_range("2024-01-01", periods=60), 4),
            "y": rng.poisson(30, 240),
        }
    )
    table = aggregate(table, structure="地域/shop")
    for model in ("f", "g"):
        table[model] = table["y"] + rng.normal(0, 3, len(table))
    is_past = table["ds"] < "2024-02-23"
    table[is_past].to_csv(tmp_path / "past.csv", index=False)
    table[~is_past].drop(columns="y").to_csv(tmp_path / "base.csv", index=False)
    return ["base.csv", "--history", "past.csv", "--structure", "地域/shop", "--coverage", "0.8"]


def test_the_first_screen_answers_three_questions(opened, shops):
    page = opened(*shops)
    verdict = page.get_by_text("Tried on the last").first
    assert re.match(r"Yes.* cut the squared error by \d+%", verdict.inner_text())
    assert verdict.bounding_box()["y"] < 690
    assert "21 of 21 totals differed" in page.locator(".summary").first.inner_text()
    headings = [one.inner_text() for one in page.locator("h2:visible").all()]
    assert headings[:2] == ["What did not add up", "What moved most"]
    assert headings[-1].startswith("Methods")


def test_walking_down_shows_each_series_as_in_the_output(opened, shops, tmp_path):
    page = opened(*shops)
    page.select_option("#section", label="g")
    page.locator("[data-section='1']").first.wait_for()
    for label in ("東京", f"東京 / {HOSTILE[0]}"):
        page.locator("#series").get_by_role("link", name=label, exact=True).click()
        page.get_by_role("heading", name=label, exact=True).wait_for()
    result = pd.read_csv(tmp_path / "out.csv").query("shop == @HOSTILE[0]")
    cells = [row.inner_text().split("\t") for row in page.locator(".scroll tbody tr").all()]
    np.testing.assert_allclose([float(row[2]) for row in cells], result["g"], 1e-3)
    np.testing.assert_allclose([float(row[4].split()[0]) for row in cells], result["g-lo-80"], 1e-3)
    for kind in ("past", "base", "result", "band"):
        assert page.locator(f"svg path.{kind}").count() == 2  # One is in the legend.
    assert "東京 disagreed with the sum of its parts" in page.locator("#series").inner_text()
    assert page.evaluate("window.ran") is None
    page.go_back()
    page.get_by_role("heading", name="東京", exact=True).wait_for()


def test_searching_with_the_keyboard(opened, shops):
    page = opened(*shops)
    for _ in range(15):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.id") == "search":
            break
    page.keyboard.type("cafe")
    page.keyboard.press("Enter")
    page.get_by_role("heading", name="मुंबई / Café").wait_for()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.get_by_role("heading", name="मुंबई", exact=True).wait_for()


def test_in_print_every_summary_shows_and_no_control(opened, shops):
    page = opened(*shops)
    page.emulate_media(media="print")
    assert page.locator(".summary:visible").count() == 2
    assert not page.locator("#search").is_visible()


def test_a_report_over_its_budget_says_what_it_left_out(opened, shops, monkeypatch):
    monkeypatch.setattr(_page, "_DATA_BYTES", 5000)
    page = opened(*shops)
    assert len(page.locator("#data").text_content().encode()) < 5000
    assert re.search(r"Left out of f.*periods and history of \d series", page.inner_text("main"))


def test_labels_in_other_scripts_are_text(opened):
    page = opened(
        str(Path(__file__).parent / "files" / "samples" / "cjk_labels.csv"), "--structure", "地域"
    )
    assert {"東京", "मुंबई"} <= set(page.locator("#series a").all_inner_texts())
    assert "Unknown: no past forecasts" in page.inner_text("main")


def test_a_history_that_overlaps_the_forecasts_is_drawn_once(opened, tmp_path):
    months = pd.date_range("2024-01-01", periods=8, freq="MS")
    table = pd.DataFrame(
        {"k": ["A"] * 8 + [None] * 8, "ds": [*months, *months], "y": [*range(8)] * 2}
    )
    table[table["ds"] <= months[5]].to_csv(tmp_path / "past.csv", index=False)
    ahead = table[table["ds"] >= months[4]].rename(columns={"y": "f"})
    ahead.to_csv(tmp_path / "base.csv", index=False)
    page = opened("base.csv", "--history", "past.csv", "--structure", "k")
    past, result = (
        re.split("[ML]", page.locator(f"svg path.{kind}").last.get_attribute("d"))[1:]
        for kind in ("past", "result")
    )
    assert (len(past), len(result)) == (6, 4)
    assert past[-2:] == result[:2]


@pytest.mark.slow
def test_a_forecasts_report_opens_with_the_forecast(browser, firm, tmp_path):
    plan = "region,shop,ds,plan\nNorth,A,2025-01-01,1500\nNorth,<b>New,2025-01-01,5\n"
    err = firm("--report", "report.html", "-o", "out.csv", plan=plan)[2]
    page = browser.new_page(viewport={"width": 1280, "height": 720})
    troubles = []
    page.on("pageerror", troubles.append)
    page.on("console", troubles.append)
    page.goto((tmp_path / "report.html").as_uri())
    picture = page.locator("img").first
    assert picture.evaluate("image => image.naturalWidth") > 0
    assert picture.bounding_box()["y"] < 200
    assert page.locator("h2:visible").all_inner_texts()[:5] == [
        "Against last year",
        "What the plan changed",
        "How accurate it has been",
        "What was assumed",
        "How reconciling and the plan moved things",
    ]
    text = page.inner_text("main")
    assert re.search(r"North / A\tJan 2025\tline 2\t[\d,]+\t1,500", text)
    assert "North / <b>New" in text
    assert re.search("^Tried on the last 11 months.*", err, re.MULTILINE)[0] in text
    assert not re.search("differed from the sum|squared error", text + err)
    page.close()
    assert troubles == []


def test_a_forecast_has_a_section_for_each_measure(opened, tmp_path):
    sales = monthly_sales().rename(columns={"y": "units"})
    sales["revenue"] = sales["units"] * sales["shop"].map({"A": 2, "B": 30, "C": 5, "007": 8})
    sales.to_csv(tmp_path / "sales.csv", index=False)
    more = ["--horizon", "11", "--ratio", "price=revenue/units"]
    page = opened("sales.csv", *STRUCTURE, *more, command="forecast")
    result = pd.read_csv(tmp_path / "out.csv")
    totals = result[result["region"].isna()].groupby("measure")["forecast"].sum()
    totals["price"] = totals["revenue"] / totals["units"]
    for number, measure in enumerate(["revenue", "units", "price"]):
        page.select_option("#section", label=measure)
        page.locator(f".opening[data-section='{number}']").wait_for()
        shown = re.search(r"is ([\d,.]+),", page.locator(".headline:visible").inner_text())[1]
        assert float(shown.replace(",", "")) == pytest.approx(totals[measure], rel=1e-3)
        assert "WAPE" in page.locator(".opening:visible").inner_text()
        assert page.locator("#explorer").is_visible() == (measure != "price")
