import pytest

from consumers.core.rocks import RocksTable, open_database
from consumers.core.store import Pending, Store, after, number_at, ordered


@pytest.fixture
def table(tmp_path):
    database = open_database(tmp_path / "table")
    yield RocksTable(database)
    database.close()


def opened(table, offset):
    pending = Pending(table)
    pending.offset = offset
    return pending, Store(pending, b"one")


def test_numbers_sort_as_keys():
    numbers = [-(2**62), -1, 0, 255, 256, 2**62]
    assert [number_at(key, 0) for key in sorted(map(ordered, reversed(numbers)))] == numbers
    assert after(b"a\xff\xff") == b"b"


def test_a_scan_joins_the_table_with_what_is_pending_and_keeps_to_its_monitor(table):
    pending, facts = opened(table, 0)
    for key in (b"a1", b"a3", b"a4", b"b1"):
        facts.put(key, key.upper())
    Store(pending, b"two").put(b"a0", b"other")
    table.write(pending.puts.items())
    _, facts = opened(table, 1)
    facts.put(b"a2", b"A2")
    facts.delete(b"a3")
    assert list(facts.scan(b"a")) == [(b"a1", b"A1"), (b"a2", b"A2"), (b"a4", b"A4")]
    assert (facts.get(b"a3"), facts.get(b"b1")) == (None, b"B1")


def test_what_an_unfinished_checkpoint_wrote_is_hidden_and_still_gets_deleted(table):
    pending, facts = opened(table, 7)
    facts.put(b"key", b"value")
    table.write(pending.puts.items())
    pending, facts = opened(table, 7)
    assert (facts.get(b"key"), list(facts.scan(b""))) == (None, [])
    facts.put(b"key", b"value")
    facts.delete(b"key")
    assert pending.deletes == {b"onekey"}


def test_a_fact_that_dies_between_checkpoints_is_never_written(table):
    pending, facts = opened(table, 0)
    facts.put(b"key", b"value")
    facts.delete(b"key")
    assert (dict(pending.puts), pending.deletes, pending.nbytes) == ({}, set(), 0)
