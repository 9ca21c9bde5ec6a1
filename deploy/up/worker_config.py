"""Checks the worker's config before the worker starts, so that a bad one is not tried again."""

import logging
from pathlib import Path

from consumers.core.config.settings import Settings
from consumers.core.errors import UserError
from consumers.service import loader, planning
from deploy.up.errors import Refusal
from deploy.up.flow_topic import TOPIC

log = logging.getLogger(__name__)

_PROTOBUF_FORMATS = {"auto", "goflow2-protobuf"}


def check(config: Path | None) -> None:
    try:
        settings = loader.load(config)
        plan = planning.build(settings, config)
        settings.http.read_token()
    except UserError as error:
        raise Refusal(str(error)) from None
    formats = {stream.config.format for stream in plan.streams.values() if stream.topic == TOPIC}
    if not formats:
        raise Refusal(f'{config}: no stream reads goflow2\'s flows. Give one topic = "{TOPIC}"')
    if others := formats - _PROTOBUF_FORMATS:
        raise Refusal(
            f'{config}: goflow2 sends protobuf here. Remove format = "{min(others)}" from the '
            f"stream that reads {TOPIC}"
        )
    if settings.kafka.security.protocol != "PLAINTEXT":
        raise Refusal(f"{config}: this Kafka has no TLS or SASL. Remove [kafka.security]")
    usual = Settings()
    for key, flag, is_set in (
        ("[http] listen", "--listen", settings.http.listen != usual.http.listen),
        ("[kafka] bootstrap", "--kafka-port", settings.kafka.bootstrap != usual.kafka.bootstrap),
        ("[state] dir", "--data", settings.state.dir != usual.state.dir),
    ):
        if is_set:
            log.warning("%s in the config is not used: %s decides it", key, flag)
