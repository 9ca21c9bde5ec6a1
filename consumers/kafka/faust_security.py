"""[kafka.security] as settings for Faust."""

from typing import Any

import faust

from consumers.config.kafka import KafkaConfig


def faust_settings(config: KafkaConfig) -> dict[str, Any]:
    security = config.security
    context = security.tls_context() if security.uses_tls else None
    if security.uses_sasl:
        username, password = security.login()
        credentials = faust.SASLCredentials(
            username=username, password=password, mechanism=security.mechanism, ssl_context=context
        )
        return {"broker_credentials": credentials}
    return {"broker_credentials": faust.SSLCredentials(context)} if context else {}
