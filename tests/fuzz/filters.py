"""Compares compiled filters with plain Python: python -m tests.fuzz.filters --seconds 120

Each filter is made twice at once, as text and as a function of one record. The text is then
damaged, after which it must either compile or raise an error that points into it.
"""

import argparse
import json
import operator
import random
import time
from collections import Counter
from functools import cache
from ipaddress import ip_address, ip_network

import numpy as np

from consumers.core.input import Messages
from consumers.events.filters import Filter, FilterError
from tests.support.pipeline import make_plan

NETWORKS = {"10.0.0.0/8": "Corp", "10.1.0.0/16": "lab 1", "2001:db8::/32": "Corp"}
ADDRESSES = "0.0.0.0 9.255.255.255 10.0.0.0 10.1.0.9 10.1.255.255 10.2.0.0 255.255.255.255".split()  # noqa: SIM905
ADDRESSES += ["::", "::1", "2001:db8::", "2001:db8::1:0", "2001:db8:1::5", "ffff::1"]
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "ipv6-icmp": 58}
FLAGS = {"fin": 1, "syn": 2, "rst": 4, "psh": 8, "ack": 16, "urg": 32, "ece": 64, "cwr": 128}
COUNTS = [0, 1, 52, 53, 54, 443, 65535, 2**53, 2**53 + 1, 2**64 - 1]
NUMBERS = [*COUNTS, -1, -53, -(2**70), 2**70, 0.5, -2.25, 53.5]
TEXTS = ["web", "Web", "a b", 'say "hi"', "back\\slash", "and", "žluť", "it's", "(", "53"]
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
PIECES = [
    *"()[],\"'\\=!<>./:-+|& \n\0é\u202e\ud800",
    "..",
    " not ",
    " in ",
    " has ",
    "9" * 50,
    "1e99",
]


@cache
def source_of(is_flows):
    stream = 'format = "goflow2"' if is_flows else 'format = "json"\ntime = "time_received"'
    tables = (f'[[networks]]\nname = "{name}"\nprefixes = ["{p}"]' for p, name in NETWORKS.items())
    text = f'[[streams]]\nname = "s"\n{stream}\n[[monitors]]\nname = "m"\nkind = "count"\n'
    return make_plan(text + "\n".join(tables)).stream(None).format


class Maker:
    """Its methods give a piece of a filter, and what that means in plain Python."""

    def __init__(self, rng, is_flows):
        self.rng, self.is_flows = rng, is_flows

    def record(self):
        pick, addresses = self.rng.choice, [*ADDRESSES, None]
        if not self.is_flows:
            values = [*NUMBERS, *TEXTS, *ADDRESSES, True, False, None]
            return {"a": pick(values), "Long name": pick(values)}
        return {
            "src_addr": pick(addresses),
            "dst_addr": pick(addresses),
            "proto": pick([*PROTOCOLS.values()]),
            "tcp_flags": self.rng.randrange(256),
            "bytes": pick(COUNTS),
        }

    def expression(self, depth, inside="or"):
        kind = self.rng.choice(("or", "and", "not", "term")) if depth else "term"
        if kind == "term":
            text, test = self.flow_term() if self.is_flows else self.event_term()
        elif kind == "not":
            text, inner = self.expression(depth - 1, kind)
            text, test = f"{self.case('not ', '!')}{text}", lambda record: not inner(record)
        else:
            parts = [self.expression(depth - 1, kind) for _ in range(self.rng.randint(2, 3))]
            sign, join = ("||", any) if kind == "or" else ("&&", all)
            text = self.case(f" {kind} ", sign, f"\n{kind}\t").join(text for text, _ in parts)
            test = lambda record: join(part(record) for _, part in parts)  # noqa: E731
        binding = ("or", "and", "not", "term").index
        needs_brackets = binding(kind) < binding(inside) or self.rng.random() < 0.1
        return f"({text})" if needs_brackets else text, test

    def flow_term(self):
        pick = self.rng.choice
        field = pick(("src_addr", "dst_addr", "proto", "tcp_flags", "bytes", "dst_network"))
        if field == "tcp_flags":
            names = self.rng.sample(sorted(FLAGS), self.rng.randint(1, 2))
            bits = sum(map(FLAGS.get, names))
            written = self.case("+".join(names), f"({', '.join(names)})", hex(bits), str(bits))
            text, test = f" {self.case('has')} {written}", lambda value: value & bits == bits
        elif field == "bytes":
            text, test = pick((self.order, self.member))(lambda: self.number(COUNTS))
        else:
            choice = {"proto": self.protocol, "dst_network": self.network}.get(field, self.address)
            text, test = self.member(choice)
        if field == "dst_network":
            return self.case(field) + text, lambda record: test(network_of(record["dst_addr"]))
        return self.case(field) + text, lambda record: test(record[field])

    def event_term(self):
        pick = self.rng.choice
        field = pick(("a", "Long name"))
        choices = (lambda: self.number(NUMBERS), self.text, self.address, self.truth)
        text, test = pick((self.order, self.member, self.member))(lambda: pick(choices)())
        return ("a" if field == "a" else f'"{field}"') + text, lambda record: test(record[field])

    def order(self, _):
        sign, limit = self.rng.choice(sorted(ORDERS)), self.rng.choice(NUMBERS)
        text = f"{self.rng.choice(('', ' '))}{sign} {limit}"
        return (
            text,
            lambda value: as_number(value) is not None and ORDERS[sign](as_number(value), limit),
        )

    def member(self, choice):
        if self.rng.random() < 0.1:
            return f" {self.case('exists')}", lambda value: value is not None
        items = [choice() for _ in range(self.rng.choice((1, 1, 1, 2, 4, 14)))]
        text, negated = ", ".join(text for text, _ in items), self.rng.random() < 0.3
        sign = self.case(*((" not in ", " != ", "<>") if negated else (" in ", "=", " == ")))
        text = text if len(items) == 1 else self.rng.choice(("({})", "[ {} ]")).format(text)
        return sign + text, lambda value: negated != any(test(value) for _, test in items)

    def number(self, among):
        least, most = sorted(self.rng.choices(among, k=2))
        if self.rng.random() < 0.5:
            return (
                f"{least}..{most}",
                lambda v: as_number(v) is not None and least <= as_number(v) <= most,
            )
        return str(least), lambda value: as_number(value) == least

    def address(self):
        first, last = sorted(map(ip_address, self.rng.choices(ADDRESSES, k=2)), key=int)
        network = ip_network((first, self.rng.randint(0, first.max_prefixlen)), strict=False)
        ways = [(first, first, first), (network, network[0], network[-1])]
        ways += [(f"{first} .. {last}", first, last)] * (first.version == last.version)
        text, least, most = self.rng.choice(ways)

        def test(value):
            found = ip_address(value) if value in ADDRESSES else None
            return found is not None and found.version == least.version and least <= found <= most

        return self.case(str(text)), test

    def protocol(self):
        name, number = self.rng.choice(sorted(PROTOCOLS.items()))
        return self.case(name, str(number), f'"{name}"'), lambda value: value == number

    def network(self):
        name = self.rng.choice(sorted(NETWORKS.values()))
        return self.case(f'"{name}"'), lambda value: value == name

    def text(self):
        text, quote = self.rng.choice(TEXTS), self.rng.choice(("'", '"', ""))
        if text not in ("web", "Web", "žluť"):
            quote = quote or '"'
        escaped = text.replace("\\", "\\\\").replace(quote, f"\\{quote}") if quote else text
        return f"{quote}{escaped}{quote}", lambda value: value == text

    def truth(self):
        truth = self.rng.random() < 0.5
        return self.case(str(truth)), lambda value: value is truth

    def case(self, *spellings):
        return self.rng.choice((str.lower, str.upper, str.title))(self.rng.choice(spellings))


def as_number(value):
    return 53 if value == "53" else value if type(value) in (int, float) else None


def network_of(address):
    holding = [p for p in NETWORKS if address and ip_address(address) in ip_network(p)]
    return NETWORKS[max(holding, key=lambda p: ip_network(p).prefixlen)] if holding else None


def damage(rng, text):
    for _ in range(rng.randint(1, 3)):
        start = rng.randint(0, len(text))
        stop, other = start + rng.choice((0, 1, 1, 5, 999)), rng.randint(0, len(text))
        new = rng.choice(("", rng.choice(PIECES), text[other : other + 9]))
        text = text[:start] + new * rng.choice((1, 1, 1, 1, 2, 400)) + text[stop:]
    return text


def one_round(seed):
    """Gives counts of what was tried."""
    rng, is_flows, counts = random.Random(seed), seed % 2 == 0, Counter()
    maker, source = Maker(rng, is_flows), source_of(is_flows)
    records = [maker.record() for _ in range(rng.choice((0, 1, 40, 40, 40, 40)))]
    lines = [json.dumps({"time_received": 1_767_225_600, **r}).encode() for r in records]
    messages = Messages.of(lines, np.arange(len(lines)))

    def mask(compiled):
        batch, rejects = source.decoder(compiled.fields)(messages)
        assert len(batch) + len(rejects) == len(records)
        return compiled.mask(batch).tolist()

    for _ in range(10):
        text, test = maker.expression(rng.randrange(4))
        wanted = list(map(test, records))
        assert mask(Filter(text, source)) == wanted, (text, records)
        counts.update(filters=1, records=len(wanted), passed=sum(wanted))
        for damaged in (damage(rng, text) for _ in range(3)):
            try:
                mask(Filter(damaged, source))
                counts.update(accepted=1)
            except FilterError as error:
                assert 0 <= error.position <= len(damaged), damaged
                assert str(error).isprintable() and len(str(error)) < 1000, damaged
                counts.update(refused=1)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0, help="Of the first round.")
    options = parser.parse_args()
    counts, seed, deadline = Counter(), options.seed, time.monotonic() + options.seconds
    while time.monotonic() < deadline:
        try:
            counts += one_round(seed)
        except BaseException:
            print(f"failed in the round with --seed {seed}")
            raise
        seed += 1
    print(
        f"{counts['filters']:,} filters agree on {counts['records']:,} records; of the damaged, "
        f"{counts['refused']:,} were refused and {counts['accepted']:,} accepted"
    )


if __name__ == "__main__":
    main()
