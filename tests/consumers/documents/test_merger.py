import shutil
from pathlib import Path

import msgspec
import numpy as np
import pytest

from benchmarks.documents import accuracy
from consumers.core import envelope
from consumers.core.messages.duplicates import RELATIONS
from consumers.core.rocks import StorageError
from consumers.core.units import DAY, HOUR
from consumers.demo import documents as demo
from consumers.documents import pairs, postings, runs
from consumers.documents.index import Index
from consumers.documents.store import IndexDatabase
from tests.support.documents import Cluster, brief, crawl, in_order, page, prose
from tests.support.outputs import as_json
from tests.support.traffic import START_MS

FIXTURES = Path(__file__).parents[2] / "fixtures/documents"
TEXT, OTHER = prose(1), prose(2)


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path, 3)


@pytest.fixture
def small_runs(monkeypatch):
    monkeypatch.setattr(runs, "BUFFER_ROWS", 300)


def test_accuracy_against_exact_sets():
    for score in accuracy.scores(2500):
        assert score.passed, score
        assert score.covered >= 0.95 * score.alerts, score


def test_an_alert_names_both_pages_with_bounds(cluster):
    assert cluster.count("duplicates", relation="contains") == 0
    whole = f"{TEXT} {prose(3, 900)}"
    (alert,) = cluster.send_pages(page("a", TEXT, url="http://a/"), page("b", whole))
    assert brief([alert]) == [("b", "contains", "a")]
    assert (alert["kind"], alert["url"], alert["match_url"]) == ("duplicates", None, "http://a/")
    assert alert["resemblance_lower"] < 296 / 1196 < alert["resemblance_upper"]
    assert 0.9 < alert["containment_lower"] < alert["containment"] == 1
    assert cluster.outputs[0][:2] == ("alerts", 'copies/["b","a"]')
    assert brief(cluster.send_pages(page("c", whole[-900:]))) == [("c", "contained_in", "b")]
    assert cluster.count("documents_indexed") == 3
    assert cluster.count("duplicates", relation="contains") == 1


@pytest.mark.parametrize(("length", "recall"), [(50, 0.9), (100, 0.99)])
def test_short_excerpts_of_long_pages(cluster, length, recall):
    books = [prose([9, number], 20_000).split() for number in range(5)]
    cluster.send_pages(*(page(f"book {n}", " ".join(book)) for n, book in enumerate(books)))
    cuts = [" ".join(book[at : at + length]) for book in books for at in range(0, 20_000, 100)]
    found = cluster.send_pages(*(page(number, cut) for number, cut in enumerate(cuts)))
    assert len(found) >= recall * len(cuts)
    assert all(alert["match"] == f"book {int(alert['id']) // 200}" for alert in found)


def test_matches_are_direct(cluster):
    words = prose(4, 1200).split()
    pages = (page(name, " ".join(words[80 * n :][:1000])) for n, name in enumerate("abc"))
    found = brief(in_order(cluster.send_pages(*pages)))
    assert found == [("b", "resembles", "a"), ("c", "resembles", "b")]


@pytest.mark.parametrize("shards", [2, 5])
def test_pairs_depend_on_neither_shards_nor_order_nor_repeats(tmp_path, small_runs, shards):
    pages = crawl(300)
    expected = Cluster(tmp_path / "one").send_pages(*pages)
    assert len(expected) == 200
    cluster, rng = Cluster(tmp_path / "many", shards), np.random.default_rng(shards)
    for start in range(0, len(pages), 25):
        cluster.ingest(pages[start : start + 25])
    for log in cluster.logs:
        log += log[::3]
        rng.shuffle(log)
    assert in_order(cluster.merge()) == in_order(expected)
    assert cluster.count("documents_indexed") == len(pages)


@pytest.mark.parametrize("together", [True, False])
def test_a_new_version_replaces_the_old(cluster, together):
    pages = [
        page("a", TEXT),
        page("a", TEXT),
        page("a", TEXT + " more"),
        page("a", OTHER),
        page("b", TEXT),
        page("c", OTHER),
        page("c", OTHER),
        page("a", OTHER),
        page("b", ""),
        page("d", TEXT),
    ]
    for batch in [pages] if together else [[one] for one in pages]:
        cluster.ingest(batch)
    assert brief(cluster.merge()) == [("c", "resembles", "a")]


def test_an_older_version_does_not_replace_a_newer(cluster):
    cluster.send_pages(page("a", TEXT, START_MS + 5), page("a", OTHER, START_MS))
    found = cluster.send_pages(page("b", TEXT, START_MS), page("c", OTHER, START_MS))
    assert brief(found) == [("a", "resembles", "b")]


def test_many_versions_of_one_page_do_not_crowd_out_another(cluster):
    cluster.send_pages(page("a", TEXT))
    for number in range(2 * postings.LIST_LENGTH):
        assert brief(cluster.send_pages(page("b", f"{TEXT} {number}"))) == [("b", "resembles", "a")]


def test_pages_further_apart_than_the_retention_are_no_pair(cluster):
    days = {"a": 0, "b": 31, "c": 45}
    found = cluster.send_pages(*(page(name, TEXT, START_MS + n * DAY) for name, n in days.items()))
    assert brief(found) == [("c", "resembles", "b")]


def test_stray_dates_neither_expire_the_index_nor_freeze_a_page(cluster):
    cluster.send_pages(page("a", TEXT, START_MS), page("x", prose(5), "2128-01-01"))
    cluster.send_pages(page("y", prose(6), "1971-01-01"), page("x", OTHER, START_MS))
    found = cluster.send_pages(page("b", TEXT, START_MS + 1), page("z", OTHER, START_MS + 1))
    assert brief(in_order(found)) == [("b", "resembles", "a"), ("z", "resembles", "x")]


def test_expiry_frees_the_state_and_a_recrawl_renews(tmp_path, small_runs):
    cluster = Cluster(tmp_path, retention="10h")
    cluster.send_pages(page("a", TEXT, START_MS), page("b", OTHER, START_MS), *crawl(60))
    cluster.commit()
    cluster.wait(6 * HOUR)
    cluster.send_pages(page("b", OTHER, START_MS + 1))
    cluster.restart()
    cluster.wait(6 * HOUR)
    found = cluster.send_pages(page("c", TEXT, START_MS + 2), page("d", OTHER, START_MS + 2))
    assert brief(found) == [("d", "resembles", "b")]
    cluster.wait(11 * HOUR)
    cluster.commit()
    assert list(cluster.tables[0].scan(b"f", b"g")) == []
    cluster.restart()
    index = next(cluster.scratch.iterdir())
    assert IndexDatabase(index / "ids", afresh=False).get([b"ib", b"ip0"]) == [None, None]
    assert IndexDatabase(index / "runs", afresh=False).get([b"runs"]) == [
        msgspec.msgpack.encode([])
    ]


@pytest.mark.parametrize("fate", ["kept", "lost", "damaged", "behind", "ahead", "failing"])
def test_the_local_index_recovers(tmp_path, small_runs, monkeypatch, fate):
    pages = crawl(90)
    expected = Cluster(tmp_path / "whole").send_pages(*pages)
    cluster, old = Cluster(tmp_path / "cut"), tmp_path / "old"
    found = cluster.send_pages(*pages[:50])
    cluster.commit()
    cluster.restart(lambda: shutil.copytree(cluster.scratch, old))
    found += cluster.send_pages(*pages[50:100])
    cluster.commit()
    cluster.ingest(pages[100:])
    if fate == "ahead":
        assert cluster.merge()

    def meanwhile():
        if fate in ("lost", "behind"):
            shutil.rmtree(cluster.scratch)
        if fate == "behind":
            shutil.copytree(old, cluster.scratch)
        for path in cluster.scratch.rglob("*.sst") if fate == "damaged" else ():
            path.write_bytes(b"\xa5" * 2000 + path.read_bytes()[2000:])

    def fail_once(*_):
        monkeypatch.setattr(Index, "versions", versions)
        raise StorageError("Corruption")

    cluster.restart(meanwhile)
    add, versions, added = Index.add, Index.versions, []
    monkeypatch.setattr(Index, "add", lambda *given: added.append(add(*given)))
    if fate == "failing":
        monkeypatch.setattr(Index, "versions", fail_once)
    found += cluster.merge()
    assert found == expected
    assert (len(added) == 1) == (fate == "kept")
    with cluster.parts[0].reading(cluster.plan.monitors["copies"]) as merger:
        assert list(map(as_json, merger.view().recent)) == expected[-20:]


@pytest.fixture
def comparisons(monkeypatch):
    compare, made = pairs.role_of, []
    monkeypatch.setattr(pairs, "role_of", lambda *two: made.append(0) or compare(*two))
    return made


def test_identical_pages_cost_bounded_work_and_alerts(cluster, small_runs, comparisons):
    found = cluster.send_pages(*(page(number, TEXT) for number in range(2000)))
    each = np.bincount([int(alert["id"]) for alert in found])
    assert each.tolist() == [min(number, 10) for number in range(2000)]
    assert len(comparisons) <= 11 * 2000
    assert cluster.count("documents_capped") == 2000 - 11


def test_copies_are_found_among_pages_that_share_a_template(tmp_path, comparisons):
    cluster, template = Cluster(tmp_path, 2), prose(7, 300)
    texts = [f"{template} {prose([8, number], 300)}" for number in range(1200)]
    assert cluster.send_pages(*(page(n, text) for n, text in enumerate(texts))) == []
    assert len(comparisons) <= 2 * postings.MAX_CANDIDATES * len(texts)
    found = cluster.send_pages(*(page(f"copy {n}", texts[n] + " end") for n in range(100)))
    assert sorted(int(alert["match"]) for alert in found) == list(range(100))


def test_a_body_that_is_no_page_is_skipped(cluster, caplog):
    cluster.ingest([page("a", TEXT), page("b", TEXT)])
    for log in cluster.logs:
        log[0].bodies[:0] = [b"\x01junk", b"\x01\x91\x01"]
    assert len(cluster.merge()) == 1
    assert "skipped fingerprints for copies" in caplog.text


def test_stored_state_and_bodies_of_version_1(tmp_path):
    """The state holds "a" and its copy "b", and the envelope a further copy."""
    table, sent = msgspec.msgpack.decode((FIXTURES / "shard-1.msgpack").read_bytes())
    cluster = Cluster(tmp_path)
    cluster.tables[0].write(table)
    cluster.restart()
    cluster.logs[0] += [None, envelope.decode(sent)]
    assert sorted(brief(cluster.merge())) == [("c", "resembles", "a"), ("c", "resembles", "b")]
    cluster.now_ms += 1
    assert len(cluster.send_pages(page("d", " ".join(f"w{n}" for n in range(200))))) == 3


def test_the_demo_shows_every_relation(cluster):
    feed = demo.DocumentFeed()
    pages = [one for tick in range(100) for one in feed.messages(tick / 5, START_MS + 200 * tick)]
    relations = [alert["relation"] for alert in cluster.send_pages(*pages)]
    assert sorted(relations) == sorted(RELATIONS)
