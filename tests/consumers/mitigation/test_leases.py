import re
from ipaddress import ip_network

import msgspec
import pytest

from consumers.core.config.mitigation import MitigationConfig
from consumers.core.config.section import convert
from consumers.core.units import HOUR, MINUTE, iso_time
from consumers.mitigation.alerts import AlertUpdate, Attack
from consumers.mitigation.leases import USUAL_AGE_MS, Leases
from consumers.mitigation.policy import Policy
from tests.support.mitigation import attack, mixed
from tests.support.traffic import START_MS


def alert(host, minute=0, port=19, **fields):
    end = iso_time(START_MS + minute * MINUTE)
    made = attack(f"198.51.100.{host}", f"src_port = {port}", window_end=end, **fields)
    return msgspec.convert(made, Attack)


def follower(max_age_ms=USUAL_AGE_MS, **keys):
    """Gives a function that reports alerts at some minute, and returns each (host, port) due."""
    config = convert(keys, MitigationConfig, "here")
    leases = Leases(config, Policy(config, [ip_network("198.51.100.0/24")]), max_age_ms)

    def at(minute, *alerts, **kind):
        leases.take(AlertUpdate(list(alerts), **kind), minute * MINUTE, START_MS + minute * MINUTE)
        rules = [str(lease.rule) for lease in leases.due(minute * MINUTE)]
        found = (re.search(r"(\d+)/32(?:.*port =(\d+))?", rule) for rule in rules)
        return {(int(match[1]), int(match[2] or 0)) for match in found}

    at.leases = leases
    return at


LIVE = {"live": True, "complete": True}


def test_rules_follow_the_vectors_and_go_at_the_end():
    at = follower()
    assert at(0, alert(1), alert(2)) == {(1, 19), (2, 19)}
    assert at(1, alert(1, 1, port=53)) == {(1, 53), (2, 19)}
    assert at(2, alert(1, 0, state="resolved")) == {(2, 19)}  # It ends at its last flow.
    assert at(3, alert(1, 1, port=53), alert(1)) == {(2, 19)}  # Repeats, out of order.
    assert at(4, alert(1, 4, since="2026-03-02T00:00:00Z")) == {(1, 19), (2, 19)}


def test_only_news_puts_off_expiry():
    at, live = follower(expire="10m"), {"live": True, "complete": True}
    for minute in range(10):
        assert at(minute, alert(1), alert(2, minute), **live) == {(1, 19), (2, 19)}
    assert at(10, alert(1), alert(2, 10), **live) == {(2, 19)}
    assert at(11, alert(1, 11), alert(2, 10), **live) == {(1, 19), (2, 19)}


def test_rules_outlast_an_outage_but_not_their_time():
    at = follower()
    at(0, alert(1), alert(2), live=True, complete=True)
    assert at(5, live=True) == {(1, 19), (2, 19)}
    assert at(6, alert(1), live=True, complete=True) == {(1, 19)}
    assert at(7, alert(1), alert(2), live=True, complete=True) == {(1, 19), (2, 19)}
    assert at(40) == set()


def test_a_restart_does_not_revive_what_a_stuck_service_lists():
    assert follower()(HOUR // MINUTE, alert(1), live=True, complete=True) == set()
    assert follower(None)(HOUR // MINUTE, alert(1)) == {(1, 19)}  # A dry run on a file.


@pytest.mark.parametrize("kind", [LIVE, {}])
def test_old_flows_start_nothing_but_let_a_rule_go_on(kind, caplog):
    at = follower()
    assert at(25, alert(1), alert(2, 18), **kind) == {(2, 19)}
    assert "198.51.100.1: nothing is started: the alert is too old. Its last" in caplog.text
    assert at(35, alert(1, 1), alert(2, 19), **kind) == {(2, 19)}
    assert at(36, alert(1, 36), alert(2, 19), **kind) == {(1, 19), (2, 19)}


def test_a_window_that_moves_on_does_not_make_old_flows_new():
    made = attack(window_end=iso_time(START_MS + 12 * MINUTE))
    made["vectors"][0]["until"] = iso_time(START_MS)
    assert follower()(12, msgspec.convert(made, Attack), **LIVE) == set()


def test_a_rule_that_waited_for_room_does_not_start_late():
    at = follower(max_rules=1)
    assert at(0, alert(1), alert(2, bps=9e9)) == {(2, 19)}
    assert at(20, alert(2, 20, state="resolved")) == set()


def test_a_pause_neither_starts_nor_stops_a_ban():
    def pulse(minute, separable_bps, other_bps):
        end = iso_time(START_MS + minute * MINUTE)
        parts = attack(bps=separable_bps, window_end=end), attack(bps=other_bps, separable=False)
        return at(minute, msgspec.convert(mixed(*parts), Attack), **LIVE)

    at = follower(method="blackhole")
    pulses = (1e9, 9e9), (0, 0), (9e9, 1e9), (0, 0), (1e9, 9e9)
    assert [bool(pulse(n, *rates)) for n, rates in enumerate(pulses)] == [0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    "endings",
    [
        [alert(1, end_unknown=True, revision=1, vectors=[])],
        [alert(1, end_unknown=True, revision=1), alert(1, state="resolved", end_unknown=True)],
        [alert(1, state="resolved", summary="It was. No flows at all have come since")],
    ],
)
@pytest.mark.parametrize("kind", [LIVE, {}])
def test_a_rule_stays_until_it_expires_when_the_flows_stop(endings, kind, caplog):
    at = follower()
    at(0, alert(1), **kind)
    for minute, ending in enumerate(endings, 3):
        assert at(minute, ending, **kind) == {(1, 19)}
    assert caplog.text.count("end is unknown") == 1
    assert at(29, **kind) == {(1, 19)}  # The service no longer lists it.
    assert at(30, **kind) == set()


def test_an_attack_whose_flows_come_back_ends_as_usual():
    at = follower()
    at(0, alert(1), **LIVE)
    at(3, alert(1, end_unknown=True), **LIVE)
    assert at(20, alert(1, 20), **LIVE) == at(40, alert(1, 20), **LIVE) == {(1, 19)}
    assert at(41, **LIVE) == set()


def test_a_lift_lasts_for_the_incident_however_its_filter_is_revised():
    def both(minute, revised="", **fields):
        end = iso_time(START_MS + minute * MINUTE)
        made = attack("198.51.100.1", f"src_port = 19{revised}", "src_port = 53", window_end=end)
        return msgspec.convert(made | fields, Attack)

    at = follower()
    at(0, both(0), **LIVE)
    at.leases.lift(at.leases.due(0)[0].rule.key)
    assert at(1, both(1), **LIVE) == {(1, 53)}
    assert at(2, both(2, " and ip_length > 500"), **LIVE) == {(1, 53)}
    assert at(3, **LIVE) == set()  # It is a surge for a while.
    assert at(4, both(4), **LIVE) == {(1, 53)}
    assert at(5, both(5, since="2026-03-02T00:00:00Z"), **LIVE) == {(1, 19), (1, 53)}


def test_the_cap_keeps_the_largest_without_flapping(caplog):
    at = follower(max_rules=2, hold="5m")
    assert at(0, *(alert(n, bps=n * 1e9) for n in (2, 3, 4))) == {(3, 19), (4, 19)}
    assert "leaves out 1 rule" in caplog.text
    assert at(1, alert(2, 1, bps=5e9)) == {(3, 19), (4, 19)}
    assert at(2, alert(2, 2, bps=7e9)) == {(2, 19), (4, 19)}
    assert at(3, alert(4, 3, state="resolved")) == {(2, 19), (3, 19)}
    assert at(4, alert(2, 4, state="resolved"), alert(3, 4, state="resolved")) != set()
    assert at(9) == set()


def test_a_rule_that_two_monitors_ask_for_stays_until_both_are_done():
    at = follower()
    at(0, alert(1), alert(1, monitor="other"))
    assert at(1, alert(1, 1, state="resolved")) == {(1, 19)}
    assert at(2, alert(1, 2, state="resolved", monitor="other")) == set()
