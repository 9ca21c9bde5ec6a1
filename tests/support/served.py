"""A worker's web server in this process, over the in-process runner."""

import json
import urllib.error
import urllib.request
from contextlib import closing

import numpy as np

from consumers.core.input import Messages
from consumers.core.units import iso_time
from consumers.runtime.local import LocalRunner
from consumers.runtime.worker_state import WorkerState
from consumers.service import loader, planning
from consumers.web.server import WebServer
from tests.support.outputs import published
from tests.support.traffic import START_MS

EVENTS = """
[[streams]]
name = "events"
topic = "events"
format = "json"
time = "ts"
grace = "0s"

[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["user"]
weight = "bytes"
window = "10s"
top = 3
retention = "10m"

[[monitors]]
name = "users"
kind = "distinct"
key = ["user"]
window = "10s"

[[monitors]]
name = "skew"
kind = "f2"
key = ["user"]
window = "10s"

[[alerts]]
name = "hog"
monitor = "top"
above = 1e6
"""


def at(seconds):
    return iso_time(START_MS + round(seconds * 1000))


def event(seconds, user, size=1):
    return json.dumps({"ts": at(seconds), "user": user, "bytes": size}).encode()


class Served:
    """With `owner`, a URL, it has no shard of its own and must ask there."""

    def __init__(self, folder, config=EVENTS, owner=None, partitions=1, now_ms=START_MS + 10**7):
        folder.mkdir(exist_ok=True)
        self.config = folder / "sketchwatch.toml"
        self.config.write_text(config.replace("$TOPIC", "input"))
        self.worker_state = WorkerState(
            planning.build(loader.load(self.config, {"http.listen": "127.0.0.1:0"}))
        )
        self.outputs, self.runner, self._now_ms = [], None, now_ms
        if owner:
            self.worker_state.shard_count, self.worker_state.owners = 1, {0: owner}
        else:
            self.runner = LocalRunner(
                self.worker_state,
                folder,
                None,
                lambda output: self.outputs.extend(published([output])),
                lambda *_: None,
                lambda: self._now_ms,
            )
            stream = self.worker_state.plan.stream(None)
            self._readers = [self.runner.reader(stream, n) for n in range(partitions)]
        self.server = WebServer(self.worker_state)
        self.server.start()
        self.url = self.worker_state.url

    def close(self):
        self.server.stop()
        if self.runner:
            self.runner.close()

    def feed(self, values):
        self._now_ms += 2000
        count = len(self._readers)
        for partition, reader in enumerate(self._readers):
            own = values[partition::count]
            offsets = reader.position + np.arange(len(own))
            messages = Messages.of(own, offsets, np.full(len(own), self._now_ms))
            self.runner.feed(reader, messages, count)

    def stay_quiet(self, pause_ms):
        """As ingest does when its topic has nothing new. `feed` never counts as a pause."""
        self._now_ms += pause_ms
        for reader in self._readers:
            reader.caught_up(0, self._now_ms)
            self.runner._cycle(reader, len(self._readers))

    def finish(self):
        for reader in self._readers:
            self.runner.end(reader, len(self._readers))
        self.runner.finish()

    def advance(self, seconds):
        """Event time moves with the median of five records. These have no key and no weight."""
        self.feed([event(seconds, None, 0)] * 5)

    def request(self, path, headers=None, method="GET"):
        request = urllib.request.Request(self.url + path, headers=headers or {}, method=method)
        try:
            response = urllib.request.urlopen(request, timeout=60)
        except urllib.error.HTTPError as error:
            response = error
        with closing(response):
            return response.status, response.headers, response.read().decode()

    def get(self, path, status=200, headers=None):
        """The decoded answer, which must have this status."""
        found, _, body = self.request(path, headers)
        assert found == status, body
        return json.loads(body)

    def error(self, path, status, headers=None):
        return self.get(path, status, headers)["error"]


class Servers(list):
    """Starts workers when called, and stops them all at the end."""

    def __init__(self, folder):
        self._folder = folder

    def __call__(self, *arguments, **options):
        self.append(Served(self._folder / str(len(self)), *arguments, **options))
        return self[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for served in self:
            served.close()
