"""A throwaway Apache Kafka cluster on loopback, in which every node is a broker and a controller.

python -m deploy.kafka.cluster    runs three nodes in the foreground
"""

import json
import signal
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Self

from deploy.kafka.launcher import KafkaUnavailable, LocalKafka, free_port, new_cluster_id


class LocalCluster:
    """Use as a context manager. `brokers` maps each node's id to what stops and starts it.

    Topics get a replica on every node by default, and a write needs a majority of them.
    """

    def __init__(self, size: int = 3, settings: Mapping[str, str] | None = None) -> None:
        ports = {node: (free_port(), free_port()) for node in range(1, size + 1)}
        voters = ",".join(f"{node}@127.0.0.1:{quorum}" for node, (_, quorum) in ports.items())
        copies, majority = str(size), str(size // 2 + 1)
        shared = {
            "controller.quorum.voters": voters,
            "default.replication.factor": copies,
            "min.insync.replicas": majority,
            "offsets.topic.replication.factor": copies,
            "transaction.state.log.replication.factor": copies,
            "transaction.state.log.min.isr": majority,
            # A killed broker's partitions get new leaders after this long; the default is 9 s.
            "broker.session.timeout.ms": "4000",
            "broker.heartbeat.interval.ms": "500",
            "leader.imbalance.check.interval.seconds": "20",
            **(settings or {}),
        }
        cluster_id = new_cluster_id()
        self.brokers: dict[int, LocalKafka] = {}
        for node, (port, quorum) in ports.items():
            listeners = f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{quorum}"
            own = {"node.id": str(node), "listeners": listeners, **shared}
            self.brokers[node] = LocalKafka(port, own, cluster_id=cluster_id)
        self.bootstrap = ",".join(broker.bootstrap for broker in self.brokers.values())

    def __enter__(self) -> Self:
        try:
            # All at once, because no broker listens until a majority has elected a controller.
            with ThreadPoolExecutor(len(self.brokers)) as pool:
                list(pool.map(LocalKafka.__enter__, self.brokers.values()))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for broker in self.brokers.values():
            if hasattr(broker, "folder"):
                broker.__exit__()

    def controller(self) -> int:
        """The node that was last elected. Clients cannot tell: Kafka names any broker to them."""
        elections = []
        for broker in self.brokers.values():
            state = json.loads(
                (broker.folder / "data/__cluster_metadata-0/quorum-state").read_text()
            )
            if state["leaderId"] in self.brokers:
                elections.append((state["leaderEpoch"], state["leaderId"]))
        if not elections:
            raise KafkaUnavailable("the cluster is electing a controller")
        return int(max(elections)[1])


def main() -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), LocalCluster() as cluster:
            print(f"Apache Kafka is listening on {cluster.bootstrap}", flush=True)
            signal.pause()
    except KafkaUnavailable as error:
        sys.exit(f"No Kafka: {error}")


if __name__ == "__main__":
    main()
