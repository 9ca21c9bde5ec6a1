from consumers.mitigation import history
from consumers.mitigation.history import History
from consumers.mitigation.rules import Ban

BAN = Ban("198.51.100.7", False, 1)


def write(journal, reasons):
    own = History(journal)
    for reason in reasons:
        own.record("ban", BAN, str(reason))
        own.flush()


def test_it_keeps_the_newest_events_in_bounded_files(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "FILE_BYTES", 1000)
    write(tmp_path / "journal", range(40))
    assert [path.stat().st_size <= 1000 for path in tmp_path.iterdir()] == [True, True]
    assert [event.why for event in History(tmp_path / "journal").last(7)] == [
        str(n) for n in range(33, 40)
    ]


def test_a_line_that_a_crash_cut_short_costs_no_other(tmp_path, caplog):
    write(tmp_path / "journal", ["before"])
    with (tmp_path / "journal.log").open("a") as file:
        file.write('{"version":1,"ti')
    write(tmp_path / "journal", ["after"])
    assert [event.why for event in History(tmp_path / "journal").last(9)] == ["before", "after"]
    assert "line 2 is damaged" in caplog.text
