"""A duplicate alert for a terminal."""

from rich.text import Text

from consumers.core.errors import printable
from consumers.core.messages.duplicates import DuplicateAlert

_PHRASES = {"resembles": "resembles", "contained_in": "is contained in", "contains": "contains"}


def render(alert: DuplicateAlert) -> Text:
    text = Text.assemble(
        (alert.monitor, "bold"),
        "  ",
        (printable(alert.id), "cyan"),
        f" {_PHRASES[alert.relation]} ",
        (printable(alert.match), "cyan"),
        "\n",
    )
    for name, estimate, lower, upper in (
        ("resemblance", alert.resemblance, alert.resemblance_lower, alert.resemblance_upper),
        ("containment", alert.containment, alert.containment_lower, alert.containment_upper),
    ):
        bounds = "exact" if lower == upper else f"{lower:.2f} to {upper:.2f}"
        text.append(f"  {name} {estimate:.2f} ({bounds})")
    for url in filter(None, (alert.url, alert.match_url)):
        text.append(f"\n  {printable(url)}", "dim")
    return text
