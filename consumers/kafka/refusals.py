"""Tells a connection that can never work from one that may, and says what to change."""

import re

from confluent_kafka import KafkaError

from consumers.config.security import SecurityConfig
from consumers.errors import printable

_CERTIFICATE_ALERT = re.compile(r"alert (bad certificate|certificate \w+|unknown ca)")


def refusal(error: KafkaError, security: SecurityConfig) -> str | None:
    """The cause and the remedy, or None for an error that may pass.

    librdkafka also reports a broker that stops in mid-handshake as a TLS or SASL error, so the
    code does not decide.
    """
    text = error.str()
    if error.code() == KafkaError._AUTHENTICATION and "Authentication failed" in text:
        return (
            f'authentication failed for the user "{printable(security.username)}" with '
            f"{security.mechanism}. Check the username and password in [kafka.security]"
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
