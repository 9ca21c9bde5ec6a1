"""Attack and surge alerts made by hand, and a detector that says them when it is told to."""

import json

from msgspec.structs import replace

from consumers.core.merger import Output
from consumers.core.messages.attacks import AttackAlert, Share, Vector
from consumers.core.units import DAY, iso_time
from consumers.flows.attacks import merger
from tests.support.traffic import START_MS

STREAM = '[[streams]]\nname = "flows"\ntopic = "$TOPIC"\nformat = "goflow2"\ngrace = "0s"\n'
NETWORKS = '[[networks]]\nname = "acme"\nprefixes = ["192.0.2.0/24"]\n'
CONFIG = STREAM + NETWORKS + '[[monitors]]\nname = "attacks"\nkind = "attacks"\n'
REASON = "Its sources keep changing ports: 96% of 412 sampled conversations never repeat"
HARM = "It would block all new connections to TCP port 443"


def attack(start_s=60, victim="192.0.2.10", **fields):
    """It ends after five minutes. Its second vector joins late, and has no safe filter."""

    def at(seconds):
        return iso_time(START_MS + round((start_s + seconds) * 1000))

    ntp = Vector(
        name="ntp_amplification",
        bps=3.2e9,
        pps=850e3,
        sources=2300,
        filter=f"dst_addr = {victim} and proto = udp and src_port = 123",
        source_as=[Share("AS64501 Example", 0.4), Share("AS64502", 0.25)],
        interfaces=[Share("edge-2 peering", 1.0)],
        source_port=123,
        since=at(0),
        until=at(180),
    )
    syn = Vector(
        name="syn_flood",
        bps=2e8,
        pps=4e5,
        sources=91_000,
        filter=f"dst_addr = {victim} and proto = tcp and dst_port = 443",
        separable=False,
        harms=(HARM,),
        interfaces=[Share("edge-1 transit-a", 1.0)],
        since=at(120),
        until=at(300),
    )
    usual = AttackAlert(
        alert="attack",
        monitor="attacks",
        state="resolved",
        severity="critical",
        condition="attack",
        key={"victim": victim},
        since=at(0),
        window_start=at(0),
        window_end=at(300),
        final=True,
        value=3.4e9,
        lower=3.3e9,
        upper=3.5e9,
        threshold=1e8,
        unit="bps",
        summary=f"{victim} was under attack",
        network="acme",
        bps=3.4e9,
        pps=1.25e6,
        peak_bps=3.4e9,
        peak_pps=1.25e6,
        duration_seconds=300,
        vectors=[ntp, syn],
        reasons=(REASON, "It gets answers from NTP servers, which it never asked"),
    )
    return replace(usual, **fields)


def surge(start_s=60, victim="192.0.2.20", **fields):
    made = attack(start_s, victim, alert="surge", condition="surge", severity="warning")
    calls = replace(made.vectors[0], name="udp_amplification", source_port=8801)
    calls.filter = f"dst_addr = {victim} and proto = udp and src_port = 8801"
    usual = {"state": "firing", "sure": False, "reasons": ("Its conversations last",)}
    usual["vectors"] = [calls, replace(made.vectors[1], name="ack_flood")]
    return replace(made, **usual | fields)


def ticks(second):
    """Ordinary flows that move event time to this second."""
    flow = {"time_received_ns": (START_MS + 1000 * second) * 10**6, "dst_addr": "192.0.2.9"}
    return [json.dumps(flow | {"bytes": 900, "sampler_address": "198.18.0.1"}).encode()] * 5


def day(number):
    return number * DAY // 1000


class Script:
    """In place of the detector: it ends `alerts` once the panes have passed them."""

    def __init__(self, monkeypatch, alerts=(), firing=(), listed=()):
        """`listed` are the ended attacks in the state of an earlier release."""
        self.alerts, self.firing, self.listed = list(alerts), list(firing), list(listed)
        script = self

        class Watcher:
            ended = self.listed

            def __init__(self, config, floors, names, store, open_panes, saved, publish, *_, **__):
                self._told, self._publish = json.loads(saved or b"[]"), publish

            def on_close(self, start_ms, pane):
                for index, alert in enumerate(script.alerts):
                    if index not in self._told and alert.window_end <= iso_time(start_ms):
                        self._told.append(index)
                        self._publish(Output("alerts", alert.message_key, alert))

            def on_heartbeat(self, *_):
                pass

            finish = on_heartbeat

            def firing(self):
                return script.firing

            def save(self):
                return json.dumps(self._told).encode()

        monkeypatch.setattr(merger, "AttackWatcher", Watcher)


def play(worker, *seconds):
    """Close a pane at each of these seconds, on a `Served` worker."""
    for second in seconds:
        worker.feed(ticks(second))
        worker.feed(ticks(second + 20))
