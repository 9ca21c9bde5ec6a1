"""Every published message, as a typed struct. The JSON Schemas are made from these."""

from typing import Any

import msgspec

from consumers.core.messages import matrices
from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.dead_letters import DeadLetter
from consumers.core.messages.duplicates import DuplicateAlert
from consumers.core.messages.results import WindowResult
from consumers.core.messages.usage import UsageAlert

Message = WindowResult | Alert | DuplicateAlert | matrices.MatrixMessage  # What mergers publish.

MESSAGES: dict[str, Any] = {
    "result": WindowResult,
    "alert": Alert,
    "attack": AttackAlert,
    "usage_alert": UsageAlert,
    "duplicates": DuplicateAlert,
    "dead_letter": DeadLetter,
    "product": matrices.ProductResult,
    "cur": matrices.CurResult,
    "least_squares": matrices.LeastSquaresResult,
    "sparsifier": matrices.SparsifierResult,
    "frequent_directions": matrices.FrequentDirectionsResult,
    "matrix_failure": matrices.MatrixFailure,
}


def message_name(fields: dict[str, Any]) -> str:
    """Which of MESSAGES these fields are."""
    if "records" in fields and "monitor" in fields:
        return "result"
    if "vectors" in fields:
        return "attack"
    if "causes" in fields:
        return "usage_alert"
    return "matrix_failure" if "error" in fields else str(fields["kind"])


def parse_message(message: Any) -> Message:
    """A message from its decoded JSON, as another worker or stored state gives it."""
    if isinstance(message, dict):
        # The list of recent results has matrices without their figures.
        is_brief = "matrix" in message and not message.keys() & {"bound", "error"}
        kind = matrices.MatrixMessage if is_brief else MESSAGES[message_name(message)]
        message = msgspec.convert(message, kind)
    parsed: Message = message
    return parsed
