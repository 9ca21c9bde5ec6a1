"""Any published message for a terminal. Users' text is never read as markup."""

from rich.console import Group, RenderableType
from rich.text import Text

from consumers.core.errors import printable
from consumers.core.messages import Message
from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.duplicates import DuplicateAlert
from consumers.core.messages.results import WindowResult
from consumers.terminal import duplicates, incidents, matrices
from consumers.terminal.results import window_table


def render(message: Message, weight: str | None = None, file: str | None = None) -> RenderableType:
    """`weight` is the monitor's, and `file` is where `replay` saved the message's arrays."""
    if isinstance(message, AttackAlert):
        return Group(*incidents.report(message))
    if isinstance(message, Alert):
        return Text(f"{message.state.upper()} {message.alert}: {message.summary}")
    if isinstance(message, DuplicateAlert):
        return duplicates.render(message)
    if not isinstance(message, WindowResult):
        return matrices.render(message, file)
    lines = [message.summary, file and f"saved as {printable(file, 1000)}"]
    return Group(window_table(message, weight), *(Text(f"  {line}") for line in lines if line))
