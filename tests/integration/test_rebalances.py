"""The merge group on a real broker, with its clients put into states that are rare by chance."""

import sys

from tests.support.traffic import QUICK, check_top_talkers, flow_config, flows

# A broker that has just started can answer that it knows no topics, and the client keeps that.
_WITHOUT_METADATA = """
from aiokafka.consumer.group_coordinator import GroupCoordinator
from consumers.cli import main
assign = GroupCoordinator._perform_assignment
async def forget_topics_once(self, response):
    GroupCoordinator._perform_assignment = assign
    await self._client.force_metadata_update()
    self._cluster._partitions = {}
    print("forgot the topics", flush=True)
    return await assign(self, response)
GroupCoordinator._perform_assignment = forget_topics_once
main()
"""
# A worker that owns no shard fetches nothing. This one seems to have done so for a year.
_LONG_IDLE = """
from aiokafka.consumer.subscription_state import SubscriptionState
from consumers.cli import main
SubscriptionState.fetcher_idle_time = 365 * 86400
main()
"""
# Faust's recovery runs beside its rebalances, and can end after the partitions were taken away.
_LATE_RECOVERY = """
import asyncio
from faust import App
from consumers.cli import main
revoke, assign = App._on_partitions_revoked, App._on_partitions_assigned
async def recover_after_revoking(self, revoked):
    await revoke(self, revoked)
    if revoked:
        await self.table.call_recover_callbacks()
        print("recovered late", flush=True)
async def assign_slowly(self, *args):
    await asyncio.sleep(1.2)
    await assign(self, *args)
App._on_partitions_revoked, App._on_partitions_assigned = recover_after_revoking, assign_slowly
main()
"""


def test_a_leader_without_topic_metadata_assigns_every_shard(site):
    made = flows(2000, 20)
    site.configure(flow_config(stream=QUICK))
    site.create_topic(2)
    site.produce(made.to_json())
    worker = site.start(program=[sys.executable, "-c", _WITHOUT_METADATA]).wait_ready()
    assert "forgot the topics" in worker.log
    assert "merging partitions []" not in worker.log
    check_top_talkers(site.wait_for_records("top", len(made)), made, 10_000)
    assert "restarting" not in worker.log


def test_a_spare_worker_takes_over_however_long_it_has_waited(site):
    made = flows(2000, 20)
    site.configure(flow_config(stream=QUICK, extra="[kafka]\nmerge_partitions = 1"))
    site.create_topic(2)
    first = site.start("merge", "first").wait_ready()
    spare = site.start(state="spare", program=[sys.executable, "-c", _LONG_IDLE]).wait_ready()
    assert "merging partitions []" in spare.log
    first.kill()
    site.produce(made.to_json())
    check_top_talkers(site.wait_for_records("top", len(made)), made, 10_000)
    assert "restarting" not in spare.log


def test_a_recovery_that_a_rebalance_has_overtaken_opens_no_shards(site):
    made = flows(2000, 20)
    site.configure(flow_config(stream=QUICK))
    site.create_topic(2)
    first = site.start(program=[sys.executable, "-c", _LATE_RECOVERY]).wait_ready()
    site.start("merge", "second").wait_ready()
    site.produce(made.to_json())
    check_top_talkers(site.wait_for_records("top", len(made)), made, 10_000)
    assert "recovered late" in first.log
    assert first.log.count("merging partitions [0, 1, 2, 3]") == 1
    assert "Traceback" not in first.log
