import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest

PATIENCE_MS = 120_000
HOSTILE = '<img src=x onerror="window.ran=1"></script>$$x^2$$ {label} =1+1'
QUIET = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="session")
def hostile():
    """Text that means something to HTML, TeX, HoloViews and spreadsheets."""
    return HOSTILE


@pytest.fixture(scope="session")
def store(tiny_study, client, tmp_path_factory):
    import sweeps

    path = tmp_path_factory.mktemp("explored") / "store.zarr"
    changes = {"name": HOSTILE, "description": HOSTILE, "methods": ["bayes_mean", "dmd", "tdmd"]}
    sweeps.run(tiny_study(changes), path, client=client, quiet=True)
    return path


class Visitor:
    """A browser tab that may talk only to the hosts that it was sent to."""

    def __init__(self, page):
        from playwright.sync_api import expect

        expect.set_options(timeout=PATIENCE_MS)
        self.page, self.expect, self.problems, self._hosts = page, expect, [], {""}
        page.set_default_timeout(PATIENCE_MS)
        page.add_init_script(path=Path(__file__).with_name("probe.js"))
        page.on("pageerror", lambda error: self.problems.append(str(error)))
        page.on("console", lambda m: self.problems.append(m.text) if m.type == "error" else None)
        page.route("**/*", self._guard)

    def _guard(self, route):
        if urlsplit(route.request.url).netloc in self._hosts:
            route.continue_()
        else:
            self.problems.append(f"asked for {route.request.url}")
            route.abort()

    def open(self, url):
        self._hosts.add(urlsplit(url).netloc)
        self.page.goto(url)

    def reads(self, selector, text):
        self.expect(self.page.locator(selector).first).to_contain_text(text)

    def sees(self, chart):
        self.page.wait_for_function("name => probe.isDrawn(name)", arg=chart, polling=100)

    def probe(self, function, *arguments):
        return self.page.evaluate(f"all => probe.{function}(...all)", list(arguments))

    def hover(self, chart, pick):
        self.sees(chart)
        place = self.probe("place", chart, pick)
        self.page.mouse.move(*place)
        return place

    def click(self, chart, pick):
        self.page.mouse.click(*self.hover(chart, pick))

    def press(self, card, label):
        self.page.locator(card).get_by_role("button", name=label, exact=True).click()

    def choose(self, option):
        menu = self.page.get_by_role("combobox").filter(
            has=self.page.get_by_text(option, exact=True)
        )
        menu.first.select_option(label=option)

    def download(self, card):
        with self.page.expect_download() as started:
            self.page.locator(card).get_by_text("CSV", exact=True).click()
        return started.value.path()


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def visitor(browser):
    """Fails the test if the page logged an error or asked another host for anything."""
    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        visitor = Visitor(context.new_page())
        yield visitor
        problems = list(visitor.problems)
    assert problems == []
