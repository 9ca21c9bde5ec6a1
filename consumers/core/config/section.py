"""What all config sections share: strict conversion, with errors that name the key."""

import re
from collections.abc import Collection
from typing import Annotated, Any, TypeVar

import msgspec

from consumers.core.errors import ConfigError, printable, suggest

Name = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}\Z")]
TopicName = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9_.-]{1,200}\Z")]
Probability = Annotated[float, msgspec.Meta(gt=0, lt=1)]


class Section(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A table of the config. Subclasses repeat `frozen=True, kw_only=True`.

    A type with a `parse` class method, such as Duration, is built by it and stored by `str`.
    Raise ValueError in `__post_init__` for keys that contradict each other.
    """


S = TypeVar("S", bound=Section)


def convert(table: Any, kind: type[S], place: str) -> S:
    """Check a TOML table against a section type. `place` starts every error."""
    if not isinstance(table, dict):
        raise ConfigError(f"{place}: expected a table of keys, got {printable(repr(table))}")
    _check_keys(table, kind, place)
    try:
        return msgspec.convert(table, kind, strict=False, dec_hook=lambda to, raw: to.parse(raw))
    except msgspec.ValidationError as error:
        raise ConfigError(f"{place}: {_reword(str(error))}") from None


def to_table(section: Section) -> dict[str, Any]:
    """The inverse of `convert`, leaving out keys that have their default value."""
    table: dict[str, Any] = msgspec.to_builtins(section, enc_hook=str)
    # msgspec leaves out a Duration or a tuple only if it is the very object that is the default.
    fields = msgspec.structs.fields(section)
    usual = {field.name for field in fields if getattr(section, field.name) == field.default}
    return {name: value for name, value in table.items() if name not in usual}


def subsections(kind: type[Section]) -> dict[str, type[Section]]:
    fields = msgspec.structs.fields(kind)
    return {
        f.name: f.type for f in fields if isinstance(f.type, type) and issubclass(f.type, Section)
    }


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f'unknown {name} "{printable(value)}". {suggest(value, choices)}')


def _check_keys(table: dict[str, Any], kind: type[Section], place: str) -> None:
    for key in table:
        if key not in kind.__struct_fields__:
            hint = suggest(key, kind.__struct_fields__)
            raise ConfigError(f'{place}: unknown key "{printable(key)}". {hint}')
    for key, inner in subsections(kind).items():
        if isinstance(table.get(key), dict):
            _check_keys(table[key], inner, f"{place}: [{key}]")


def _reword(message: str) -> str:
    cause, _, path = message.partition(" - at `$.")
    cause = re.sub(r"Object missing required field `(.*)`", r'the key "\1" is required', cause)
    cause = re.sub(r"`str` matching regex .*", 'only letters, digits, ".", "_" and "-"', cause)
    cause = cause.replace("Expected", "expected").replace(" | null", "").replace("`", "")
    return printable(f'"{path.rstrip("`")}": {cause}' if path else cause, 500)
