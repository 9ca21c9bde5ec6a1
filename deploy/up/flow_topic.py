"""The topic between goflow2 and the worker."""

import logging
import time

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    ResourceType,
)
from confluent_kafka.cimpl import NewTopic

from deploy.kafka.launcher import stored_cluster_id
from deploy.up.addresses import Address
from deploy.up.data_folder import DataFolder
from deploy.up.errors import Refusal

log = logging.getLogger(__name__)

TOPIC = "flow-messages"
_PARTITIONS = 1  # There is one worker, whose memory grows with the number of partitions.
_SEGMENTS = 16  # Kafka deletes whole segments, so it overshoots the limit by up to one.
_LARGEST_SEGMENT_BYTES = 256 << 20
_TIMEOUT_S = 5
_RETRY_MS = 200


def provide(broker: Address, folder: DataFolder, retention_mb: int) -> None:
    """Wait for the folder's own broker, and create the topic or bring its limits up to date."""
    retained = retention_mb << 20
    segment = min(retained // _SEGMENTS, _LARGEST_SEGMENT_BYTES)
    limits = {"retention.bytes": str(retained), "segment.bytes": str(segment)}
    admin = AdminClient(
        {"bootstrap.servers": str(broker), "log_level": 0, "reconnect.backoff.max.ms": _RETRY_MS}
    )
    log.info("waiting for Kafka on %s", broker)
    while True:
        try:
            cluster = admin.list_topics(timeout=_TIMEOUT_S)
            if cluster.cluster_id != stored_cluster_id(folder.kafka):
                raise Refusal(f"another Kafka is on {broker}. Choose a port with --kafka-port")
            return _resize(admin, limits) if TOPIC in cluster.topics else _create(admin, limits)
        except KafkaException as error:
            if error.args[0].code() not in (KafkaError._TRANSPORT, KafkaError.TOPIC_ALREADY_EXISTS):
                log.warning("cannot prepare %s: %s; retrying", TOPIC, error.args[0].str())
            time.sleep(_RETRY_MS / 1000)


def _create(admin: AdminClient, limits: dict[str, str]) -> None:
    topic = NewTopic(TOPIC, _PARTITIONS, 1, config=limits)
    admin.create_topics([topic], request_timeout=_TIMEOUT_S)[TOPIC].result()


def _resize(admin: AdminClient, limits: dict[str, str]) -> None:
    entries = [
        ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
        for name, value in limits.items()
    ]
    topic = ConfigResource(ResourceType.TOPIC, TOPIC, incremental_configs=entries)
    admin.incremental_alter_configs([topic], request_timeout=_TIMEOUT_S)[topic].result()
