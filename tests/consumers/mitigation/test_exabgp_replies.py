from collections import deque

import pytest

from consumers.mitigation.exabgp import Speaker
from consumers.mitigation.history import History
from consumers.mitigation.journal import Journal
from consumers.mitigation.rules import Route

ONE, TWO = (Route(f"route 198.51.100.{host}/32", "next-hop 192.0.2.1") for host in (1, 2))


class Line:
    """A speaker, whose replies and clock the test sets."""

    def __init__(self, folder, out):
        self.journal, self._replies, self._now_s = Journal(folder / "journal"), deque(), 1
        self.speaker = Speaker(
            self.journal, History(None), out.fileno(), self._replies, lambda: self._now_s
        )
        self._path = folder / "out"

    def step(self, routes, *replies):
        """Apply the routes now and five seconds later. Returns the new commands' verbs."""
        before = len(self._path.read_text())
        self._replies += replies
        self.speaker.apply(routes)
        self._now_s += 5
        self.speaker.apply(routes)
        return [line.split()[0] for line in self._path.read_text()[before:].splitlines()]

    @property
    def recorded(self):
        return self.journal.entries.routes, self.journal.entries.refused


@pytest.fixture
def line(tmp_path):
    with (tmp_path / "out").open("wb") as out:
        line = Line(tmp_path, out)
        yield line
        line.speaker.close()
        line.journal.close()


def test_a_reply_belongs_to_its_own_command_and_a_retry_can_succeed(line):
    line.step([ONE, TWO])
    assert line.speaker.state(ONE) == "unconfirmed"
    assert line.step([ONE, TWO], True, False) == ["announce"]
    assert list(map(line.speaker.state, (ONE, TWO))) == ["announced", "refused"]
    assert line.step([ONE, TWO], True) == []
    assert (line.speaker.state(TWO), line.recorded) == ("announced", ([ONE, TWO], []))


def test_a_route_is_given_up_after_a_few_tries_and_needs_no_withdrawal(line):
    line.step([ONE])
    assert [len(line.step([ONE], False)) for _ in range(4)] == [1, 1, 1, 0]
    assert (line.speaker.given_up(), line.recorded) == ({ONE.key}, ([], [ONE]))
    assert (line.step([]), line.recorded) == ([], ([], []))


def test_a_route_whose_withdrawal_is_refused_stays_on_record(line):
    line.step([ONE])
    assert line.step([], True) == ["withdraw"]
    assert [len(line.step([], False)) for _ in range(4)] == [1, 1, 1, 0]
    assert (line.speaker.stuck(), line.recorded) == ([ONE], ([ONE], [ONE]))
    line.speaker.retry(ONE.key)
    assert (line.step([]), line.step([], True), line.recorded) == (["withdraw"], [], ([], []))


def test_a_refused_withdrawal_is_not_repeated_over_a_newer_route(line):
    newer = Route(ONE.match, "next-hop 192.0.2.2")
    line.step([ONE])
    assert line.step([newer], True) == ["withdraw", "announce"]
    assert (line.step([newer], False, True), line.recorded) == ([], ([newer], []))
