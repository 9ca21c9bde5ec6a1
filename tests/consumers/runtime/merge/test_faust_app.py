import asyncio

from consumers.core.config.kafka import KafkaConfig
from consumers.runtime.merge.faust_app import MergeApp


def test_a_rebalance_drops_nothing_from_a_full_queue(tmp_path):
    async def rebalance_while_full():
        app = MergeApp(KafkaConfig(), 1, tmp_path, "http://127.0.0.1:1")
        queue = app.table.changelog_topic.queue
        app.flow_control.resume()

        async def fetch():
            for number in range(queue.maxsize + 5):
                await queue.put(number)

        fetcher = asyncio.ensure_future(fetch())
        while not queue.full():
            await asyncio.sleep(0)
        app.flow_control.suspend()
        app.flow_control.resume()
        received = []
        for _ in range(1000):
            await asyncio.sleep(0)
            if not queue.empty():
                received.append(await queue.get())
        assert fetcher.done()
        assert received == list(range(queue.maxsize + 5))

    asyncio.run(rebalance_while_full())
