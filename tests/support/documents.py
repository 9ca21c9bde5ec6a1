"""Generated documents, and both stages of a duplicates monitor with the transport in our hands."""

import json

import numpy as np

from consumers.core.config.settings import Settings
from consumers.core.input import Messages
from consumers.core.metrics import Metrics
from consumers.core.outbox import Outbox
from consumers.core.reader import Checkpoint
from consumers.core.rocks import RocksTable, open_database
from consumers.runtime.state.shard import Shard, ShardSetup
from consumers.service import planning
from tests.support.outputs import published
from tests.support.traffic import START_MS

CONFIG = """
[[streams]]
name = "pages"
topic = "$TOPIC"
format = "documents"

[[monitors]]
name = "copies"
kind = "duplicates"
"""

_MENU = "<ul>" + "".join(f'<li><a href="/{n}">Section {n}</a></li>' for n in range(12)) + "</ul>"
_ABOUT = (
    "<p>The Valley Courier is owned by a trust and has no shareholders. Write to the editor with "
    "corrections, or become a member to help us report from every parish in the district.</p>"
)
_WIDGETS = f"<h3>About us</h3>{_ABOUT}<h3>Archives</h3>{_MENU}"
_REPLIES = "<h3>Replies</h3><p>Be civil and stay on the subject. Replies close after a week.</p>"
# Blog and news templates, with "@" for the article. Their wrappers are named after what they have.
LAYOUTS = {
    "wordpress": f'<body class="single right-sidebar"><div id="page" class="site right-sidebar">'
    f'<header id="masthead">{_MENU}</header><div id="primary"><article class="post has-comments '
    f'tag-social"><div class="entry-content">@</div></article><div id="comments">{_REPLIES}</div>'
    f'</div><div id="secondary" class="widget-area">{_WIDGETS}</div></div>',
    "right-sidebar": f'<h1>Valley Courier</h1><div class="wrap right-sidebar"><div>@</div>'
    f'<div class="sidebar">{_WIDGETS}</div></div><p>Printed and published in the valley.</p>',
    "genesis": f'<div class="site-header">{_MENU}</div><div class="content-sidebar-wrap">'
    f'<div class="entry">@</div><div class="sidebar-primary">{_WIDGETS}</div></div>',
    "states": f'<div class="sticky-header nav-closed"><div class="menu">{_MENU}</div>'
    f'<div class="ads-enabled"><div class="text comments-open share-tools-on">@</div></div>'
    f'<div class="cookie-notice">{_ABOUT}</div></div>',
    "web-form": f'<form id="aspnetForm" class="header-fixed" method="post"><div id="topNav">{_MENU}'
    f'</div><div id="ctl00_Body">@</div><div id="ctl00_Footer">{_ABOUT}</div></form>',
    "news": f'<nav>{_MENU}</nav><div class="l-grid l-grid--sidebar"><section class="story__body '
    f'js-ad-slots">@</section><div class="related"><article>{_ABOUT}</article></div></div>'
    f"<footer>{_ABOUT}</footer>",
    "teasers": f'<div class="col-8">@</div><div class="col-4"><article>{_ABOUT}</article></div>',
    "table": f'<table class="layout-menu-left"><tr><td>{_MENU}</td><td>@</td></tr></table>'
    f'<div class="copyright">{_ABOUT}</div>',
    "unclosed-header": f"<header>{_MENU}<div>@</div><footer>{_ABOUT}</footer>",
    "behind-a-dialog": f'<div id="app" aria-hidden="true"><nav>{_MENU}</nav><div>@</div></div>'
    f'<div role="dialog">{_ABOUT}</div>',
}


def prose(seed, count=300):
    numbers = np.random.default_rng(seed).integers(0, 10**6, count)
    return " ".join(map("w{}".format, numbers.tolist()))


def page(name, text, time=None, **more):
    return json.dumps({"id": name, "text": text, "time": time, **more}).encode()


def crawl(families, seed=0):
    """Dated pages in random order: originals, each with a near copy, an excerpt or neither."""
    texts = []
    for number in range(families):
        words = prose([seed, number], 200 + number % 7 * 100).split()
        relative = (words[5:], words[50:170], prose([seed, number, 1]).split())[number % 3]
        texts += [" ".join(words), " ".join(relative)]
    order = np.random.default_rng(seed).permutation(len(texts)).tolist()
    return [page(f"p{n}", texts[n], START_MS + at // 3) for at, n in enumerate(order)]


def brief(alerts):
    return [(alert["id"], alert["relation"], alert["match"]) for alert in alerts]


def in_order(alerts):
    return sorted(alerts, key=lambda alert: (alert["id"], alert["match"]))


class Cluster(Outbox):
    def __init__(self, folder, shards=1, stream=None, **monitor):
        super().__init__(shards, lambda: self.now_ms)
        self.now_ms = START_MS + 10**10
        self.plan = planning.build(
            Settings(
                streams=({"name": "pages", "format": "documents", **(stream or {})},),
                monitors=({"name": "copies", "kind": "duplicates", **monitor},),
            )
        )
        self.metrics, self.scratch = Metrics(), folder / "caches"
        self.setup = ShardSetup(self.plan, shards, self.metrics, None, self.scratch)
        folder.mkdir(exist_ok=True)
        self.tables = [RocksTable(open_database(folder / f"table-{n}")) for n in range(shards)]
        self.parts = [Shard(n, table, self.setup) for n, table in enumerate(self.tables)]
        self.logs, self.outputs, self.rejects = [[] for _ in range(shards)], [], []
        self.reader = self.plan.stream(None).reader(
            0, self, self.metrics, Checkpoint(0), self.now_ms
        )

    def deliver(self, shard, envelope):
        self.logs[shard].append(envelope)

    def reject(self, partition, messages, reject):
        self.rejects.append(reject.reason)

    def ingest(self, values):
        offsets = self.reader.position + np.arange(len(values))
        messages = Messages.of(values, offsets, np.full(len(values), self.now_ms))
        self.reader.read(messages, self.now_ms)
        self.flush()

    def merge(self):
        """Apply what is waiting, and return its alerts."""
        start = len(self.outputs)
        for shard, log in zip(self.parts, self.logs, strict=True):
            for envelope in log[shard.next_offset :]:
                self.outputs += published(shard.apply(envelope))
        return [output.message for output in self.outputs[start:]]

    def send_pages(self, *values):
        self.ingest(values)
        return self.merge()

    def wait(self, ms):
        self.now_ms += ms
        self.reader.announce(1, self.now_ms)
        self.flush()
        self.merge()

    def commit(self):
        for shard, table in zip(self.parts, self.tables, strict=True):
            table.write(write for step in shard.prepare() for write in step)
            shard.committed()

    def restart(self, meanwhile=lambda: None):
        for shard in self.parts:
            shard.close()
        meanwhile()
        self.parts = [Shard(n, table, self.setup) for n, table in enumerate(self.tables)]

    def count(self, name, **labels):
        labels["monitor"] = "copies"
        return self.metrics.registry.get_sample_value(f"sketchwatch_{name}_total", labels)
