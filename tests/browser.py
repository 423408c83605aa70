"""Headless Chromium for tests. Import `chromium` and `tab` into a test module or a conftest."""

import shutil
from urllib.parse import urlsplit

import pytest

# Each would do something in HTML, in a script element, or in Plotly's markup and templates.
HOSTILE_NAMES = (
    "<img src=x onerror=alert(1)>",
    "</script><!--",
    "<b>b</b>&amp;",
    "%{x} $a$ \"'",
    '<a href="/x">y</a>',
)

_SERIES = """name => document.querySelector(`figure[data-name="${name}"] .plot`)._fullData
    .map(trace => [trace.name, Array.from(trace.y, y => Number.isFinite(y) ? y : null)])"""


class Tab:
    """A page that notes its errors, and blocks and notes any request to another origin."""

    def __init__(self, page):
        self.page = page
        self.errors = []
        self.outside = []
        self._origin = None
        page.on("console", lambda m: m.type == "error" and self.errors.append(m.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("dialog", lambda dialog: (self.errors.append("a dialog"), dialog.dismiss()))
        page.route(self._is_outside, self._block)

    def _is_outside(self, url):
        if url.startswith("file:"):
            return url != self._url
        return urlsplit(url)[:2] != self._origin

    def _block(self, route):
        self.outside.append(route.request.url)
        route.abort()

    def open(self, url):
        self._url, self._origin = url, urlsplit(url)[:2]
        self.page.goto(url)

    def chart(self, name):
        """The chart's card, once it is drawn."""
        card = self.page.locator(f'figure[data-name="{name}"]')
        card.locator(".gtitle").wait_for()
        return card

    def series(self, name):
        """The y values that Plotly has drawn, by trace name."""
        self.chart(name).locator(".trace").first.wait_for(state="attached")
        return dict(self.page.evaluate(_SERIES, name))

    def texts(self, name, selector="text"):
        return self.chart(name).locator(f"svg {selector}").all_text_contents()

    def save_svg(self, name):
        with self.page.expect_download() as download:
            self.chart(name).get_by_role("button", name="Save SVG").click()
        return download.value


@pytest.fixture(scope="module")
def chromium():
    # By module: Playwright keeps an event loop running, which would break asyncio.run elsewhere.
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser
        browser.close()


@pytest.fixture
def tab(chromium):
    """Fails the test if the page logged an error or asked for anything outside."""
    context = chromium.new_context(viewport={"width": 1400, "height": 900})
    context.set_default_timeout(60_000)
    tab = Tab(context.new_page())
    yield tab
    context.close()
    assert tab.errors == []
    assert tab.outside == []
