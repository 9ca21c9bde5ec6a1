"""Headless Chromium, driven over the DevTools protocol on a pipe."""

import base64
import json
import os
import subprocess

from tests.support.tools import need, wait_until

_FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--hide-scrollbars",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_KEY_CODES = {"Tab": 9, "Enter": 13, "Escape": 27, "ArrowLeft": 37, "ArrowDown": 40}


class Browser:
    def __init__(self, folder):
        command = [need("chromium"), *_FLAGS, f"--user-data-dir={folder}"]
        if os.geteuid() == 0:
            command.append("--no-sandbox")  # Chromium does not start as root with one.
        # The protocol is on descriptors 3 and 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        self._process = subprocess.Popen(
            [*shell, *command], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self._unread, self._calls, self._session, self._target = b"", 0, None, None
        self.events = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.terminate()
        self._process.communicate(timeout=60)

    def open(self, url, width=1280, height=900, zone="UTC"):
        """Load the page in a new tab, in place of the last one."""
        self._session = None
        old, self._target = self._target, self.call("Target.createTarget", url="")["targetId"]
        if old:
            self.call("Target.closeTarget", targetId=old)
        attached = self.call("Target.attachToTarget", targetId=self._target, flatten=True)
        self._session, self.events = attached["sessionId"], []
        for domain in ("Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")
        self.resize(width, height)
        self.call("Emulation.setTimezoneOverride", timezoneId=zone)
        self.call("Page.navigate", url=url)
        self.wait_for("location.protocol === 'http:' && document.readyState === 'complete'")

    def resize(self, width, height, scale=1):
        size = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def call(self, method, **params):
        self._calls += 1
        request = {"id": self._calls, "method": method, "params": params}
        if self._session:
            request["sessionId"] = self._session
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (message := self._receive()).get("id") != self._calls:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def value(self, script):
        options = {"returnByValue": True, "awaitPromise": True}
        answer = self.call("Runtime.evaluate", expression=script, **options)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait_for(self, script):
        return wait_until(lambda: self.value(script), script, 60)

    def texts(self, selector):
        """The text of each matching element that can be seen."""
        nodes = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.value(f"{nodes}.filter(n => n.checkVisibility()).map(n => n.textContent)")

    def wait_for_text(self, selector, part=""):
        def found():
            return [text for text in self.texts(selector) if part in text]

        return wait_until(found, f"{part!r} in {selector}", 60)

    def click(self, selector):
        self.value(f"document.querySelector({json.dumps(selector)}).click()")

    def type(self, selector, text):
        self.value(f"document.querySelector({json.dumps(selector)}).select()")
        self.value(f"document.querySelector({json.dumps(selector)}).focus()")
        self.call("Input.insertText", text=text)

    def place(self, selector, part=""):
        """Wait for an element that has this text, scroll to it, and give its box."""
        nodes = f"[...document.querySelectorAll({json.dumps(selector)})]"
        wanted = f"n => n.checkVisibility() && n.textContent.includes({json.dumps(part)})"
        box = "n => (n.scrollIntoView({block: 'nearest'}), n.getBoundingClientRect().toJSON())"
        return self.wait_for(f"{nodes}.filter({wanted}).slice(0, 1).map({box})[0]")

    def point_and_click(self, selector, part=""):
        """With the mouse, so it misses an element that something else covers."""
        self.drag(selector, 0.5, 0.5, part)

    def drag(self, selector, start, end, part="", down=0.5):
        """Across an element, between these shares of its width, at this share of its height."""
        box = self.place(selector, part)
        first, last = (box["x"] + share * box["width"] for share in (start, end))
        moves = (
            ("Moved", first, 0),
            ("Pressed", first, 1),
            ("Moved", last, 1),
            ("Released", last, 0),
        )
        for kind, x, held in moves:
            where = {"x": x, "y": box["y"] + down * box["height"], "buttons": held}
            button = "none" if (kind, held) == ("Moved", 0) else "left"
            self.call(
                "Input.dispatchMouseEvent",
                type=f"mouse{kind}",
                button=button,
                clickCount=1,
                **where,
            )

    def swipe(self, selector, start, end):
        """As `drag`, with a finger."""
        box = self.place(selector)
        for kind, share in (("Start", start), ("Move", (start + end) / 2), ("Move", end)):
            point = {"x": box["x"] + share * box["width"], "y": box["y"] + box["height"] / 2}
            self.call("Input.dispatchTouchEvent", type=f"touch{kind}", touchPoints=[point])
        self.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def hover(self, selector, across):
        """Move the mouse to this share of an element's width."""
        box = self.place(selector)
        where = {"x": box["x"] + across * box["width"], "y": box["y"] + box["height"] / 2}
        self.call("Input.dispatchMouseEvent", type="mouseMoved", **where)

    def press(self, *keys):
        for key in keys:
            event = {"key": key, "windowsVirtualKeyCode": _KEY_CODES[key]}
            text = "\r" if key == "Enter" else ""
            self.call("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
            self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def screenshot(self, path):
        picture = self.call("Page.captureScreenshot", captureBeyondViewport=True)
        path.write_bytes(base64.b64decode(picture["data"]))

    def use_theme(self, name):
        feature = {"name": "prefers-color-scheme", "value": name}
        self.call("Emulation.setEmulatedMedia", features=[feature])

    def requests(self):
        return [event["request"]["url"] for event in self._of("Network.requestWillBeSent")]

    def complaints(self):
        """Exceptions in scripts, and what the console shows, such as breaches of the policy."""
        return self._of("Runtime.exceptionThrown") + self._of("Log.entryAdded")

    def _of(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def _receive(self):
        while b"\0" not in self._unread:
            chunk = self._process.stdout.read1()
            assert chunk, "Chromium has exited"
            self._unread += chunk
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
