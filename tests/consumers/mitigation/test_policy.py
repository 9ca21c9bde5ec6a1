import re
from ipaddress import ip_address, ip_network

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from consumers.core.config.mitigation import MitigationConfig
from consumers.core.config.section import convert
from consumers.core.errors import ConfigError
from consumers.mitigation import flowspec
from consumers.mitigation.alerts import Attack
from consumers.mitigation.policy import Policy
from consumers.mitigation.rules import Route
from tests.support.mitigation import attack, mixed

OURS = [ip_network("198.51.100.0/24"), ip_network("2001:db8:5::/48")]
HOST = "198.51.100.7"


def respond(alert, **keys):
    policy = Policy(convert(keys, MitigationConfig, "here"), OURS)
    response = policy.respond(msgspec.convert(alert, Attack))
    return [wanted.rule for wanted in response.rules], " ".join(response.refusals)


@pytest.mark.parametrize(
    ("text", "matches"),
    [
        ("PROTO = UDP and src_port = 19", ["protocol udp; source-port =19;"]),
        ("src_port in (53, 7..9, 54)", ["source-port [ >=7&<=9 >=53&<=54 ];"]),
        ("dst_port != 443", ["destination-port [ <=442 >=444 ];"]),
        ("(src_port = 1 or src_port = 3)", ["source-port [ =1 =3 ];"]),
        ("packet_size > 399.5 and packet_size < 501", ["packet-length >=400&<=500;"]),
        ("proto = 50 and src_addr in 203.0.113.0/24", ["source 203.0.113.0/24; protocol =50;"]),
        ("ip_length = 468", ["packet-length =468;"]),
        ("ip_length >= 400 and packet_size <= 500", ["packet-length >=400&<=500;"]),
        ("src_addr = 203.0.113.9", ["source 203.0.113.9/32;"]),
        (
            "src_addr in (203.0.113.9, 192.0.2.0/24) and proto = gre",
            ["source 203.0.113.9/32; protocol gre;", "source 192.0.2.0/24; protocol gre;"],
        ),
        (
            "proto = udp and src_port >= 1024 and not dst_port in (80, 443)",
            ["protocol udp; destination-port [ <=79 >=81&<=442 >=444 ]; source-port >=1024;"],
        ),
        ("tcp_flags has ACK and not tcp_flags has PSH", ["tcp-flags [ ack&!push ];"]),
        ("fragment_offset > 0 and not dst_port in (80, 443)", ["fragment [ is-fragment ];"]),
        ("proto = gre and not dst_port in (80, 443)", ["protocol gre;"]),
        ("proto = gre and src_port = 0", ["protocol gre;"]),
        ("proto = icmp and icmp_type = 8", ["protocol icmp; icmp-type =8;"]),
        ("tcp_flags has SYN and not tcp_flags has ACK", ["tcp-flags [ syn&!ack ];"]),
        ("(tcp_flags has RST or tcp_flags has (SYN, ACK))", ["tcp-flags [ rst syn&ack ];"]),
        ("tcp_flags = 194", ["tcp-flags [ syn&ece&cwr&!fin&!rst&!push&!ack&!urgent ];"]),
        ("fragment_offset > 0 and src_port = 0", ["fragment [ is-fragment ];"]),
        (
            "proto = udp and src_port = 0",
            ["protocol udp; fragment [ is-fragment ];", "protocol udp; source-port =0;"],
        ),
    ],
)
def test_a_filter_becomes_flowspec(text, matches):
    rules, refusals = respond(attack(HOST, text))
    wanted = [f"flow route {{ match {{ destination {HOST}/32; {terms} }}" for terms in matches]
    assert ([rule.match for rule in rules], refusals) == (wanted, "")


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("proto = udp and src_as = 64500", "cannot match src_as"),
        ("proto = udp or src_port = 1", "different fields"),
        ("src_port = 70000", "no packet"),
        ("src_port = 1 and src_port = 2", "no packet"),
        ("src_port exists", "no such test"),
        ("proto = icmp and dst_port = 2048", "TCP and UDP alone"),
        ("proto = icmp and dst_port != 2048", "TCP and UDP alone"),
        ("fragment_offset > 0 and src_port >= 1024", "no ports"),
        ("src_addr = 192.0.2.1 and src_addr = 192.0.2.2", "one test of src_addr"),
        ("not src_addr = 192.0.2.1", "addresses or prefixes"),
        ("src_addr = 2001:db8::1", "family"),
        ("dst_addr = 198.51.100.8", "other addresses"),
        (f"src_port in {tuple(range(0, 80, 2))}", "over 16"),
        ('proto = "udp; } then { accept; } }\\nshutdown"', "no rule"),
        ("proto = udp\nshutdown", "cannot be read"),
    ],
)
def test_a_filter_is_never_widened_to_fit(text, why):
    rules, refusals = respond(attack(HOST, text))
    assert rules == []
    assert why in refusals
    assert refusals.isprintable()


@pytest.mark.parametrize(
    "victim", ["192.0.2.1", "::ffff:198.51.100.7", "2001:db8:5::1%x\nshutdown", "--help", ""]
)
def test_nothing_is_done_for_a_victim_that_is_not_ours(victim):
    for method in ("flowspec", "blackhole"):
        assert respond(attack(victim), method=method, notify_script="x")[0] == []


@given(st.integers(20, 32), st.lists(st.tuples(st.integers(0, 255), st.integers(25, 32))))
def test_rules_cover_exactly_what_is_attacked_and_ours_and_unprotected(length, holes):
    victim = ip_network((HOST, length), strict=False)
    protected = [ip_network((f"198.51.100.{host}", bits), strict=False) for host, bits in holes]
    wanted = [a for a in OURS[0] if a in victim and not any(a in hole for hole in protected)]
    for method in ("flowspec", "blackhole"):
        keys = {"method": method, "protected": list(map(str, protected)), "ban_prefixes": True}
        rules, _ = respond(attack(str(victim)), **keys)
        targets = [ip_network(re.search(r"[\d.]+/\d+", rule.match)[0]) for rule in rules]
        assert sorted(address for target in targets for address in target) == wanted


@given(st.lists(st.sampled_from([*'\n;{}"#( )', " and ", "proto", "src_port", "=", "7", "stop"])))
def test_no_text_of_an_alert_reaches_a_route(pieces):
    text = "".join(pieces)
    alert = attack(HOST, text, "proto = udp", summary=text, monitor=text, direction=text)
    for rule in respond(alert)[0]:
        assert msgspec.json.decode(msgspec.json.encode(rule), type=Route) == rule
        assert (str(rule).count("{"), "stop" in str(rule)) == (3, False)


@pytest.mark.parametrize(
    ("text", "separable", "keys", "actions"),
    [
        ("proto = udp", True, {}, ["discard"]),
        ("proto = udp", False, {}, []),
        ("proto = udp", False, {"inseparable": "rate-limit"}, ["rate-limit 1250000"]),
        ("proto = udp", False, {"inseparable": "discard"}, ["discard"]),
        ("tcp_flags has SYN", True, {"rate_limit": "1 Mbps"}, ["rate-limit 125000"]),
    ],
)
def test_what_ordinary_traffic_shares_is_not_discarded(text, separable, keys, actions):
    rules, _ = respond(attack(HOST, text, separable=separable), **keys)
    assert [rule.action for rule in rules] == [f"then {{ {action}; }} }}" for action in actions]


def test_later_ipv6_fragments_are_matched_behind_their_header():
    [rule], _ = respond(attack("2001:db8:5::9", "proto = 44 and fragment_offset > 0"))
    assert rule.match.endswith("/128; fragment [ is-fragment ]; }")


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("src_port = 53", "src_port = 53 and ip_length > 900", True),
        ("src_port = 53", "src_port = 123", False),
        ("proto = udp and src_port = 53", "proto = udp and fragment_offset > 0", False),
        ("src_addr = 192.0.2.1", "src_addr in 192.0.2.0/24", True),
        ("src_addr = 192.0.2.1", "src_addr = 192.0.2.2", False),
    ],
)
def test_filters_overlap_if_a_packet_can_pass_both(first, second, expected):
    assert flowspec.overlap(first, second) == expected


def test_vectors_of_one_name_each_get_a_rule_or_a_reason():
    shared = attack(HOST, "src_port = 53", "src_port = 443", separable=False)
    rules, refusals = respond(mixed(attack(HOST, "src_port = 19", "src_port = 123"), shared))
    assert [re.search(r"=(\d+)", rule.match)[1] for rule in rules] == ["19", "123"]
    assert re.findall(r"src_port = (\d+)", refusals) == ["53", "443"]


@pytest.mark.parametrize(
    "keys", [{"method": "blackhole"}, {"method": "none", "notify_script": "x"}]
)
@pytest.mark.parametrize(
    ("alert", "is_sure"),
    [
        (attack(separable=False), False),
        (attack(sure=False), False),
        (attack(vectors=[]), False),
        (attack(separable=False, bps=0), False),
        (mixed(attack(bps=1e9), attack(bps=3e9, separable=False)), False),
        (mixed(attack(bps=1e9), attack(bps=1e9, separable=False)), False),
        (mixed(attack(bps=3e9), attack(bps=1e9, separable=False)), True),
    ],
)
def test_a_ban_needs_a_sure_attack(keys, alert, is_sure):
    for inseparable in ("skip", "rate-limit"):
        rules, refusals = respond(alert, inseparable=inseparable, **keys)
        assert (len(rules), bool(refusals)) == (is_sure, not is_sure)
    assert len(respond(alert, inseparable="discard", **keys)[0]) == 1


@pytest.mark.parametrize(
    ("inseparable", "actions"),
    [("skip", []), ("rate-limit", ["rate-limit"]), ("discard", ["discard"])],
)
def test_an_attack_that_is_not_sure_gets_no_rule_unasked(inseparable, actions):
    rules, _ = respond(attack(sure=False), inseparable=inseparable)
    assert [re.search(r"{ ([a-z-]+)", rule.action)[1] for rule in rules] == actions


def test_a_blackhole_is_for_one_host_unless_prefixes_are_allowed():
    [rule], _ = respond(attack("2001:db8:5::9"), method="blackhole")
    assert str(rule) == "route 2001:db8:5::9/128 next-hop 100::1 community [65535:666 no-export]"
    rules, refusals = respond(attack("198.51.100.0/24"), method="blackhole", notify_script="x")
    assert (rules, "ban_prefixes" in refusals) == ([], True)
    [ban], _ = respond(attack(f"{HOST}/32"), method="none", notify_script="x")
    assert ban.arguments("ban") == [str(ip_address(HOST)), "incoming", "125000", "ban"]


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "flowspek"},
        {"method": "none"},
        {"protected": ["198.51.100.1/24"]},
        {"next_hop_ipv6": "100::1%a b"},
        {"communities": ["1:70000"]},
        {"communities": ["1:1]; shutdown"]},
        {"expire": "0s"},
        {"max_age": "0s"},
        {"max_rules": 0},
        {"rate_limit": "5 kpps"},
        {"rate_limit": "0 bps"},
    ],
)
def test_a_bad_key_is_named(keys):
    with pytest.raises(ConfigError, match=next(iter(keys))):
        respond(attack(), **keys)
