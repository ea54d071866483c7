"""Headless Chromium, driven through ChromeDriver's HTTP interface."""

import base64
import json
import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from urllib.request import ProxyHandler, Request, build_opener

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1300,800",
]
# Bokeh draws inside shadow roots, which innerText leaves out.
ALL_TEXT = """
const text = node => node.nodeType == Node.TEXT_NODE ? node.data
    : ["STYLE", "SCRIPT"].includes(node.tagName) ? ""
    : [...(node.shadowRoot ?? node).childNodes].map(text).join(" ");
return text(document.body);
"""


def post(address, body, method="POST"):
    request = Request(
        address, json.dumps(body).encode() if method == "POST" else None, method=method
    )
    with build_opener(ProxyHandler({})).open(request, timeout=120) as answer:
        return json.load(answer)["value"]


class Browser:
    def __init__(self, session):
        self.session = session

    def open(self, address):
        post(f"{self.session}/url", {"url": address})

    def evaluate(self, script):
        return post(f"{self.session}/execute/sync", {"script": script, "args": []})

    def text(self):
        return self.evaluate(ALL_TEXT)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(post(f"{self.session}/screenshot", None, "GET")))


@contextmanager
def chromium():
    flags = FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else [])
    options = {"goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags}}
    with subprocess.Popen(
        ["chromedriver", "--port=0"], stdout=subprocess.PIPE, text=True
    ) as driver:
        try:
            lines = (re.search(r"successfully on port (\d+)", line) for line in driver.stdout)
            address = f"http://127.0.0.1:{next(filter(None, lines))[1]}/session"
            started = post(address, {"capabilities": {"alwaysMatch": options}})
            session = f"{address}/{started['sessionId']}"
            try:
                yield Browser(session)
            finally:
                post(session, None, "DELETE")
        finally:
            driver.terminate()
