"""Fixtures that drive a report in headless Chromium."""

import os
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    with sync_playwright() as playwright:
        # No name resolves, so the browser's own background services reach nothing either.
        yield playwright.chromium.launch(
            executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )


@pytest.fixture
def open_report(browser):
    """Open a run's report; the test fails on any console error or request for another file."""
    faults = []

    def open_page(folder):
        page, url = (
            browser.new_page(viewport={"width": 1300, "height": 900}),
            (folder / "report.html").as_uri(),
        )
        page.set_default_timeout(120_000)
        page.on(
            "console",
            lambda message: message.type in ("error", "warning") and faults.append(message.text),
        )
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on(
            "request",
            lambda r: r.url != url and not r.url.startswith("data:") and faults.append(r.url),
        )
        page.goto(url)
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_page
    assert not faults
