"""The whole config file."""

from typing import Any

import msgspec

from consumers.core.config.alert import AlertmanagerConfig
from consumers.core.config.context import GeoConfig, InventoryConfig
from consumers.core.config.http import HttpConfig
from consumers.core.config.kafka import KafkaConfig
from consumers.core.config.mitigation import MitigationConfig
from consumers.core.config.section import Section


class StateConfig(Section, frozen=True, kw_only=True):
    dir: str = "sketchwatch-state"


class Settings(Section, frozen=True, kw_only=True):
    """The arrays of tables are checked when a plan is built: their keys depend on their kind."""

    defaults: bool = False  # The default monitors and rules, beside those of the file.
    kafka: KafkaConfig = msgspec.field(default_factory=KafkaConfig)
    http: HttpConfig = msgspec.field(default_factory=HttpConfig)
    state: StateConfig = msgspec.field(default_factory=StateConfig)
    alertmanager: AlertmanagerConfig = msgspec.field(default_factory=AlertmanagerConfig)
    mitigation: MitigationConfig = msgspec.field(default_factory=MitigationConfig)
    geo: GeoConfig = msgspec.field(default_factory=GeoConfig)
    inventory: InventoryConfig = msgspec.field(default_factory=InventoryConfig)
    networks: tuple[dict[str, Any], ...] = ()
    routers: tuple[dict[str, Any], ...] = ()
    streams: tuple[dict[str, Any], ...] = ()
    monitors: tuple[dict[str, Any], ...] = ()
    alerts: tuple[dict[str, Any], ...] = ()
