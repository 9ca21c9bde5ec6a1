import re
from ipaddress import ip_network

import msgspec

from consumers.core.config.mitigation import MitigationConfig
from consumers.core.config.section import convert
from consumers.core.units import HOUR, MINUTE, iso_time
from consumers.mitigation.alerts import AlertUpdate, Attack
from consumers.mitigation.leases import Leases
from consumers.mitigation.policy import Policy
from tests.support.mitigation import attack
from tests.support.traffic import START_MS


def alert(host, minute=0, port=19, **fields):
    end = iso_time(START_MS + minute * MINUTE)
    made = attack(f"198.51.100.{host}", f"src_port = {port}", window_end=end, **fields)
    return msgspec.convert(made, Attack)


def follower(**keys):
    """Gives a function that reports alerts at some minute, and returns each (host, port) due."""
    config = convert(keys, MitigationConfig, "here")
    leases = Leases(config, Policy(config, [ip_network("198.51.100.0/24")]))

    def at(minute, *alerts, **kind):
        leases.take(AlertUpdate(list(alerts), **kind), minute * MINUTE, START_MS + minute * MINUTE)
        found = (re.search(r"(\d+)/32.*=(\d+)", str(rule)) for rule in leases.due(minute * MINUTE))
        return {(int(match[1]), int(match[2])) for match in found}

    return at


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
    assert follower()(HOUR // MINUTE, alert(1)) == {(1, 19)}  # From a file.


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
