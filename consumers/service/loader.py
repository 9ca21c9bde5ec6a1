"""Reads the settings: the TOML file, then the environment, then command-line flags."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from consumers.core.config.context import SECRET_KEYS
from consumers.core.config.section import Section, convert, subsections
from consumers.core.config.settings import Settings
from consumers.core.errors import ConfigError
from consumers.formats.text import read_text

_WITHOUT_VARIABLE = (
    "kafka.client",
    "inventory.discover",
    "inventory.patterns",
    "inventory.external_roles",
)


def load(path: Path | None, flags: Mapping[str, str | None] | None = None) -> Settings:
    """`flags` maps dotted keys, such as "kafka.bootstrap", to values; None leaves a key alone."""
    try:
        table = tomllib.loads(read_text(path)) if path else {}
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None
    for name in ("streams", "monitors", "alerts", "networks", "routers"):
        if isinstance(table.get(name), dict):
            raise ConfigError(f"{path}: write [[{name}]], with double brackets")
    if path:
        _anchor_files(table, path.parent)
    origins = [str(path)] if path else []
    for dotted in _dotted_keys(Settings):
        variable = "SKETCHWATCH_" + dotted.replace(".", "_").upper()
        if (flag := (flags or {}).get(dotted)) is not None:
            _override(table, dotted, flag)
            origins.append("the command line")
        elif os.environ.get(variable):
            _override(table, dotted, os.environ[variable])
            origins.append(variable)
    return convert(table, Settings, " or ".join(dict.fromkeys(origins)))


def _anchor_files(table: dict[str, Any], folder: Path) -> None:
    """Files that the config names are found from the config, wherever the command is run."""
    places = [(table.get("geo"), "asn"), (table.get("geo"), "country")]
    places.append((table.get("inventory"), "interfaces"))
    for array, key in (("networks", "file"), ("streams", "schema")):
        places += [(section, key) for section in _array(table, array)]
    for polled in (*_array(table, "routers"), *_array(table.get("inventory"), "discover")):
        places += [(polled.get("snmp"), key) for key in SECRET_KEYS]
    for section, key in places:
        if isinstance(section, dict) and isinstance(section.get(key), str) and section[key]:
            section[key] = str(folder / os.path.expanduser(section[key]))


def _array(table: Any, key: str) -> list[dict[str, Any]]:
    found = table.get(key) if isinstance(table, dict) else None
    return [each for each in found if isinstance(each, dict)] if isinstance(found, list) else []


def _override(table: dict[str, Any], dotted: str, value: str) -> None:
    section, dot, rest = dotted.partition(".")
    if not dot:
        table[dotted] = value
    elif isinstance(table.setdefault(section, {}), dict):
        _override(table[section], rest, value)


def _dotted_keys(kind: type[Section], prefix: str = "") -> Iterator[str]:
    inner = subsections(kind)
    for key in kind.__struct_fields__:
        if key in inner:
            yield from _dotted_keys(inner[key], f"{prefix}{key}.")
        elif prefix and prefix + key not in _WITHOUT_VARIABLE:
            yield prefix + key
