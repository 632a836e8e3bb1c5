"""The interactive map on the page and as a figure, in headless Chromium."""

import re
import shutil
from contextlib import contextmanager

import pandapower as pp
import pytest

import pp_congestion as pc
from tests.helpers import applied, solved
from tests.plotting.test_explore import triangle

NAMES = ["</script><b>Ridge</b><!--", '<a href="x.html">Vale</a> &lt; $a$ %{x}', "<img src=x.png><br>Coast"]
_PIXEL = """([x, y]) => {
  const map = document.querySelector(".js-plotly-plot"), {xaxis, yaxis} = map._fullLayout;
  const corner = map.querySelector(".main-svg").getBoundingClientRect();
  return [corner.x + xaxis._offset + xaxis.d2p(x), corner.y + yaxis._offset + yaxis.d2p(y)];
}"""


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("no Chromium or Chrome on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@contextmanager
def opened(browser, path):
    """The page, offline. In the end it must have asked for nothing but itself, and have logged no error."""
    page, requests, errors = browser.new_page(viewport={"width": 1200, "height": 1000}, offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", errors.append)
    page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
    page.goto(path.as_uri())
    page.wait_for_selector(".nsewdrag")
    page.locator(".js-plotly-plot").scroll_into_view_if_needed()
    yield page
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert errors == []  # what the content security policy stops is logged
    page.close()


def point_at(page, x, y, label, expected):
    """Move the mouse to a point of the map, and wait until the label has the expected text."""
    from playwright.sync_api import expect

    page.wait_for_timeout(100)  # the page has scrolled, and plotly reads the mouse only every 50 ms
    page.mouse.move(*page.evaluate(_PIXEL, [x, y]))
    expect(page.locator(label)).to_be_visible()
    expect(page.locator(label)).to_contain_text(expected)


def choose(page, name):
    page.click(".updatemenu-header")
    page.locator(".updatemenu-dropdown-button", has_text=name).click()
    page.locator(".updatemenu-header", has_text=name).wait_for()
    page.locator(".updatemenu-dropdown-button").first.wait_for(state="detached")


def window(page):
    return page.evaluate("[map.layout.xaxis.range, map.layout.yaxis.range]")


@pytest.fixture
def net():
    net = triangle()
    net.line.loc[:2, "name"] = NAMES
    net.bus.loc[0, "zone"] = NAMES[1]
    pc.run_redispatch(net)
    pc.clear_market(net)
    return net


@pytest.mark.slow
def test_the_page_answers_the_mouse_in_each_view(browser, net, tmp_path):
    pc.write_report(net, tmp_path / "map.html", interactive_map=True)
    with opened(browser, tmp_path / "map.html") as page:
        point_at(page, 0, 2, "#tip", f"loading {solved(net).res_line.loading_percent[0]:.1f} %")
        for (x, y), name in zip(((0, 0.7), (3.1, 0), (1.3, 2.7)), NAMES, strict=True):
            point_at(page, x, y, "#tip", f"({name})")
        assert "Coast B" in page.inner_text("#tip")
        choose(page, "Loading after redispatch")
        point_at(page, 1.1, 0, "#tip", f"loading {applied(net).res_line.loading_percent[1]:.1f} %")
        choose(page, "Prices")
        point_at(page, 0, 0, "#tip", "bus 1 (South) 110 kVprice 50.00 per MWh")
        choose(page, "Zones")
        assert f"zone {NAMES[1]}: 1 bus" in page.text_content(".legend")
        page.mouse.move(*page.evaluate(_PIXEL, [3.5, 3.5]))
        assert not page.is_visible("#tip")


@pytest.mark.slow
def test_the_page_finds_a_line_and_keeps_the_zoom(browser, net, tmp_path):
    pp.create_bus(net, 110, geodata=(40, 40), zone="far")
    pc.run_redispatch(net)
    pc.clear_market(net)
    net.bus.loc[3, "name"] = "Far away"
    pc.write_report(net, tmp_path / "map.html", interactive_map=True)
    with opened(browser, tmp_path / "map.html") as page:
        page.fill("#find", "no such name")
        assert "No bus, or branch in service" in page.inner_text("#hits")
        page.fill("#find", "VALE")
        assert page.locator("#hits button").all_inner_texts() == [f"line 1 ({NAMES[1]})"]
        page.press("#find", "Enter")
        assert page.text_content(".annotation") == f"line 1 ({NAMES[1]})"
        found = window(page)
        assert [sum(ends) / 2 for ends in found] == pytest.approx([2, 0])
        point_at(page, 2, 0, "#tip", "line 1")
        page.mouse.wheel(0, -500)
        page.wait_for_function("top => map.layout.yaxis.range[1] < top", arg=found[1][1])
        page.wait_for_timeout(300)  # plotly ends a turn of the wheel after a pause
        zoomed = window(page)
        choose(page, "Prices")
        assert window(page) == [pytest.approx(ends) for ends in zoomed]


@pytest.mark.slow
def test_the_figure_answers_the_mouse_by_itself(browser, net, tmp_path):
    pc.plotting.explore(net).write_html(tmp_path / "figure.html")
    with opened(browser, tmp_path / "figure.html") as page:
        for (x, y), name in zip(((0, 2), (3.2, 0), (2, 2)), NAMES, strict=True):
            point_at(page, x, y, ".hovertext", f"({name})")
        choose(page, "Prices")
        point_at(page, 0, 4, ".hovertext", "price 10.00 per MWh")
        assert page.locator(".modebar-btn").count() and not page.locator(".modebar-btn[data-title^=Share]").count()


@pytest.mark.slow
def test_only_a_page_with_the_map_has_scripts_and_its_policy_allows_no_others(net, tmp_path):
    pc.write_report(net, tmp_path / "map.html")
    assert not re.search("<script|script-src", (tmp_path / "map.html").read_text("utf-8"))
    pc.write_report(net, tmp_path / "map.html", interactive_map=True)
    text = (tmp_path / "map.html").read_text("utf-8")
    policy = re.search('Content-Security-Policy" content="([^"]*)"', text)[1]
    hashes = r"script-src( 'sha256-[\w+/=]{44}'){2}"
    assert re.fullmatch(f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; {hashes}", policy)
    assert NAMES[0] not in text


@pytest.mark.slow
def test_a_page_says_why_it_has_no_map(net, tmp_path):
    net.bus.loc[0, "geo"] = "somewhere"
    with pytest.warns(pc.CongestionWarning) as caught:
        pc.write_report(net, tmp_path / "map.html", interactive_map=True)
    assert any("no interactive map" in str(warning.message) for warning in caught)
    text = (tmp_path / "map.html").read_text("utf-8")
    assert "No map: " in text and "<script" not in text


def test_only_a_page_can_have_the_map(tmp_path):
    with pytest.raises(pc.InputError, match=r"only a report that ends in \.html"):
        pc.write_report(triangle(), tmp_path / "report.xlsx", interactive_map=True)
    assert not list(tmp_path.iterdir())
