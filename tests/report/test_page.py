import base64
import html
import re
import shlex
from pathlib import Path

import pytest
from support.browser import Browser, find_chromium

import epiloom
from epiloom.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

SPEC = """
model "<b>x</b> & <script>document.title = 'run'</script>"
time 0 to 2 years
report every 1 week
currency USD
strata kind = "=1+1", "<b>x</b>"
state Well, Ill by kind
param hazard by kind = [1, 2] / year range 0.5 * hazard to 2 * hazard ~ gamma(sd = 10% * hazard)  # <i>k</i>
param cut = 0
param price = 9000 USD range 1000 USD to 90_000 USD standin "a <u>guess</u>"
init Well = 100 people
flow falling: Well -> Ill rate hazard * (1 - cut)
output share = Ill / (Well + Ill)
cost programme: price * cut
daly illness: 0.5 in Ill
scenario none
scenario halved: cut = 50%
"""
STATELESS = """
currency USD
param price = 0 USD
param gain = 0
cost drug: price
qaly health: gain * 1 year * 1 person
scenario none
"""


def words(page):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL)).split())


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    epiloom.loads(SPEC).report(path, wtp=[200, 50], draws=60, threads=1)
    return path


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if (program := find_chromium()) is None:
        pytest.skip("Chromium is not on PATH")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


def test_the_browser_would_notice_a_request(browser, tmp_path):
    path = tmp_path / "needy.html"
    path.write_text('<img src="absent.png">')
    browser.open(path)
    assert browser.requests() == [path.as_uri(), (tmp_path / "absent.png").as_uri()]


@pytest.mark.parametrize("width", [1280, 340])
def test_the_page_asks_for_nothing_and_fits(browser, page, width):
    browser.open(page, width)
    assert browser.requests() == [page.as_uri()]
    # The page's own policy would stop a request before it was made, and the log would say so.
    assert browser.seen("Log.entryAdded") == []
    assert browser.value("[...document.images].filter(image => image.naturalWidth > 0).length") == 10
    assert browser.value("document.images.length") == 10
    browser.value("document.querySelectorAll('details').forEach(each => each.open = true) || 0")
    assert browser.value("document.documentElement.scrollWidth") <= width


def test_labels_stay_text_and_the_decision_comes_first(browser, page):
    browser.open(page)
    assert browser.value("document.querySelectorAll('b, i, u, script').length") == 0
    assert browser.value("document.title").startswith("<b>x</b> & <script>")
    text = browser.value("document.body.innerText")
    assert all(each in text for each in ("=1+1: 1", "<b>x</b>: 2", "<i>k</i>", "a <u>guess</u>"))
    sections = browser.value("[...document.querySelectorAll('section')].map(each => each.id)")
    assert sections == ["decision", "curves", "costs", "uncertainty", "model", "inputs", "reproduce"]


def test_the_page_prints_within_its_margins(browser, page):
    browser.open(page, 670)  # A4, less the margins
    browser.call("Emulation.setEmulatedMedia", media="print")
    try:
        edges = "[...document.querySelectorAll('table, img, pre')].map(e => e.getBoundingClientRect().right)"
        assert max(browser.value(edges)) <= 670
        assert base64.b64decode(browser.call("Page.printToPDF")["data"]).startswith(b"%PDF")
    finally:
        browser.call("Emulation.setEmulatedMedia", media="")


def test_the_figures_on_the_page(page):
    text = words(page.read_text("utf-8"))
    # Years ill are 100 * (2 - (1 - exp(-2 h)) / h). Halving h = 1 and 2 saves 77.34 of them, or 38.67 DALYs.
    assert "“halved” is the best choice at a willingness to pay of 200 USD per DALY averted" in text
    assert "38.7 DALYs averted 4,500 USD more spent 116.4 USD per DALY averted" in text
    assert "becomes “none” if price is above 15,468 USD" in text
    assert "Unit per year Range 0.5 * hazard to 2 * hazard Distribution gamma(sd = 10% * hazard)" in text


@pytest.mark.parametrize(
    ("more", "wtp", "expected"),
    [
        ("", None, "There is one scenario, “none”"),
        ("scenario a: price = -5 USD, gain = 1", None, "“a” is the best choice at any willingness to pay"),
        ("scenario a: price = 5 USD, gain = -1", 9, "“none” is the best choice at a willingness to pay of 9"),
        ("scenario a: price = -50 USD, gain = -2", 9, "2 QALYs lost 50 USD saved 25 USD saved per QALY lost"),
        ("scenario a", None, "“none” and “a” are equally the best choice"),
        (
            "scenario a: price = 10 USD, gain = 1\nscenario b: price = 40 USD, gain = 2",
            20,
            "“none” below 10 USD per QALY gained; “a” from 10; “b” from 30",
        ),
    ],
)
def test_each_kind_of_decision(more, wtp, expected):
    assert expected in words(epiloom.loads(STATELESS + more).report(wtp=wtp))


def test_the_command_on_the_page_makes_the_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a b.epi").write_text(STATELESS + "param x = 1 ~ normal(sd = 1)\nscenario a: gain = x\noutput y = x")
    first = epiloom.load("a b.epi").report(seed=3, draws=5, params={"price": "2 * 3 USD"}, scenarios="none")
    command = shlex.split(html.unescape(re.search(r"<pre>epiloom (.*?)</pre>", first)[1]))
    with pytest.raises(SystemExit, match="0"):
        main(command)
    assert Path("a b.html").read_text("utf-8") == first


def test_a_spec_without_costs_gets_results_and_bands():
    text = words(epiloom.loads(re.sub(r"\n(cost|daly) .*", "", SPEC)).report(draws=20, threads=1))
    assert "gives results and no decision" in text and "mean of 20 draws" in text
    assert "share[=1+1] 0.8647 0.6321 −0.2325" in text  # 1 - exp(-2), and 1 - exp(-1)


@pytest.mark.parametrize("name", ["edoka", "sindh_costs", "sir", "markov_cohort"])
def test_bundled_specs_of_each_shape(name):
    """With no states, no costs, one scenario, and QALYs. benchmarks/reports.py takes every bundled spec."""
    model = epiloom.load(name)
    page = model.report(draws=10, threads=1)
    assert all(f"<strong>{param}</strong>" in page for param in model.spec.params)
    assert not re.search(r"\b(nan|inf|None)\b", words(page.split('id="model"')[0]))


def on_a_line(*covers):
    return STATELESS + "".join(
        f"scenario s{at}: price = {cover} * 700 USD, gain = {cover} * 3\n"
        for at, cover in enumerate(covers, 1)
    )


@pytest.mark.parametrize("covers", [(0.5, 1), (0.3, 0.7), (0.1, 1.3)])
def test_with_equal_icers_the_larger_programme_is_the_best(covers):
    text = words(epiloom.loads(on_a_line(*covers)).report(wtp=1000))
    assert "“s2” is the best choice at a willingness to pay of 1,000" in text
    assert "“none” below 233.3 USD per QALY gained; “s2” from 233.3." in text


def test_the_best_of_two_does_not_pass_for_the_best_of_many():
    model = epiloom.loads(on_a_line(*range(1, 7)))
    text = words(model.report(wtp=1000))
    assert "Between “none” and “s1” alone, “s1” is the best choice" in text
    assert "Among all 6 that are compared with “none”, the best is “s6”." in text
    assert "Between" not in words(model.report(wtp=100))


def test_a_range_of_no_width_costs_no_report():
    model = epiloom.loads(on_a_line(1) + "param fee = 0 USD range 0.5 * fee to 2 * fee\ncost fees: fee")
    assert "there is no one-way analysis" in words(model.report())
