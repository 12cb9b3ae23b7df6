"""Draw docs/demo.png from the scenario of `feederguard demo`.

Needs the test extra, and Chromium on the PATH or named in FEEDERGUARD_CHROMIUM.
"""

import os
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from feederguard.cli.demo import run_demo

WIDTH_PX, HEIGHT_PX = 1000, 400


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        figure = run_demo(Path(folder)).plot_grid()
    figure.update_layout(width=WIDTH_PX, height=HEIGHT_PX, margin={"t": 44, "b": 56})
    chromium = os.environ.get("FEEDERGUARD_CHROMIUM") or shutil.which("chromium")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        )
        page = browser.new_page(device_scale_factor=2, offline=True)
        page.set_content(figure.to_html(config={"staticPlot": True}))
        page.wait_for_selector(".legend")
        page.locator(".plotly-graph-div").screenshot(path=Path(__file__).with_name("demo.png"))


if __name__ == "__main__":
    main()
