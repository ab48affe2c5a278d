"""`cachefs agent web` in a real browser."""

from contextlib import closing

import pytest

from support.browser import needs_chromium
from support.devtools import Browser
from support.films import make_film, needs_ffmpeg
from support.fleet import Fleet
from support.web import Web

RED_THEN_BLUE = "color=red:64x64:2:d=300[a]; color=blue:64x64:2:d=300[b]; [a][b]concat"
SCRIPT = "<script>document.documentElement.setAttribute('ran', 'yes')</script>"
SVG = '<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7">{}</svg>'
PIXEL = """(() => {
    const canvas = new OffscreenCanvas(1, 1).getContext('2d');
    canvas.drawImage(document.querySelector('video'), 0, 0, 1, 1);
    const [red, , blue] = canvas.getImageData(0, 0, 1, 1).data;
    return red > 200 ? 'red' : blue > 200 ? 'blue' : '';
})()"""
LESSON = """<script type=module>
import {answer} from './module.mjs';
localStorage.kept = answer + await (await fetch('../data.txt')).text();
window.worker = await navigator.serviceWorker.register('worker.js').then(() => 'yes', () => 'no');
</script>"""
CUE = "document.querySelector('video').textTracks[0].activeCues[0].getCueAsHTML().textContent"
ROWS = "document.querySelectorAll('a.row')"

pytestmark = [needs_chromium, needs_ffmpeg]


def or_if_refused(script, value):
    return f"(() => {{ try {{ return {script} }} catch {{ return {value} }} }})()"


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    """A fleet and the one browser, at a phone's width. Each test starts the daemon."""
    with closing(Fleet(tmp_path_factory.mktemp("chromium"))) as fleet:
        make_film(fleet.library / "films/red & blue.mp4", RED_THEN_BLUE, megabits=1)
        (fleet.library / "lesson").mkdir()
        for name, text in {
            "films/red & blue.srt": "1\n00:00:00,000 --> 00:09:00,000\n<i>Red</i> <img src=x>\n",
            "page.html": f"<p>Text</p><img src=picture.svg>{SCRIPT}",
            "picture.svg": SVG.format(SCRIPT),
            "lesson/index.html": LESSON,
            "lesson/module.mjs": "export const answer = 4;",
            "lesson/worker.js": "",
            "data.txt": "2",
        }.items():
            (fleet.library / name).write_text(text)
        others = {"W" * 200: 1, "noise.mkv": 99, "late.txt": 1}
        fleet.write(others | {f"wide/{number}": 0 for number in range(201)})
        fleet.init(1, "100kB")
        # These then open however long a busy machine delays the daemon.
        fleet.configure("placement", 'pin = ["page.html", "picture.svg"]')
        fleet.configure("placement", 'never_cache = ["late.txt", "films"]')
        fleet.place()
        with Browser(fleet.root / "profile") as browser:
            browser.resize(360, 740)
            yield fleet, browser


def test_a_visitor_on_a_phone_finds_a_film_plays_it_and_comes_back(visit):
    fleet, browser = visit
    daemon, top = fleet.serve(), f"http://{Web(fleet).address}/"
    browser.visit(top + "wide/")
    assert browser.evaluate(f"{ROWS}.length") == 200
    browser.evaluate("document.querySelector('.turns a:last-child').click()")
    browser.until(f"{ROWS}.length == 201")
    for page in ("W" * 200 + "?view", ""):
        browser.visit(top + page)
        assert browser.evaluate("document.documentElement.scrollWidth") == 360
    browser.evaluate("document.forms[0].q.value = 'blue mp4'; document.forms[0].requestSubmit()")
    browser.until(f"{ROWS}.length == 1")
    browser.evaluate(f"{ROWS}[0].click()")

    browser.until("document.querySelector('video').play() && player.currentTime > 0.5")
    browser.until(f"{PIXEL} == 'red'")
    assert browser.until(CUE) == "Red <img src=x>"
    browser.evaluate("player.currentTime = 570")
    browser.until("player.currentTime > 570.5")
    browser.until(f"{PIXEL} == 'blue'")
    film = browser.evaluate("location.href")

    for name in ("picture.svg", "page.html"):
        browser.visit(top + name)
        assert browser.evaluate("document.documentElement.hasAttribute('ran')") is False
        assert browser.evaluate("origin") == "null"
    assert browser.evaluate("document.images[0].naturalWidth") == 7
    browser.visit(film)
    browser.until("player.currentTime > 570")
    browser.visit(top + "noise.mkv?view")
    browser.until("trouble.innerText.includes('cannot play') && elsewhere.open")
    daemon.stop()
    size = (fleet.library / "films/red & blue.mp4").stat().st_size
    assert fleet.status()["overall"]["no_cache"] < 0.75 * size  # It skipped the middle.


def test_a_lesson_works_but_cannot_act_as_our_pages_which_recover_by_themselves(visit):
    fleet, browser = visit
    daemon, top = fleet.serve(), f"http://{Web(fleet, '--sites').address}/"
    browser.visit(top + "lesson/")
    assert browser.until("window.worker") == "no"
    assert browser.evaluate("localStorage.kept") == "42"
    for ours in ("../", "../noise.mkv?view"):
        opening = f"window.other = open('{ours}'); 0"
        browser.call("Runtime.evaluate", expression=opening, userGesture=True)
        browser.until(or_if_refused("other.closed || other.location.href != 'about:blank'", "true"))
        assert (
            browser.evaluate(or_if_refused("!other.closed && !!other.document", "false")) is False
        )

    daemon.stop()
    browser.call("Page.bringToFront")
    browser.visit(top + "late.txt")
    assert "needs the link" in browser.evaluate("document.body.innerText")
    daemon = fleet.serve()
    browser.until("document.contentType == 'text/plain'")
    daemon.stop()
