"""Duplicate pages on real Kafka, with the index spread over two merge workers."""

from tests.support.documents import CONFIG, crawl, in_order, page, prose
from tests.support.tools import cli, replay


def test_two_merge_workers_and_a_kill_find_the_pairs_of_replay(site):
    pages, path = crawl(1500), site.folder / "pages.jsonl"
    largest = prose(99, 500_000)
    path.write_bytes(b"\n".join([*pages, page("book", largest), page("part", largest[:2000])]))
    config = site.configure(CONFIG + '[kafka]\nsession_timeout = "6s"\n')
    expected = in_order(replay("-c", config, path))
    assert len(expected) == 1001

    def alerts():
        distinct = {}
        for alert in site.received("alerts"):
            assert distinct.setdefault((alert["id"], alert["match"]), alert) == alert
        return in_order(distinct.values())

    def indexed():
        return [worker.metric("documents_indexed_total") for worker in (survivor, victim)]

    def owned(worker):
        return sum(sample.name == "sketchwatch_merge_lag_messages" for sample in worker.samples())

    site.create_topic(4, max_message_bytes=8 << 20)
    survivor, victim = site.start(state="a"), site.start(state="b")
    site.wait_for(lambda: owned(survivor) == owned(victim) == 2, "two shards each", 200)
    site.produce(pages[:1500])
    first = {one.split(b'"')[3].decode() for one in pages[:1500]}
    early = [alert for alert in expected if alert["id"] in first and alert["match"] in first]
    site.wait_for(lambda: alerts() == early and sum(indexed()) >= 1500, "the first pairs")
    assert all(indexed())
    assert len(site.received("alerts")) == len(early)

    site.produce(pages[1500:2200])
    site.wait_for(lambda: len(alerts()) > len(early), "work under way")
    victim.kill()
    # All of the file, so most pages come a second time.
    done = cli("send", "-c", config, "--bootstrap", site.bootstrap, path, env=site.env)
    assert done.returncode == 0, done.stderr
    site.wait_for(lambda: len(alerts()) >= len(expected), "all pairs", 200)
    assert alerts() == expected
