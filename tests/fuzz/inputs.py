"""Seeded messages, sound and damaged, that try the edges of each scanner."""

import json
import struct
from ipaddress import IPv4Address, IPv6Address

from consumers.flows.collectors import dialects
from consumers.formats import protocols
from consumers.formats.schema import FLAGS, IP, PROTO

_NOISE = b'{}[]",:\\ \n\r\t0019.-+eE\x00\x08\x80\xc3\xed\xffntfuZT;'
_ODD_JSON = [
    *("null", "true", "false", '""', "[]", "{}", "-0", "-1", "0.0", "1e3", "1E+2", "25e-1", "1.50"),
    *("-2.25", "NaN", "1e999", '"12"', '" 7"', '"007"', '"1.000"', '"é€😀"', r'"a\"b\\"', "0.1"),
    *(r'"\u00e9\ud83d"', '[1, [2, {"bytes": 3}], "]"]', '{"bytes": 9, "src_addr": "1.1.1.1"}'),
    *(str(2**64), str(2**63), "9" * 19, "9" * 33, "123456789.123456789", '"' + "x" * 70 + '"'),
    *("[" * 40 + "]" * 40, '"12:30:00"', '"purge_init"', '"purge"', '["SYN", "ACK"]', '"null"'),
]


def address(rng):
    if rng.random() < 0.03:
        octets = ("0", "00", "01", "9", "255", "256", "999", "1000", "", "1:", "/", "é")
        return ".".join(rng.choices(octets, (9, 1, 1, 9, 9, *[1] * 7), k=rng.choice((3, 4, 4, 5))))
    if rng.random() < 0.6:
        return str(IPv4Address(rng.getrandbits(32) >> rng.choice((0, 0, 9, 26))))
    groups = [rng.choice((0, 0, 0xFFFF, rng.getrandbits(16), rng.getrandbits(5))) for _ in range(8)]
    made = IPv6Address(struct.pack(">8H", *groups))
    mixed = ":".join(f"{group:x}" for group in groups[rng.randrange(7) : 6]) + ":1.2.3.4"
    jumble = "".join(rng.choices([":", "::", "1", "ab", "0", ".", "1.2.3.4", "fffff", "7:"], k=9))
    spellings = str(made), made.exploded, str(made).upper(), mixed, "::" + mixed
    return rng.choice((*spellings, str(made), jumble[: rng.randrange(2, 20)]))


def moment(rng):
    if rng.random() < 0.1:
        parts = (rng.randrange(top) for top in (14, 33, 25, 61, 61))
        year = rng.choice((1970, 1971, 2024, 2026, 2099, 2100))
        compact = f"{year}{''.join(f'{part:02}' for part in parts)}123"
        return rng.choice((int, str))(compact[: rng.choice((8, 10, 12, 14, 17))])
    if rng.random() < 0.5:
        digits = rng.choice((1, 4, 10, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 19))
        return rng.choice((0, rng.randrange(10**digits), 10 ** (digits - 1)))
    if rng.random() < 0.2:
        return f"{rng.randrange(2 * 10**9)}.{rng.randrange(10 ** rng.randrange(1, 8))}"
    year = rng.choice((0, 1, 1969, 1970, 2000, 2024, 2026, 2026, 2100, 9999))
    month, day, hour, minute, second = (rng.randrange(top) for top in (14, 33, 25, 61, 61))
    fraction = rng.choice(("", ".5", ".25", ".123", ".123456789"))
    zone = rng.choice(("", "", "Z", "+02:00", "-0930", "+01", "+24:00", " UTC", "+00:61"))
    date = f"{year:04}-{month:02}-{day:02}" if year else "0000-00-00"
    return f"{date}{rng.choice('T ')}{hour:02}:{minute:02}:{second:02}{fraction}{zone}"


def value(rng, field):
    kind = dialects.KINDS.get(field)
    if field in ("time", "start", "end"):
        return moment(rng)
    if kind == IP:
        return address(rng)
    if kind == PROTO and rng.random() < 0.7:
        return rng.choice((str.upper, str.lower, str))(rng.choice(list(protocols.NAMES.values())))
    if kind == FLAGS and rng.random() < 0.5:
        return "".join(rng.choice((".", letter)) for letter in "CEUAPRSF")
    if field == "elapsed":
        return f"{rng.random() * 100:.3f}"
    if field == "any":
        decimal = round(rng.uniform(-99, 99), rng.randrange(9))
        texts = "zoë", "zoe\u0308", "a b", "007", f"{decimal:.2f}"
        return rng.choice((address(rng), decimal, rng.randrange(-5, 10**12), *texts))
    return rng.getrandbits(rng.choice((1, 8, 16, 32, 63)))


def damage(rng, message):
    damaged = bytearray(message)
    for _ in range(rng.choice((1, 1, 1, 2, 5))):
        at = rng.randrange(len(damaged) + 1)
        byte = bytes([rng.choice(_NOISE) if rng.random() < 0.8 else rng.randrange(256)])
        width, new = rng.choice(
            ((1, byte), (1, byte), (0, byte), (1, b""), (len(damaged), b""), (0, damaged[at:][:9]))
        )
        damaged[at : at + width] = new
    return bytes(damaged)


def _columns(rng, dialect):
    """Some of a dialect's names, each with its field, among names that mean nothing."""
    named = [(name, field) for field, names in dialect.items() for name in names]
    columns = dict(rng.sample(named, rng.randint(1, min(len(named), 14))))
    columns |= {dialect["time"][0]: "time"} if rng.random() < 0.7 else {}
    columns |= {f"other{n}" * rng.choice((1, 9)): "any" for n in range(rng.randrange(4))}
    return rng.sample(list(columns.items()), len(columns))


def json_messages(rng, dialect, count):
    """Runs of records in one layout, in which only some values change."""
    messages = []
    while len(messages) < count:
        columns = _columns(rng, dialect) + [("event_type", "any")] * (rng.random() < 0.1)
        comma, colon, end = rng.choice(((",", ":", ""), (", ", ": ", "\n"), (",\n\t", " : ", " ")))
        nests, texts = rng.random() < 0.8, {}
        for _ in range(rng.randint(1, 30)):
            for name, field in columns:
                if name not in texts or rng.random() < 0.25:
                    sound = json.dumps(value(rng, field), ensure_ascii=rng.random() < 0.1)
                    texts[name] = rng.choice(_ODD_JSON) if rng.random() < 0.05 else sound
            pairs = [
                f'"{outer}"{colon}{{"{inner}"{colon}{text}}}' if inner else f'"{name}"{colon}{text}'
                for name, text in texts.items()
                for outer, _, inner in [name.partition(".") if nests else (name, "", "")]
            ]
            record = ("{" + comma.join(pairs) + "}" + end).encode()
            if messages and rng.random() < 0.1:
                messages[-1] += rng.choice((b"\n", b"")) + record
            else:
                messages.append(record)
    return messages


def steady_json_messages(rng, dialect, count):
    """One layout, whose values mostly keep their type, so that groups of records fit it."""
    columns, end = _columns(rng, dialect), rng.choice(("", "", "\n"))
    types = {name: type(value(rng, field)) for name, field in columns}
    fixed = {name: json.dumps(value(rng, field)) for name, field in columns if rng.random() < 0.3}

    def text(name, field):
        if rng.random() < 0.01:
            return rng.choice(_ODD_JSON)
        drawn = (value(rng, field) for _ in range(50))
        usual = next((own for own in drawn if type(own) is types[name]), 0)
        return fixed.get(name) or json.dumps(usual, ensure_ascii=False)

    def record():
        pairs = (f'"{name}":{text(name, field)}' for name, field in columns)
        return ("{" + ",".join(pairs) + "}" + end).encode()

    return [record() + (record() if rng.random() < 0.02 else b"") for _ in range(count)]


def csv_messages(rng, dialect, count):
    """A header, and rows."""
    columns, delimiter = _columns(rng, dialect), rng.choice(",,;\t|")
    header = delimiter.join(name for name, _ in columns)
    odd = ["", " ", '"a""b"', '"x\ny"', "\xa0", '"', "1,5", "-0", "1.0", "1e3", "true", header]
    odd += ['"a" b', '"open', '27"', f'"x\n{header}"', '"-1,200.5"', "12 000", "1\u202f000"]

    def cell(field):
        text = rng.choice(odd) if rng.random() < 0.03 else str(value(rng, field))
        return rng.choice(("{}",) * 9 + ('"{}"', " {} ", ' " {}"')).format(text)

    rows = [delimiter.join(cell(field) for _, field in columns) for _ in range(count)]
    rows[rng.randrange(count)] = rng.choice((header.upper(), delimiter * (len(columns) - 1)))
    return header.encode() + b"\n", [(row + rng.choice(("", "", "\r\n"))).encode() for row in rows]


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def protobuf_messages(rng, count):
    numbers = *dialects.PROTOBUF_NUMBERS.values(), 1, 4, 12, 101, 127, 1000, 3000
    arrange = rng.choice((sorted, sorted, list))  # Encoders write fields in order.

    def field(number):
        wire = 2 if number in (6, 7, 11, 12, 101) else 0
        wire = rng.randrange(8) if rng.random() < 0.03 else wire
        size = rng.choice((0, 5, 63, 200)) if rng.random() < 0.1 else rng.choice((4, 16))
        bodies = {1: rng.randbytes(8), 2: varint(size) + rng.randbytes(size), 5: rng.randbytes(4)}
        bits = 64 if rng.random() < 0.02 else rng.choice((0, 7, 14, 31, 42, 49, 56, 57, 63))
        return varint(number << 3 | wire) + bodies.get(wire, varint(rng.getrandbits(bits)))

    def framed():
        fields = map(field, arrange(rng.choices(numbers, k=rng.randrange(20))))
        body = b"\x08\x04" * (rng.random() < 0.9) + b"".join(fields)
        return rng.choice((b"", *[varint(len(body))] * 3)) + body + rng.choice((b"", b"", b"\n"))

    return [framed() + (framed() if rng.random() < 0.05 else b"") for _ in range(count)]
