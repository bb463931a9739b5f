"""Debian's Chromium, or any on the PATH, driven by Playwright."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PATIENCE_MS = 120_000
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--no-first-run"]
DESKTOP = {"width": 1360, "height": 900}
PHONE = {"width": 390, "height": 800}


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=CHROMIUM, args=FLAGS, timeout=PATIENCE_MS
        )
        try:
            yield browser
        finally:
            browser.close()


def new_page(browser, viewport=DESKTOP, **options):
    """`page.faults` gathers its script errors and breaches of the content security policy."""
    page = browser.new_page(viewport=viewport, **options)
    page.set_default_timeout(PATIENCE_MS)
    page.faults = []
    page.on("pageerror", lambda error: page.faults.append(error.stack or str(error)))
    page.on("console", lambda line: _is_breach(line) and page.faults.append(line.text))
    return page


def _is_breach(line):
    """Another release of Plotly may bring another style sheet for the maps that we do not use."""
    plotly_style = "inline style" in line.text and "plotly" in line.location["url"]
    return "Security Policy" in line.text and not plotly_style
