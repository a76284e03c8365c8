"""Headless Chromium, kept from every address but loopback."""

import contextlib
import shutil

from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_FLAGS = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--disable-quic", "--no-first-run", "--no-proxy-server"),
]

expect.set_options(timeout=30_000)


@contextlib.contextmanager
def browser_page(width=1440, height=900):
    """No script on it may fail, and it may ask no other server for anything."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS)
        page, errors, urls = browser.new_page(viewport={"width": width, "height": height}), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: urls.append(request.url))
        yield page
        browser.close()
    assert errors == [] and all(url.startswith(("http://127.0.0.1:", "data:")) for url in urls)


def colours_in(page, selector):
    """How many different ones a canvas has. A blank one has one."""
    count = """canvas => new Set(new Uint32Array(
        canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.buffer
    )).size"""
    return page.locator(selector).first.evaluate(count)
