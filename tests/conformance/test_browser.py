"""The console in headless Chromium, by keyboard alone."""

import json
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from running_bridge import PASSWORD, basic

SUBJECT = "<img src=x onerror=\"document.title='run'\">"
PIXEL = "R0lGODlhAQABAIAAAB6Q/wAAACwAAAAAAQABAAACAkQBADs="


@pytest.fixture
def page():
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    assert browser, "install Chromium"
    # No name resolves, so the browser's own services can reach nothing.
    arguments = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser, args=arguments)
        expect.set_options(timeout=20_000)
        yield chromium.new_context(http_credentials={"username": "admin", "password": PASSWORD}).new_page()
        chromium.close()


def press(page, name):
    """Tabs to a link or button, and presses Enter."""
    target = page.get_by_role("button", name=name).or_(page.get_by_role("link", name=name, exact=True)).first
    for _ in range(40):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            with page.expect_navigation():
                page.keyboard.press("Enter")
            return
    pytest.fail(f"Tab never reaches {name}")


def test_an_operator_finds_a_message_retries_it_and_pauses_its_carrier(serve, carrier, page):
    bridge = serve(
        """password = "${PASSWORD}"
        [accounts.app]
        password = "${PASSWORD}"
        [carriers.net]
        protocol = "mm7"
        url = "URL"
        reports = "none"
        [[routes]]
        via = ["net"]
        """.replace("URL", carrier.url)
    )
    message = {"to": ["+447700900123"], "subject": SUBJECT, "media": [{"content_type": "image/gif", "data": PIXEL}]}
    sent = json.loads(bridge.get("/v1/messages", {"Authorization": basic("app")}, json.dumps(message).encode()))
    carrier.take()
    complaints, requests = [], []
    page.on("console", lambda entry: complaints.append(entry.text))
    page.on("request", lambda request: requests.append(request.url))

    page.goto(f"http://{bridge.admin}/")
    page.get_by_role("searchbox").fill("07700 900123")
    press(page, "Find")
    press(page, sent["id"])
    expect(page.locator("#subject")).to_have_text(SUBJECT)
    assert page.locator("img").evaluate_all("images => images.map(image => image.naturalWidth)") == [1]
    assert page.title().startswith("Message")

    press(page, "Retry")
    assert carrier.take().text("Subject") == SUBJECT
    expect(page.locator(".timeline")).to_contain_text("an operator had it tried again")

    press(page, "Overview")
    press(page, "Pause net")
    expect(page.locator("#carrier-net .pill")).to_have_text("paused")

    page.set_viewport_size({"width": 360, "height": 700})
    for path in ("/", "/messages", f"/messages/{sent['id']}", "/capture", "/translate"):
        page.goto(f"http://{bridge.admin}{path}")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path
    assert complaints == []
    assert all(url.startswith(f"http://{bridge.admin}/") for url in requests)
