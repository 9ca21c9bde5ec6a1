"""One shard of the duplicate index.

Fingerprints arrive in numbered batches, called pages. Every shard stores every page, so it can
verify its pairs alone and knows when a document is replaced. The durable state is those pages and a
ledger of what each envelope added to the index, both keyed by page number.

A document is at home on one shard, chosen by its text. That shard lists it under one in 16 of its
shingles, and the others under only its 16 smallest hashes. A pair belongs to the home of its larger
document, where whichever arrives second finds the other and verifies it. So the pairs are the same
in any order of arrival and for any number of workers, until a group reaches the index's limits.
"""

import logging
import zlib
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import msgspec
import numpy as np

from consumers.core.merger import Merger, MergerContext, Output, View
from consumers.core.messages import parse_message
from consumers.core.messages.common import Json
from consumers.core.messages.duplicates import DuplicateAlert
from consumers.core.rocks import StorageError
from consumers.core.store import ordered
from consumers.core.units import MINUTE
from consumers.documents import pairs, postings
from consumers.documents.config import DuplicatesConfig
from consumers.documents.counters import Counters
from consumers.documents.index import Index, LedgerEntry, Version
from consumers.documents.pages import (
    PACKING,
    SLOT_BITS,
    PageFingerprint,
    from_page,
    from_slot,
    slots,
)

log = logging.getLogger(__name__)

# Key suffixes. They follow the page number, so that keys only increase and RocksDB need not rewrite
# old files.
_PAGE, _LEDGER = b"p", b"l"
_RECENT = 20
_LOW_THRESHOLD = 0.6
_CACHED_PAGES = 64
_CACHED_PAGE_BYTES = 128 << 10
# Extra retention, for documents still in transit when the one that they match expires.
_EXPIRY_SLACK_MS = MINUTE
_EXPIRED_AT_ONCE = 256


class _DuplicatesState(msgspec.Struct, array_like=True):
    first_page: int = 0
    next_page: int = 0
    oldest_ms: int = 0  # When the first page was stored, or earlier.
    checksum: int = 0  # Of the ledger so far.
    recent: list[Json] = []


class _EnvelopeChanges(msgspec.Struct):
    """The ledger entry, alerts and counts for one envelope, computed before any change."""

    entry: LedgerEntry
    alerts: list[DuplicateAlert] = []
    indexed: int = 0
    capped: int = 0


_state_decoder, _entry_decoder = (
    msgspec.msgpack.Decoder(_DuplicatesState),
    msgspec.msgpack.Decoder(LedgerEntry),
)


class DuplicatesMerger(Merger):
    def __init__(
        self, config: DuplicatesConfig, context: MergerContext, saved: bytes | None
    ) -> None:
        super().__init__(context, saved)
        self._config = config
        self._state = PACKING.unpack(saved, _state_decoder) if saved else _DuplicatesState()
        self._counters = Counters(context.metrics, config.name)
        self._index: Index | None = None  # Opened by the first document, and not by a view.
        self._cached_page = lru_cache(_CACHED_PAGES)(self._small_page)
        self._index_is_consistent = True

    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        pages = list(self._readable(bodies))
        self._index_is_consistent = False
        try:
            self._apply(pages, sent_ms)
        except StorageError as error:
            log.warning("rebuilding the index of %s: %s", self._config.name, error)
            self.close()
            self._apply(pages, sent_ms)
        self._index_is_consistent = True

    def save(self) -> bytes:
        return PACKING.pack(self._state)

    def view(self) -> View:
        return View(recent=list(map(parse_message, self._state.recent)))

    def close(self) -> None:
        if self._index:
            self._index.close(self._seal() if self._index_is_consistent else None)
        self._index = None
        self._cached_page.cache_clear()

    def _readable(self, bodies: list[bytes]) -> Iterator[tuple[bytes, list[PageFingerprint]]]:
        for body in filter(None, bodies):  # An empty body is a heartbeat, which only drives expiry.
            try:
                yield body, from_page(body)
            except ValueError as error:
                log.warning("skipped fingerprints for %s: %s", self._config.name, error)

    def _apply(self, pages: list[tuple[bytes, list[PageFingerprint]]], sent_ms: int) -> None:
        self._expire(sent_ms - self._config.retention - _EXPIRY_SLACK_MS)
        if not pages:
            return
        state, facts, index = self._state, self.context.store, self._open()
        arrivals = {
            page << SLOT_BITS | slot: document
            for page, (_, documents) in enumerate(pages, state.next_page)
            for slot, document in enumerate(documents)
        }
        changes = _EnvelopeChanges(LedgerEntry(sent_ms, state.next_page + len(pages), {}, b""))
        self._find_duplicates(index, arrivals, changes)
        index.add(changes.entry)

        for page, (body, _) in enumerate(pages, state.next_page):
            facts.put(ordered(page) + _PAGE, body)
        line = PACKING.pack(changes.entry)
        facts.put(ordered(state.next_page) + _LEDGER, line)
        state.next_page, state.checksum = changes.entry.end_page, zlib.crc32(line, state.checksum)
        messages = msgspec.to_builtins(changes.alerts[-_RECENT:])
        state.recent = (state.recent + messages)[-_RECENT:]
        self._counters.indexed.inc(changes.indexed)
        self._counters.capped.inc(changes.capped)
        for alert in changes.alerts:
            self._counters.found[alert.relation].inc()
            self.context.publish(Output("alerts", alert.key, alert))

    def _find_duplicates(
        self, index: Index, arrivals: dict[int, PageFingerprint], changes: _EnvelopeChanges
    ) -> None:
        current = index.versions({document.id for document in arrivals.values()})
        accepted = self._accept(arrivals, current, changes)
        new = postings.build([(n, arrivals[n], self._is_home(arrivals[n])) for n in accepted])
        changes.entry.postings = postings.to_bytes(new)
        rows = postings.merge(index.runs.find(np.ascontiguousarray(new[:, 0])), new, 0, False)
        config, first = self._config, self._state.next_page << SLOT_BITS
        is_low = min(2 * config.resemblance, config.containment) < _LOW_THRESHOLD
        candidates = postings.candidates(rows, first, lenient=is_low)

        # Versions are replaced in arrival order, so it does not matter where envelopes are cut.
        for number, version in accepted.items():
            document = arrivals[number]
            current[document.id] = version
            if number in candidates and version.since is version.latest:
                found = self._matches(index, document, candidates[number], arrivals, current)
                changes.alerts += islice(found, config.max_matches)
                changes.capped += next(found, None) is not None

    def _accept(
        self,
        arrivals: dict[int, PageFingerprint],
        before: dict[str, Version],
        changes: _EnvelopeChanges,
    ) -> dict[int, Version]:
        """The arrivals that are newer than every earlier record of their id."""
        accepted, newest = {}, changes.entry.versions
        for number, document in arrivals.items():
            stamp, old = document.stamp, newest.get(document.id) or before.get(document.id)
            if old and not stamp.is_after(old.latest):
                continue
            version = Version(number, document.digest, stamp, stamp)
            # A recrawl that finds no change keeps the page in the index, and repeats no alert.
            if (
                old
                and old.digest == document.digest
                and pairs.are_within_retention(old, version, self._config.retention)
            ):
                version.since = old.since
            accepted[number] = newest[document.id] = version
            changes.indexed += self._is_home(document)
        return accepted

    def _matches(
        self,
        index: Index,
        new: PageFingerprint,
        candidates: list[tuple[int, int]],
        arrivals: dict[int, PageFingerprint],
        current: dict[str, Version],
    ) -> Iterator[DuplicateAlert]:
        config, mine = self._config, current[new.id]
        for number, roles in candidates:
            old = arrivals.get(number) or self._stored(number)
            if old is None or not roles & pairs.role_of(old, new):
                continue
            if not (overlap := pairs.overlap_if_alike(config, new, old)):
                continue
            if old.id not in current:
                current |= index.versions([old.id])
            theirs = current.get(old.id)
            if theirs is None or theirs.number != number:
                continue
            if pairs.are_within_retention(mine, theirs, config.retention):
                is_later = pairs.precedence(new, mine) > pairs.precedence(old, theirs)
                later, earlier = (new, old) if is_later else (old, new)
                yield pairs.describe(config, later, earlier, overlap)

    def _is_home(self, document: PageFingerprint) -> bool:
        # By text and not by id, so that one shard sees all copies and can limit their alerts.
        return document.digest % self.context.shards == self.context.shard

    def _stored(self, number: int) -> PageFingerprint | None:
        page, slot = divmod(number, 1 << SLOT_BITS)
        documents = self._cached_page(page) or self._page(page)
        return from_slot(documents[slot]) if documents else None

    def _page(self, page: int, limit: float = float("inf")) -> list[msgspec.Raw]:
        data = self.context.store.get(ordered(page) + _PAGE)
        return slots(data) if data and len(data) <= limit else []

    def _small_page(self, page: int) -> list[msgspec.Raw]:
        return self._page(page, _CACHED_PAGE_BYTES)

    def _expire(self, horizon_ms: int) -> None:
        """Drop what was stored before the horizon, by time of storage and not by document date."""
        state, facts = self._state, self.context.store
        for _ in range(_EXPIRED_AT_ONCE):
            if state.first_page == state.next_page or state.oldest_ms >= horizon_ms:
                return
            entry = self._entry(state.first_page)
            state.oldest_ms = entry.stored_ms
            if entry.stored_ms >= horizon_ms:
                return
            index = self._open()
            index.remove(entry)
            index.runs.forget_before(entry.end_page << SLOT_BITS)
            facts.delete(ordered(state.first_page) + _LEDGER)
            for page in range(state.first_page, entry.end_page):
                facts.delete(ordered(page) + _PAGE)
            state.first_page = entry.end_page

    def _entry(self, page: int) -> LedgerEntry:
        line = self.context.store.get(ordered(page) + _LEDGER)
        if line is None:
            log.error("the index of %s has lost page %d", self._config.name, page)
            return LedgerEntry(0, page + 1, {}, b"")
        return PACKING.unpack(line, _entry_decoder)

    def _seal(self) -> bytes:
        return PACKING.pack((self._state.first_page, self._state.next_page, self._state.checksum))

    def _open(self) -> Index:
        if self._index is None:
            state, path = self._state, self.context.scratch
            filter_bytes = self._config.memory_mb << 20
            self._index = Index.reopen(path, filter_bytes, self._seal())
            if self._index is None:
                self._index = Index(path, filter_bytes, afresh=True)
                page = state.first_page
                while page < state.next_page:
                    self._index.add(entry := self._entry(page))
                    page = entry.end_page
            self._index.runs.forget_before(state.first_page << SLOT_BITS)
        return self._index
