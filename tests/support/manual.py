"""Rewrites the manual's tables of message fields: python -m tests.support.manual"""

import re
from pathlib import Path
from typing import Any

import msgspec

from consumers.core.messages import MESSAGES
from consumers.core.messages.alerts import Alert
from consumers.core.messages.results import Report

PAGE = Path(__file__).parents[2] / "docs/reference/messages.md"


def _description(schema: dict[str, Any]) -> str:
    return schema.get("description") or "".join(map(_description, schema.get("anyOf", ())))


def _table(name: str) -> str:
    message = MESSAGES[name]
    fields = msgspec.json.schema(message)["$defs"][message.__name__]["properties"]
    elsewhere = {"result": Report.__struct_fields__, "usage_alert": Alert.__struct_fields__}
    rows = [
        f"| `{field}` | {text} |\n"
        for field, schema in fields.items()
        if field not in elsewhere.get(name, ()) and (text := _description(schema))
    ]
    return f"<!--fields:{name}-->\n| Field | Meaning |\n|---|---|\n{''.join(rows)}"


def current() -> str:
    """The page, with a fresh table under each marker."""
    return re.sub(r"<!--fields:(\w+)-->\n(\|.*\n)*", lambda at: _table(at[1]), PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(current())
