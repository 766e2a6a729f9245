"""Real Chromium, for the dashboard's tests."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.lab.driver import PATIENCE

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 1000 * PATIENCE


def chromium():
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def opened(address, width=1600, height=900):
    """The page must raise no error, and ask nothing of another server."""
    assert chromium(), "chromium is not on PATH"
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium(), args=QUIET)
        page, faults, home = (
            browser.new_page(viewport={"width": width, "height": height}),
            [],
            address.split("#")[0],
        )
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda request: request.url.startswith(home) or faults.append(request.url))
        page.goto(address)
        try:
            yield page
        finally:
            browser.close()
            assert faults == []


def part(page, label):
    """A link, switch or host on the map, by the label that a screen reader gets."""
    return page.locator("#map").get_by_label(label, exact=True)


def click_link(page, label):
    """With the mouse, on the line: a slanting link's box is mostly empty."""
    middle = """async link => {
        for (const _ of [1, 2]) await new Promise(requestAnimationFrame);  // The map may have been resized.
        const line = link.querySelector('.hit');
        const {x, y} = line.getPointAtLength(line.getTotalLength() / 2).matrixTransform(line.getScreenCTM());
        return [x, y];
    }"""
    page.mouse.click(*part(page, label).evaluate(middle))
