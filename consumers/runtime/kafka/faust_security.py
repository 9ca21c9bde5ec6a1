"""[kafka.security] as settings for Faust."""

import asyncio
import logging
from typing import Any

import faust
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError
from faust.auth import OAuthCredentials

from consumers.core.config.kafka import KafkaConfig
from consumers.core.config.security import SecurityConfig
from consumers.core.logs import Throttle
from consumers.runtime.kafka.oauth import TokenRefused, TokenSource

log = logging.getLogger(__name__)


class _Tokens(AbstractTokenProvider):
    def __init__(self, security: SecurityConfig) -> None:
        self._source, self._throttle = TokenSource(security), Throttle(log)
        pairs = security.extensions.split(",") if security.extensions else []
        self._extensions = dict(pair.split("=", 1) for pair in pairs)

    async def token(self) -> str:
        try:
            return await asyncio.to_thread(self._source.token)
        except (OSError, TokenRefused) as error:
            self._throttle.warn("token", "%s; retrying", error)
            raise KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions


def faust_settings(config: KafkaConfig) -> dict[str, Any]:
    security = config.security
    context = security.tls_context() if security.uses_tls else None
    if security.uses_oauth:
        tokens = _Tokens(security)
        return {"broker_credentials": OAuthCredentials(oauth_cb=tokens, ssl_context=context)}
    if security.uses_sasl:
        username, password = security.login()
        credentials = faust.SASLCredentials(
            username=username, password=password, mechanism=security.mechanism, ssl_context=context
        )
        return {"broker_credentials": credentials}
    return {"broker_credentials": faust.SSLCredentials(context)} if context else {}
