"""Headless Chromium, driven by its DevTools protocol over a pair of pipes. It can reach only loopback."""

import base64
import json
import os
import signal
import subprocess
import time
from contextlib import suppress

from tests.harness.client import is_readable
from tests.harness.needs import needs

PATIENCE = 60
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync "
    "--disable-component-update --no-proxy-server --hide-scrollbars --remote-debugging-pipe"
)
_ONLY_LOOPBACK = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
_KEY_CODES = {"Tab": 9, "Enter": 13}


class BrowserError(Exception):
    pass


class Browser:
    """A context manager with one tab. `complaints` has what the page's script threw, and what its policy blocked."""

    def __init__(self, profile):
        needs("chromium")
        self._profile = profile
        self._unread = b""
        self._last_id = 0
        self._session = None
        self.complaints = []

    def __enter__(self):
        command = ["chromium", *_FLAGS.split(), _ONLY_LOOPBACK, f"--user-data-dir={self._profile}"]
        if os.geteuid() == 0:
            command.append("--no-sandbox")
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self.call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
        for domain in "Page", "Runtime", "Log":
            self.call(f"{domain}.enable")
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._process.stdin.close()
        self._process.stdout.close()

    def call(self, method, **params):
        self._last_id += 1
        request = {"id": self._last_id, "method": method, "params": params}
        if self._session:
            request["sessionId"] = self._session
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (message := self._receive()).get("id") != self._last_id:
            is_blocked = message.get("params", {}).get("entry", {}).get("source") == "security"
            if is_blocked or message.get("method") == "Runtime.exceptionThrown":
                self.complaints.append(message["params"])
        if "error" in message:
            raise BrowserError(f"{method}: {message['error']}")
        return message["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert is_readable(self._process.stdout, PATIENCE), "Chromium does not answer"
            chunk = os.read(self._process.stdout.fileno(), 1 << 20)
            assert chunk, "Chromium has ended"
            self._unread += chunk
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def run(self, script):
        result = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        if "exceptionDetails" in result:
            raise BrowserError(result["result"].get("description"))
        return result["result"].get("value")

    def until(self, script):
        """Its first true value. An error counts as false, since a page may be loading."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            with suppress(BrowserError):
                if value := self.run(script):
                    return value
            time.sleep(0.02)
        raise AssertionError(f"never true: {script}\n{self.run('document.title')}\n{self.text()}")

    def text(self, selector="body"):
        """What a reader sees of it."""
        return self.run(_text_of(selector))

    def shows(self, words, selector="body"):
        """Wait for the words, and return all of the element's text."""
        return self.until(f"(text => text.includes({json.dumps(words)}) && text)({_text_of(selector)})")

    def open(self, url, width=1280, height=800):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)
        self.run("window.isOld = true")
        self.call("Page.navigate", url=url)
        self.until("!window.isOld && document.readyState === 'complete'")

    def press(self, key):
        details = {"key": key, "windowsVirtualKeyCode": _KEY_CODES[key]}
        self.call("Input.dispatchKeyEvent", type="keyDown", text="\r" if key == "Enter" else "", **details)
        self.call("Input.dispatchKeyEvent", type="keyUp", **details)

    def tab_to(self, words, most):
        """Press Tab until the focus is on a control with those words."""
        for _ in range(most):
            self.press("Tab")
            if self.run("document.activeElement.textContent") == words:
                return
        raise AssertionError(f"{words!r} is over {most} Tabs away")

    def picture(self, height=None):
        """A PNG of the page from its top."""
        width, whole = self.run("[innerWidth, document.documentElement.scrollHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": height or whole, "scale": 1}
        return base64.b64decode(self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)["data"])


def _text_of(selector):
    return f"(one => one.checkVisibility() ? one.innerText : '')(document.querySelector({json.dumps(selector)}))"
