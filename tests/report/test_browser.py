"""Every method's report in headless Chromium, driven through its DevTools pipe."""

import json
import os
import shutil
import subprocess
from itertools import count

import pytest

from tests.report.stores import FIGURES

pytestmark = pytest.mark.slow

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe --window-size=1000,800"
)
#: For each picture, the share of its pixels that have a colour. Axes and text alone are grey.
_COLOURED = """[...document.images].map(image => {
    if (!image.naturalWidth) return 0;
    const pen = new OffscreenCanvas(image.width, image.height).getContext("2d");
    pen.drawImage(image, 0, 0, image.width, image.height);
    const pixels = pen.getImageData(0, 0, image.width, image.height).data;
    let coloured = 0;
    for (let at = 0; at < pixels.length; at += 4)
        coloured += Math.abs(pixels[at] - pixels[at + 2]) > 30;
    return 4 * coloured / pixels.length;
})"""
_TOO_WIDE = """[...document.querySelectorAll("*")].some(
    element => element.clientWidth && element.scrollWidth > element.clientWidth + 1
)"""


class Browser:
    def __init__(self, process):
        self._process, self._numbers, self._unread = process, count(1), b""
        self._events, self._session = [], {}
        target = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **target)
        self._call("Page.enable")
        self._call("Network.enable")
        # The page must ask for nothing even where its own policy would stop it.
        self._call("Page.setBypassCSP", enabled=True)

    def _receive(self):
        while b"\0" not in self._unread:
            received = self._process.stdout.read1()
            assert received, "Chromium has ended"
            self._unread += received
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def _call(self, method, **parameters):
        number = next(self._numbers)
        request = {"id": number, "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (message := self._receive()).get("id") != number:
            self._events.append(message)
        return message["result"]

    def value(self, expression):
        answer = self._call("Runtime.evaluate", expression=expression, returnByValue=True)
        return answer["result"]["value"]

    def requests_of(self, page):
        """Load ``page``, and return every other address that it asked for."""
        self._events.clear()
        self._call("Page.navigate", url=page.as_uri())
        while self.value("location.href + document.readyState") != f"{page.as_uri()}complete":
            pass
        asked = [e["params"] for e in self._events if e["method"] == "Network.requestWillBeSent"]
        addresses = {one["request"]["url"] for one in asked} - {page.as_uri()}
        return [address for address in addresses if not address.startswith("data:")]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no chromium on PATH")
    flags = [*_FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('chromium')}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    # Chromium reads commands from descriptor 3, and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >&2', "sh", program, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()


def test_reports_render_without_the_network(browser, reported, tmp_path):
    for name, figures in FIGURES.items():
        assert browser.requests_of(reported(name)) == []
        coloured = browser.value(_COLOURED)
        assert len(coloured) == len(figures)
        assert min(coloured) > 0.0005, name
        assert not browser.value(_TOO_WIDE), name

    control = tmp_path / "control.html"
    control.write_text('<img src="missing.png">')
    assert browser.requests_of(control) == [(tmp_path / "missing.png").as_uri()]
    assert browser.value(_COLOURED) == [0]
