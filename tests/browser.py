"""A real Chromium that a test drives as a user would, through the DevTools protocol on a pipe.

A test file names it in `pytest_plugins`, and may import it first: PYTEST_DONT_REWRITE.
"""

import base64
import json
import os
import select
import subprocess
import time
from contextlib import contextmanager

import pytest

from tests.required import program

DESKTOP, PHONE = (1280, 860), (390, 760)
_PATIENCE = 60
_FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--remote-debugging-pipe",
]  # fmt: skip


class Browser:
    """One tab. Points are in CSS pixels from the top left of the window."""

    def __init__(self, process):
        self._process, self._unread, self._sent, self._session = process, b"", 0, {}
        self.errors = []
        """The exceptions that the page's scripts have not caught."""
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        self.call("Runtime.enable")

    def call(self, method, **params):
        self._sent += 1
        message = {"id": self._sent, "method": method, "params": params} | self._session
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self._receive()).get("id") != self._sent:
            if answer.get("method") == "Runtime.exceptionThrown":
                self.errors.append(answer["params"]["exceptionDetails"])
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], _PATIENCE)[0], "Chromium hangs"
            more = self._process.stdout.read(1 << 20)
            assert more, "Chromium has stopped"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def resize(self, size):
        """At the size `PHONE`, the screen takes touches."""
        shape = {"width": size[0], "height": size[1], "deviceScaleFactor": 1}
        self.call("Emulation.setDeviceMetricsOverride", **shape, mobile=size == PHONE)
        self.call("Emulation.setTouchEmulationEnabled", enabled=size == PHONE)

    def open(self, address, size=DESKTOP):
        self.resize(size)
        self.call("Page.navigate", url=address)
        self.until("location.href !== 'about:blank' && document.readyState === 'complete'")

    def run(self, expression):
        """The value of some JavaScript, after any promise is kept."""
        options = {"returnByValue": True, "awaitPromise": True}
        answer = self.call("Runtime.evaluate", expression=expression, **options)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def until(self, expression, seconds=20):
        deadline = time.monotonic() + seconds
        while not (value := self.run(expression)):
            assert time.monotonic() < deadline and not self.errors, (expression, self.errors)
            time.sleep(0.03)
        return value

    def texts(self, selector):
        return self.run(f"[...document.querySelectorAll({selector!r})].map(e => e.textContent)")

    def shows(self, selector, text):
        """Waits until some element that matches holds the text."""
        found = f"[...document.querySelectorAll({selector!r})]"
        self.until(f"{found}.some(e => e.textContent.includes({json.dumps(text)}))")

    def point(self, selector, across=0.5, down=0.5):
        """A point at these shares of an element's box, which is scrolled into view if need be."""
        box = self.run(
            f"{{const e = document.querySelector({selector!r});"
            "e.scrollIntoView({block: 'nearest'}); e.getBoundingClientRect().toJSON()}"
        )
        return {"x": box["x"] + across * box["width"], "y": box["y"] + down * box["height"]}

    def _mouse(self, kind, point, count=1):
        held = {"button": "left", "buttons": int(kind != "Released"), "clickCount": count}
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", **point, **held)

    def click(self, point, times=1):
        for count in range(1, times + 1):
            self._mouse("Pressed", point, count)
            self._mouse("Released", point, count)

    def drag(self, start, end):
        self._mouse("Pressed", start)
        self._mouse("Moved", end)
        self.run("new Promise(requestAnimationFrame)")
        self._mouse("Released", end)

    def touch(self, point, up=0):
        """Taps, or swipes `up` so many pixels."""
        self.call("Input.dispatchTouchEvent", type="touchStart", touchPoints=[point])
        for moved in range(20, up + 1, 20):
            there = point | {"y": point["y"] - moved}
            self.call("Input.dispatchTouchEvent", type="touchMove", touchPoints=[there])
        self.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def enter(self, text):
        """Types the text, and presses Enter at once."""
        self.call("Input.insertText", text=text)
        self.call("Input.dispatchKeyEvent", type="keyDown", key="Enter", windowsVirtualKeyCode=13)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextmanager
def chromium(profile):
    """Starts Chromium with its profile in a folder, and yields a `Browser`."""
    command = [program("chromium", "google-chrome", package="chromium"), *_FLAGS]
    command += [f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    # Chromium reads the protocol from descriptor 3, and writes it to 4.
    shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*shell, *command], **pipes) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as started:
        yield started


@pytest.fixture
def browser(tab):
    """A blank page. The test fails if a script of its pages throws."""
    yield tab
    errors, tab.errors = tab.errors, []
    tab.call("Page.navigate", url="about:blank")
    tab.until("location.href === 'about:blank'")
    assert not errors, errors
