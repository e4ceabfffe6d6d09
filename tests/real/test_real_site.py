"""The site builds with no warning, and works in a browser that has no network."""

import shutil
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import pytest
from real_tools import ROOT, execute

pytestmark = pytest.mark.slow
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    assert execute(ROOT, sys.executable, "docs/build_site.py", folder).startswith("The site is in")
    return folder


@pytest.fixture(scope="module")
def browser(site):
    """A function that opens a page of the site. Any request that goes elsewhere fails the tests."""
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=site))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    home, failures = f"http://127.0.0.1:{server.server_port}/", []
    with server, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        page.route(lambda url: not url.startswith(home), lambda route: route.abort())
        page.on("requestfailed", lambda one: one.url.startswith(home) or failures.append(one.url))
        page.on(
            "response",
            lambda one: one.status < 400 or "favicon" in one.url or failures.append(one.url),
        )
        yield lambda name: page.goto(home + name) and page
        server.shutdown()
    assert not failures


def test_every_demo_and_public_name_has_its_page(site):
    assert "gmsfem_dolfinx.solve_ensemble" in (site / "docs/reference.html").read_text()
    for demo in [*ROOT.glob("demos/*.toml"), *ROOT.glob("demos/*.ipynb")]:
        assert "<img" in (site / f"demos/{demo.stem}-page.html").read_text()


def test_no_link_or_picture_is_broken(site, browser):
    anchors, links = {}, set()
    for path in sorted(site.rglob("*.html")):
        if (name := path.relative_to(site).as_posix()) == "index.html":
            continue
        page = browser(name)
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)"), name
        anchors[name] = page.evaluate("[...document.querySelectorAll('[id]')].map(one => one.id)")
        links |= {
            (name, link) for link in page.evaluate("[...document.links].map(one => one.href)")
        }
    inner = [(name, urlsplit(link)) for name, link in links if "127.0.0.1" in link]
    assert len(inner) > 500
    for name, link in inner:
        assert (site / unquote(link.path[1:])).is_file(), (name, link)
        assert not link.fragment or link.fragment in anchors[link.path[1:]], (name, link)


@pytest.mark.parametrize("name", ["method", "reproduction", "tutorials/reservoir"])
def test_equations_are_typeset(browser, name):
    page = browser(f"docs/{name}.html")
    assert (
        page.locator("math[display=block]").count()
        == (ROOT / f"docs/{name}.md").read_text().count("$$") // 2
    )
    assert "\\" not in "".join(page.locator("math").all_text_contents())
    top, bottom = (part.bounding_box() for part in page.locator("mfrac").first.locator("> *").all())
    assert top["y"] + top["height"] <= bottom["y"]


def test_search(browser):
    page = browser("search.html?q=transmissivity")
    page.locator("#search-results li").first.wait_for()
    assert "pumping test" in page.locator("#search-results").inner_text()
