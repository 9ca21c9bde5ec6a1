"""Tells a connection that can never work from one that may, and says what to change."""

from confluent_kafka import KafkaError

from consumers.config.security import SecurityConfig
from consumers.errors import printable


def refusal(error: KafkaError, security: SecurityConfig) -> str | None:
    """The cause and the remedy, or None for an error that may pass.

    librdkafka also reports a broker that stops in mid-handshake as a TLS or SASL error, so the
    code alone does not decide.
    """
    text = error.str()
    if "SASL authentication error" in text:
        return (
            f'the broker refused the password of "{printable(security.username)}" '
            f"({security.mechanism}). Check username, password and mechanism in [kafka.security]"
        )
    return None
