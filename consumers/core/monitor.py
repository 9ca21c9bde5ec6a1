"""What every kind of monitor provides to the drivers."""

import copy
import hashlib
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import msgspec

from consumers.core.config.section import Name, Section, to_table
from consumers.core.format import Format
from consumers.core.merger import Merger, MergerContext
from consumers.core.messages.api import MonitorInfo
from consumers.core.reader import Reader
from consumers.core.screen import CardForm
from consumers.core.units import HOUR

_KEPT_AT_LEAST_MS = HOUR


class MonitorConfig(Section, frozen=True, kw_only=True):
    name: Name
    kind: str
    stream: str = ""  # May be left out when there is one stream.


class Cost(NamedTuple):
    """What `check` prints."""

    nbytes: int
    per: str  # What takes that much, such as "window and partition".
    guarantee: str


class Footprint(NamedTuple):
    """Bytes at most, for one worker that has all the partitions."""

    ingest: int = 0
    merge: int = 0
    disk: int = 0


class Monitor(ABC):
    """A question about a stream. The constructor raises ConfigError or ValueError if it is void."""

    config_type: ClassVar[type[MonitorConfig]]
    format_type: ClassVar[type[Format]]
    reader_type: ClassVar[type[Reader]]  # The same for all kinds that share a format.
    # Keys that can change without making stored state mean something else.
    adjustable: ClassVar[tuple[str, ...]] = ("top", "retention")
    # True if it sends to every shard, and not only to its home shard.
    sharded: ClassVar[bool] = False
    # True if it raises alerts of its own, with no [[alerts]] rule.
    raises_alerts: ClassVar[bool] = False
    # What it answers, in a few words. Keys of its config in braces are filled in.
    question: ClassVar[str] = "{kind} in {stream}"

    def __init__(self, config: MonitorConfig, source: Format) -> None:
        self.config, self.source, self.name = config, source, config.name
        self.publishes = True
        table, stream = to_table(config), source.stream.identity()
        self.spec = msgspec.json.encode({"stream": stream, "monitor": table}, order="sorted")
        fixed = {key: value for key, value in table.items() if key not in self.adjustable}
        identity = msgspec.json.encode([stream, fixed], order="sorted")
        # Keys at their defaults are left out, so that a release can add keys.
        self.id = _digest(identity)
        # The stream's other keys only correct how the same records are read.
        sort = source.record_name or source.stream.format
        records = {"topic": source.topic, "where": source.stream.where, "format": sort}
        self.meaning = fixed | {f"stream's {key}": value for key, value in records.items()}
        # Monitors of one lineage share their state, so a changed question never meets its old one.
        self.lineage = _digest(msgspec.json.encode(self.meaning, order="sorted"))

    @property
    def kept_ms(self) -> int:
        """How long its state stays once it is out of the config, in case that is undone."""
        return max(int(getattr(self.config, "retention", None) or 0), _KEPT_AT_LEAST_MS)

    def hidden(self) -> Self:
        """A copy that runs only for the sake of alert rules, and publishes no results."""
        twin = copy.copy(self)
        twin.publishes = False
        twin.spec = msgspec.json.encode({**msgspec.json.decode(self.spec), "hidden": True})
        return twin

    @property
    def about(self) -> str:
        """Its `question`, filled in."""
        words = {
            name: ", ".join(map(str, value)) if isinstance(value, tuple) else value or "records"
            for name, value in msgspec.structs.asdict(self.config).items()
        }
        return self.question.format(**words)

    @property
    def card_form(self) -> CardForm | None:
        """How the live page shows it. None if it has a part of the page to itself."""
        return "events"

    def info(self) -> MonitorInfo:
        config, guarantee = self.config, self.cost().guarantee
        return MonitorInfo(
            name=config.name, kind=config.kind, stream=config.stream, guarantee=guarantee
        )

    @abstractmethod
    def merger(self, context: MergerContext, saved: bytes | None) -> Merger: ...

    @abstractmethod
    def cost(self) -> Cost: ...

    def footprint(self, partitions: int, shards: int) -> Footprint:
        return Footprint(merge=self.cost().nbytes * (shards if self.sharded else 1))


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=8).digest()
