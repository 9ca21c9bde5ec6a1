"""Runs the checks in order, and gathers the lines that they suggest for the config."""

import json
from collections.abc import Iterator, Mapping, Sequence

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, ClusterMetadata

from consumers.core.errors import UserError, printable
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.plan import Plan, Stream
from consumers.service.doctor.cluster import check_cluster, check_source, connect
from consumers.service.doctor.findings import Finding
from consumers.service.doctor.records import check_sample
from consumers.service.doctor.sample import take_sample


def examine(plan: Plan) -> Iterator[tuple[Stream | None, Finding]]:
    """Each finding as it is made, after its stream if it is about one."""
    clients, streams = Clients(plan.settings.kafka), list(plan.streams.values())
    admin = clients.admin()
    try:
        cluster = connect(clients, admin)
        yield from ((None, f) for f in check_cluster(clients, admin, cluster, streams))
    except (UserError, KafkaException) as error:
        yield None, _failure(error)
        return
    for stream in streams:
        try:
            yield from ((stream, f) for f in _check_stream(clients, admin, cluster, stream))
        except (UserError, KafkaException) as error:
            yield stream, _failure(error)


def config_lines(findings: Mapping[str, Sequence[Finding]]) -> list[str]:
    """Tables of TOML, from the findings of each stream."""
    tables = []
    for name, own in findings.items():
        if lines := [finding.stream_line for finding in own if finding.stream_line]:
            tables.append("\n".join(["[[streams]]", f"name = {json.dumps(name)}", *lines]))
    others = (finding.table for own in findings.values() for finding in own if finding.table)
    return [*tables, *dict.fromkeys(others)]


def _check_stream(
    clients: Clients, admin: AdminClient, cluster: ClusterMetadata, stream: Stream
) -> Iterator[Finding]:
    findings = list(check_source(admin, cluster, stream))
    yield from findings
    if all(finding.level != "problem" for finding in findings):
        group = clients.config.ingest_group(stream.name) + ".doctor"
        partitions = list(cluster.topics[stream.topic].partitions)
        yield from check_sample(stream, take_sample(clients, group, stream.topic, partitions))


def _failure(error: UserError | KafkaException) -> Finding:
    if isinstance(error, UserError):
        return Finding("problem", str(error))
    return Finding("problem", f"Kafka failed to answer: {printable(error.args[0].str(), 300)}")
