"""Reports in headless Chromium. Set FEEDERGUARD_CHROMIUM if the browser is not on the PATH."""

import os
import shutil
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import pytest
from report.folders import HOSTILE, campaign_rows, fail, store_campaign

from feederguard.report import Results, write_report

pytestmark = pytest.mark.slow
NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome")


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = os.environ.get("FEEDERGUARD_CHROMIUM") or next(
        filter(None, map(shutil.which, NAMES)), ""
    )
    if not path:
        pytest.skip("no Chromium on the PATH; install one, or set FEEDERGUARD_CHROMIUM")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--disable-background-networking"])


@contextmanager
def opened(browser, folder):
    """The drawn report. It must ask for nothing, and log no error until it is closed."""
    address, problems, requests = write_report(folder).as_uri(), [], []
    page = browser.new_page(offline=True)
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    page.wait_for_selector("body[data-drawn]")
    assert page.locator(".chart .plot-container").count() == page.locator(".chart").count() > 0
    yield page
    assert page.evaluate("window.hacked") is None
    assert page.locator("main img, main script, .chart text a").count() == 0
    page.close()
    assert problems == []
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [address]


def pick(page, position, bus):
    page.select_option("#bus", value=str(position))
    page.wait_for_selector(f"#voltage-chart .ytitle:text-is('Voltage at bus {bus} (pu)')")


def test_the_picker_draws_what_python_draws(browser, absurd):
    with opened(browser, absurd) as page:
        for position, bus in ((4, 5), (1, 2)):
            pick(page, position, bus)
            drawn = page.evaluate("document.getElementById('voltage-chart').data")
            for shown, expected in zip(drawn, Results(absurd).plot(bus).data, strict=True):
                for axis in "xy":
                    np.testing.assert_allclose(
                        np.array(shown[axis], float), np.array(expected[axis], float), atol=2e-5
                    )
                if expected.meta["role"] == "off":
                    assert shown["marker"]["symbol"] == list(expected.marker.symbol)


def test_a_run_with_hostile_names(browser, hostile):
    with opened(browser, hostile) as page:
        assert HOSTILE[0] in page.title()
        options = " ".join(page.locator("#bus option").all_text_contents())
        assert all(name in options for name in HOSTILE)
        assert HOSTILE[1] in page.locator("#errors-chart .legendtext").all_text_contents()
        page.select_option("#method", index=1)
        legend = page.locator("#feeder-chart .legendtext")
        legend.filter(has_text=f"suspected by {HOSTILE[1]}").wait_for()
        assert page.text_content("#accuser") == HOSTILE[1]
        # The customers' dots, the second of which is bus 2.
        dot = page.locator("#feeder-chart .scatterlayer .trace:has(.point)").nth(1)
        dot.locator(".point").nth(1).hover(force=True)
        page.locator("#feeder-chart .hovertext").filter(has_text=HOSTILE[1]).wait_for()
        page.mouse.down()
        page.mouse.up()
        page.wait_for_selector("#voltage-chart .ytitle:text-is('Voltage at bus 2 (pu)')")


def test_recorded_telemetry(browser, recorded):
    with opened(browser, recorded) as page:
        pick(page, 0, 1)
        legend = page.locator("#voltage-chart .legendtext").all_text_contents()
        assert "reported" in legend
        assert "true" not in legend


def test_phases_are_picked_and_a_figure_downloads_as_svg(browser, by_phase, tmp_path):
    with opened(browser, by_phase) as page:
        page.select_option("#bus", label="bus house2, phase c")
        page.wait_for_selector("#voltage-chart .ytitle:text('bus house2, phase c')")
        with page.expect_download() as download:
            page.click("button[data-chart=voltage]")
        download.value.save_as(tmp_path / download.value.suggested_filename)
    picture = ElementTree.parse(tmp_path / "voltage.svg").getroot()
    assert picture.tag.endswith("svg")
    assert {"Voltage at bus house2, phase c (pu)", "Voltage (V)"} <= set(picture.itertext())


def test_a_single_step_is_visible(browser, simulate):
    with opened(browser, simulate(time={"duration_s": 60})) as page:
        assert page.locator("#voltage-chart .scatterlayer .point").count() == 3


def test_a_campaign_with_hostile_names(browser, tmp_path):
    errors = dict.fromkeys(["subset-search", HOSTILE[1]], lambda _, seed: 0.01 + seed)
    rows = campaign_rows(errors, 3, values=["<b>x</b>", *HOSTILE], key=HOSTILE[3])
    fail(rows, rows["run_id"] == "run1-0", HOSTILE[0])
    with opened(browser, store_campaign(tmp_path, rows)) as page:
        assert f"{HOSTILE[1]} (n = 14)" in page.locator("#ranking-chart .ytick").all_text_contents()
        assert "<b>x</b> (n = 3)" in page.locator("#sweep-0-chart .xtick").all_text_contents()
        assert page.text_content("#sweep-0-chart .xtitle") == HOSTILE[3]
        assert HOSTILE[0] in page.text_content("#failures")
