"""Tells permanent connection errors from transient ones, and says which setting to change."""

import re

from confluent_kafka import KafkaError

from consumers.core.config.security import SecurityConfig
from consumers.core.errors import printable

_CERTIFICATE_ALERT = re.compile(r"alert (bad certificate|certificate \w+|unknown ca)")


def refusal(error: KafkaError, security: SecurityConfig) -> str | None:
    """The cause and the remedy, or None for an error that may pass.

    librdkafka also reports a broker that stops in mid-handshake as a TLS or SASL error, so the
    code does not decide.
    """
    text = error.str()
    if security.uses_oauth and re.search("invalid_token|insufficient_scope|invalid_request", text):
        return (
            f'the broker refused the token of the client "{printable(security.client_id)}". Check '
            "scope and extensions in [kafka.security], and the broker's issuer and audience"
        )
    if error.code() == KafkaError._AUTHENTICATION and "Authentication failed" in text:
        user = printable(security.username or security.client_id)
        keys = "scope and extensions" if security.uses_oauth else "the username and password"
        return (
            f'authentication failed for the user "{user}" with '
            f"{security.mechanism}. Check {keys} in [kafka.security]"
        )
    if "Unsupported SASL mechanism" in text:
        offered = re.search(r"supported mechanisms: ([\w,-]+)", text)
        return (
            f"the broker does not offer {security.mechanism}. Set mechanism in [kafka.security] "
            f"to one of its own{f': {offered[1]}' if offered else ''}"
        )
    if "not valid in current SASL state" in text:
        return "this listener does not use SASL. Check the port, and protocol in [kafka.security]"
    if "certificate verify failed" in text:
        trusted = printable(security.ca_file) if security.ca_file else "the system's authorities"
        name = ", or is for another host name" if security.check_hostname else ""
        return (
            f"the broker's TLS certificate is not trusted: it is not signed by {trusted}, has "
            f"expired{name}. Check ca_file in [kafka.security]"
        )
    if _CERTIFICATE_ALERT.search(text):
        problem = (
            f"refused the client certificate {printable(security.cert_file)}"
            if security.cert_file
            else "requires a client certificate"
        )
        return f"the broker {problem}. Check cert_file and key_file in [kafka.security]"
    return None


def with_remedy(problem: str) -> str:
    """librdkafka's or aiokafka's error for a refused message, followed by the setting to change."""
    words = problem.lower().replace(" ", "")
    if "toolarge" in words or "largerthan" in words:
        return (
            f"{problem}. Raise the topic's max.message.bytes, or set max_message_bytes in [kafka] "
            "to the cluster's limit"
        )
    if re.search("unsupportedcompression|unsupported_compression|messageformat", words):
        return f'{problem}. Set compression in [kafka] to "gzip" or "none"'
    if "unknownerror" in words:  # aiokafka has no name for a refused codec.
        return f'{problem}. If the cluster refuses a codec, set compression = "gzip" in [kafka]'
    return problem
