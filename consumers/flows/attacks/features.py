"""Measuring, second half: named features of one group. Each is worked out when it is asked for."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from consumers.core.units import SECOND
from consumers.flows.attacks import services
from consumers.flows.attacks.groups import Target, TrafficGroup
from consumers.flows.attacks.past import Past
from consumers.flows.attacks.rows import address_keys, take, within
from consumers.flows.attacks.services import BARE_TCP, PADDED, sums_by
from consumers.flows.attacks.shapes import (
    ACK,
    ACK_BIT,
    FIN_BIT,
    OTHER,
    PSH_BIT,
    RST_BIT,
    SYN,
    SYN_BIT,
    TCP_PROTO,
    kinds_of,
)
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic, as_sampled
from sketches.extension import Array


class Repeats(NamedTuple):
    """Of the conversation, or the source, to which a packet that is drawn at random belongs."""

    least: float  # How many other packets it has.
    most: float


class Features:
    def __init__(self, target: Target, group: TrafficGroup, min_sources: int) -> None:
        self.target, self.group, self.min_sources = target, group, min_sources
        self.kind, self.port, self.is_answers = group.kind, group.port, group.is_answers
        self.sample = Traffic.volume(as_sampled(group.now.rows))
        self.packets = float(self.sample.packets.sum())
        self.rate = float(group.now.packets.sum())
        # Sizes are compared as they would be in IPv4.
        self._extra = 0 if target.victim.is_ipv4 else services.IPV6_EXTRA
        self.sizes = self.sample["size"].astype(int) - self._extra

    @cached_property
    def samples(self) -> int:
        """The packets behind the features. One record never counts as enough of them."""
        most = np.ceil(Limits.least_samples / Limits.least_records)
        return int(np.clip(self.sample["seen"], 1, most).sum())

    @cached_property
    def size(self) -> int:
        """The median. It is 0 or less where packets are not counted."""
        return int(self.sample.quantile(self.sizes, 0.5))

    def mostly(self, mask: Array) -> bool:
        return self.sample.share(mask) > 0.5

    @cached_property
    def one_size_share(self) -> float:
        """Of the packets, those of the commonest size or of a second one just beside it."""
        sample = self.sample
        means = sample["bytes"] / np.maximum(sample["packets"], 1)
        # Means that agree to the last digit come from no mix, but from one pattern repeated.
        is_mix = sample.is_averaged & (means != sample.quantile(means, 0.5))
        sizes, shares = sample.shares(np.where(is_mix, 0, self.sizes))
        is_alike = (sizes[:2] > 0) & (abs(sizes[:2] - sizes[0]) <= sizes[0] / 20)
        return float(shares[:2][is_alike].sum())

    @cached_property
    def has_one_size(self) -> bool:
        # With fewer samples, other sizes could be absent by chance.
        is_enough = self.samples * (1 - Limits.one_size_share) >= 2
        return is_enough and self.one_size_share >= Limits.one_size_share

    @cached_property
    def has_mixed_sizes(self) -> bool:
        """True also if that cannot be seen, from too few packets or from means of many."""
        exact = self.sample.where(~self.sample.is_averaged & (self.sample["size"] > 0))
        if np.maximum(exact["seen"], 1).sum() * (1 - Limits.one_size_share) < 2:
            return True
        ratios = exact["size"] / exact.quantile(exact["size"], 0.5)
        is_near = (ratios < Limits.size_spread) & (ratios > 1 / Limits.size_spread)
        return exact.share(is_near) < Limits.one_size_share

    @cached_property
    def has_one_mean(self) -> bool:
        """Real tunnels carry different traffic, so their packets differ even on average."""
        is_near = abs(self.sizes - self.size) <= self.size / 20
        return 0 < self.size < services.FULL and self.sample.share(is_near) >= Limits.one_size_share

    @cached_property
    def sources(self) -> int:
        """At least so many."""
        return int(
            max(len(np.unique(self.sample.sources)), self.packets / (self._by_source.most + 1))
        )

    @cached_property
    def conversation_pps(self) -> Repeats:
        least, most = self._by_conversation
        return Repeats(least / self._seconds, most / self._seconds)

    @cached_property
    def conversations(self) -> float:
        """At least so many."""
        return self.packets / (self._by_conversation.most + 1)

    @cached_property
    def conversations_per_source(self) -> float:
        """At least so many."""
        return self._by_source.least / (self._by_conversation.most + 1)

    @cached_property
    def has_past(self) -> bool:
        """Whether the victim was seen for a while, by the routers that export this."""
        # A median, since the past soon holds the first seconds of this very traffic.
        past = self.target.past
        others = past.where(~self._on_service(past.rows) | self.was_served)
        return self.was_watched and others.usual_rows >= Limits.known_past_rows

    @cached_property
    def was_watched(self) -> bool:
        past = self.target.recent.past
        now, then = (address_keys(rows, "router") for rows in (self.sample.rows, past.rows))
        return past.is_known and self.mostly(np.isin(now, then))

    @cached_property
    def growth(self) -> float:
        """Against the usual rate of the same kind and service."""
        past = self.group.past
        usual = _usual_pps(past) if self.group.is_new or past.is_known else 0
        return self.rate / usual if usual else np.inf

    @cached_property
    def was_served(self) -> bool:
        past = self.target.past
        return Limits.most_growth * _usual_pps(past.where(self._on_service(past.rows))) >= self.rate

    @cached_property
    def is_unlike_past(self) -> bool:
        """By its sizes, or because its sources are new and each sends far less."""
        past = self.group.past
        samples = np.maximum(past.rows["seen"], 1).sum()  # A tunnel has few records of many.
        if self.group.has_foreign_sizes or samples < Limits.known_past_rows:
            return self.group.has_foreign_sizes
        before = Traffic.volume(past.rows)
        used_pps = _repeats(before, before.sources).least / past.seconds
        new = self.sample.where(~np.isin(self.sample.sources, before.sources))
        if new.packets.sum() < self.packets / 2:
            return False
        return used_pps > Limits.unlike_times * _repeats(new, new.sources).most / self._seconds

    @cached_property
    def had_its_size(self) -> bool:
        """A past that is too small to be unlike it may still have no packet that is like it."""
        before, now = self.group.past.rows["size"], self.group.now
        least, most = (now.quantile(now["size"], quartile) for quartile in (0.25, 0.75))
        return bool(
            np.any((before >= least / Limits.size_spread) & (before <= most * Limits.size_spread))
        )

    @cached_property
    def is_foreign(self) -> bool:
        return self.has_past and (not self.was_served or self.is_unlike_past)

    @cached_property
    def reply_pps(self) -> float:
        """What the victim newly sends back. A reset is a reply only from a service that was up."""
        target = self.target

        def replies(rows: Array) -> Array:
            is_reset = (rows["proto"] == TCP_PROTO) & (
                rows["flags"] & ~np.uint8(ACK_BIT) == RST_BIT
            )
            is_reply = (is_reset & self.was_served) if self.kind == SYN else ~is_reset
            found: Array = within(target.victim, rows, "src") & is_reply
            return found & self._on_service(rows, is_reply=True)

        rows, past = target.recent.evidence, target.recent.past
        return self._new_pps(take(rows, replies(rows)), past.where(replies(past.rows)))

    @cached_property
    def data_pps(self) -> float:
        """The new TCP packets with data on its service, unless they are a flood of one size too."""
        rows, past = self._data_rows, self.target.past
        sizes, shares = Traffic.volume(rows).shares(rows["size"])
        if len(rows) and shares[0] >= Limits.one_size_share and sizes[0] < services.FULL:
            return 0
        return self._new_pps(rows, past.where(self._is_data(past.rows)))

    @cached_property
    def is_still_serving(self) -> bool:
        """Whether its service has gone on carrying data beside it."""
        since_ms = self.sample.quantile(self.sample["time_ms"], 0.5)
        is_later = self._data_rows["time_ms"] - self._data_rows["duration_ms"] / 2 >= since_ms
        return bool(np.count_nonzero(is_later) >= Limits.least_records)

    @cached_property
    def is_whole_connections(self) -> bool:
        """In NetFlow, the flags of a connection's packets are ORed."""
        flags = self.sample["flags"]
        is_whole = (flags & SYN_BIT > 0) & (
            (flags & (PSH_BIT | FIN_BIT) > 0) | (self.sizes > BARE_TCP)
        )
        return self.mostly(is_whole & (self.sample["seen"] > 1))

    @cached_property
    def impossible_share(self) -> float:
        """Of the packets, those that no stack sends. Only a record of one packet can show that."""
        sample, exports = self.sample, self.target.recent.exports
        if self.kind == OTHER:
            is_unassigned = sample["proto"] >= services.FIRST_UNASSIGNED_PROTO
            return sample.share(is_unassigned | (sample["proto"] == 0) & exports("proto"))
        if self.group.proto != TCP_PROTO or not exports("flags"):
            return 0
        flags = sample["flags"]
        syn, ack, rst, fin, psh = (
            flags & b > 0 for b in (SYN_BIT, ACK_BIT, RST_BIT, FIN_BIT, PSH_BIT)
        )
        is_bare = (sample["size"] > 0) & (sample["size"] <= max(PADDED, 40 + self._extra))
        is_odd = (syn & (rst | fin | psh)) | ~(syn | ack | rst) | (fin & ~ack) | (psh & is_bare)
        is_odd &= sample["seen"] == 1
        return sample.share(is_odd | (syn & ~ack & is_bare))

    @cached_property
    def bogon_share(self) -> float:
        """Of the packets, those from 0.0.0.0/8, loopback, multicast or reserved space."""
        low = self.sample["src_low"]
        first = low >> np.uint64(24) & np.uint64(255)
        is_bogon = (first == 0) | (first == 127) | (first >= 224)
        is_bogon &= (self.sample["src_high"] == 0) & (low >> np.uint64(32) == 0xFFFF)
        is_crowd = len(np.unique(low[is_bogon])) >= Limits.least_records
        return self.sample.share(is_bogon) if is_crowd else 0

    @cached_property
    def _by_conversation(self) -> Repeats:
        """Without a few long ordinary ones, which would make a whole flood seem to last."""
        sample = self.sample
        is_long = sums_by(sample.conversations, sample["seen"]) >= Limits.least_samples
        rest = sample if self.mostly(is_long) else sample.where(~is_long)
        return _repeats(rest, rest.conversations)

    @cached_property
    def _by_source(self) -> Repeats:
        return _repeats(self.sample, self.sample.sources)

    @cached_property
    def _seconds(self) -> float:
        """How long it has run at its present rate."""
        ends = self.sample["time_ms"]
        span_ms = ends.max() - (ends - self.sample["duration_ms"].astype(np.int64)).min()
        return float(max(min(span_ms / SECOND, self.packets / self.rate), 1))

    @cached_property
    def _data_rows(self) -> Array:
        rows = self.target.now.rows
        return take(rows, self._is_data(rows))

    def _is_data(self, rows: Array) -> Array:
        size = rows["size"].astype(int) - self._extra
        has_data = (size > BARE_TCP) | (
            (rows["flags"] & PSH_BIT > 0) & (size > services.TIMESTAMPED_ACK)
        )
        found: Array = has_data & (kinds_of(rows) == ACK) & self._on_service(rows)
        return found

    def _on_service(self, rows: Array, *, is_reply: bool = False) -> Array:
        found: Array = rows["proto"] == self.group.proto
        if self.group.service:
            return found & (
                rows["src_port" if self.is_answers != is_reply else "dst_port"] == self.port
            )
        return found if is_reply else found & (self.target.ports.services(rows) == 0)

    def _new_pps(self, rows: Array, past: Past) -> float:
        pps = float(self.target.at_present(rows).packets.sum())
        usual = _usual_pps(past) if self.group.is_new else 0
        return pps - usual if 2 * pps > Limits.times_usual * usual else 0


def _usual_pps(past: Past) -> float:
    return float(past.usual(Traffic(past.rows, np.ones(len(past.rows))).packets)[0])


def _repeats(sample: Traffic, keys: Array) -> Repeats:
    """From the pairs of sampled packets that have the same key, within one record or in two."""
    packets, seen = sample.packets, np.maximum(sample["seen"], 1)
    sums, total = np.bincount(np.unique(keys, return_inverse=True)[1], packets), packets.sum() or 1
    pairs = sums @ sums - packets @ packets + packets @ (sample["packets"] * (1 - 1 / seen))
    by_chance = 2 * Limits.unseen_repeats * (packets @ (packets / seen) / total) ** 2
    return Repeats(max(pairs / 2 - by_chance / 4, 0) / total, (2 * pairs + by_chance) / total)
