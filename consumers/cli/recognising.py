"""Recognising the flow format of a running service's topics.

Decoding needs no recognition, but the grace does, and readers and alert rules take the grace when
they are made. So a worker that finds a slower collector starts again, before it has counted a
record, and hands the grace to its next life in the environment.
"""

import json
import logging
import os
from functools import partial

import msgspec

from consumers.config import defaults
from consumers.config.loader import Settings
from consumers.errors import RestartNeeded
from consumers.formats.flows import AnyFlows
from consumers.formats.recognition import Recognised
from consumers.kafka import sniffing
from consumers.kafka.clients import Clients
from consumers.plan import Stream
from consumers.service import Service
from consumers.units import Duration

log = logging.getLogger(__name__)

_HANDED_OVER = "_SKETCHWATCH_RECOGNISED_GRACES"


def with_recognised_graces(settings: Settings) -> Settings:
    graces = _handed_over()
    streams = tuple(
        {"grace": graces[name], **table} if (name := str(table.get("name"))) in graces else table
        for table in settings.streams or [defaults.STREAM]
    )
    return msgspec.structs.replace(settings, streams=streams) if graces else settings


def recognise_formats(service: Service) -> None:
    """Call before the stages start. A worker that reads no partition must find out too."""
    for stream in service.board.plan.streams.values():
        if isinstance(stream.format, AnyFlows):
            stream.format.on_recognised = partial(_adopt, stream)
            service.spawn("recognition", partial(_sniff, service, stream.format))


def _sniff(service: Service, source: AnyFlows) -> None:
    clients = Clients(service.board.plan.settings.kafka)
    for message in sniffing.latest(
        clients, source.topic, service.stop, lambda: source.recognised is None
    ):
        source.recognise(message)


def _adopt(stream: Stream, found: Recognised) -> None:
    grace = Duration(AnyFlows.grace_of(found))
    if stream.config.grace is None and grace != stream.grace_ms:
        os.environ[_HANDED_OVER] = json.dumps(_handed_over() | {stream.name: str(grace)})
        raise RestartNeeded(
            f"{stream.topic} holds {found}, which needs a grace of {grace}. "
            f'Set grace = "{grace}" for the stream "{stream.name}" to start without this step'
        )
    log.info("recognised %s on %s; the grace is %s", found, stream.topic, Duration(stream.grace_ms))


def _handed_over() -> dict[str, str]:
    graces: dict[str, str] = json.loads(os.environ.get(_HANDED_OVER, "{}"))
    return graces
