"""[kafka.client]: other settings for the Kafka clients, by librdkafka's names."""

from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

from consumers.core.errors import printable

# Why each is not the user's to set here. librdkafka's aliases are listed too.
_REFUSED = {
    "exact counts depend on it": (
        "acks request.required.acks enable.idempotence enable.gapless.guarantee retries "
        "message.send.max.retries max.in.flight* message.timeout.ms delivery.* transaction* "
        "partitioner enable.auto.* auto.commit.* auto.offset.reset offset.store.* "
        "enable.partition.eof isolation.level group.* partition.assignment.strategy "
        "max.poll.interval.ms allow.auto.create.topics topic.blacklist"
    ),
    "it is not a setting that a file can give": "*_cb opaque logger default* test.* plugin.*",
    "set bootstrap in [kafka]": "bootstrap.servers metadata.broker.list",
    "set max_message_bytes in [kafka]": "message.max.bytes batch.size",
    "set compression in [kafka]": "compression.type compression.codec",
    "set session_timeout in [kafka]": "session.timeout.ms heartbeat.interval.ms",
    "use [kafka.security], which serves every client": "security.* sasl.* ssl* enable.s* https.*",
}


def client_settings(table: Mapping[str, Any]) -> dict[str, str]:
    """The table by dotted names, quoted or not. Raises ValueError for a setting that is refused."""
    settings = {}
    for name, value in _flattened(table, ""):
        for reason, patterns in _REFUSED.items():
            # librdkafka also takes a topic's settings with this prefix.
            forms = name, name.removeprefix("topic.")
            if any(fnmatchcase(form, pattern) for form in forms for pattern in patterns.split()):
                raise ValueError(f'[kafka.client] cannot set "{printable(name)}": {reason}')
        if not isinstance(value, str | int | float):
            raise ValueError(f'[kafka.client] "{printable(name)}" must be text, a number or a flag')
        # `client.rack = ...` under [kafka] arrives as "rack".
        name = f"client.{name}" if name in ("rack", "id") else name
        settings[name] = str(value).lower() if isinstance(value, bool) else str(value)
    return settings


def _flattened(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
