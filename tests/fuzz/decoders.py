"""Compares each scanner with its library decoder: python -m tests.fuzz.decoders --seconds 600

Run as a program, it compiles the kernels afresh with bounds checks, in a cache of their own.
"""

import argparse
import faulthandler
import os
import random
import threading
import time
from collections import Counter
from pathlib import Path

EVENTS = {"time": ("at",), "any": ("user", "size", "a.b", "a.c", "d.e")}


def compare(decoder, values, header=b""):
    """Gives how many messages the scanner took, of how many."""
    import numpy as np

    from consumers.core.input import Messages

    messages = Messages.of(values, np.arange(len(values)))
    messages.header = header
    left = []
    by_library = decoder.cells.by_library
    decoder.cells.by_library = lambda run, indexes: left.extend(indexes) or by_library(run, indexes)
    try:
        outcomes = [decoder.cells(messages), by_library(messages, range(len(messages)))]
    finally:
        del decoder.cells.by_library
    ours, theirs = (_by_message(*decoder.assemble(messages, c), len(values)) for c in outcomes)
    for index, value in enumerate(values):
        assert ours[index] == theirs[index], (header, value, ours[index], theirs[index])
    return Counter(scanned=len(values) - len(left), messages=len(values))


def _by_message(batch, rejects, count):
    found = [[] for _ in range(count)]
    assert (batch.time_ms > 0).all()
    assert (batch.message[1:] >= batch.message[:-1]).all()
    for row, index in enumerate(batch.message.tolist()):
        cells = [(int(c.tags[row]), c.value(row)) for c in batch.columns.values()]
        found[index].append((int(batch.time_ms[row]), cells))
    for index, reason in rejects:
        found[index].append(reason)
    return found


def one_round(seed):
    """Gives the syntax that was tried, and the counts of `compare`."""
    from datetime import datetime

    from consumers.core.config.stream import StreamConfig
    from consumers.flows.collectors import dialects
    from consumers.service.registry import open_format
    from tests.fuzz import inputs

    rng = random.Random(seed)
    syntax = ("json", "protobuf", "csv")[seed % 3]
    choices = {
        "json": {**dialects.JSON_DIALECTS, "json": EVENTS},
        "protobuf": {"goflow2-protobuf": None},
        "csv": {**dialects.CSV_DIALECTS, "csv": EVENTS},
    }
    name, dialect = rng.choice(list(choices[syntax].items()))
    header = b""
    if syntax == "csv":
        header, values = inputs.csv_messages(rng, dialect, 200)
        fields = [field for field in EVENTS["any"] if field.encode() in header]
        if rng.random() < 0.3:
            header, values = b"", [header + value for value in values]
    elif syntax == "json":
        write = rng.choice((inputs.json_messages, inputs.steady_json_messages))
        values, fields = write(rng, dialect, 200), EVENTS["any"]
    else:
        values = inputs.protobuf_messages(rng, 200)
    if dialect is not EVENTS:
        name, fields = rng.choice((name, name, "auto")), dialects.FIELDS
    share = rng.choice((0, 0.1, 0.5))
    values = [inputs.damage(rng, value) if rng.random() < share else value for value in values]
    values[rng.randrange(len(values))] = b""
    stream = StreamConfig(
        name="fuzz",
        format=name,
        time="at" if dialect is EVENTS else None,
        timezone=rng.choice(("UTC", "Europe/Prague")),
        decimal=rng.choice((None, None, ".")) if name == "csv" else None,
        default_time=rng.choice((None, datetime(2026, 1, 1), datetime(2026, 1, 1))),
    )
    decoder = open_format(stream).decoder(rng.sample(fields, rng.randint(0, min(len(fields), 5))))
    _cut_in_any_blocks(rng, syntax, values)
    return syntax, compare(decoder, values, header)


def _cut_in_any_blocks(rng, syntax, values):
    """Where blocks end must not matter, and lines are those of `bytes.split`."""
    from consumers.core.errors import InputError
    from consumers.formats import files
    from consumers.formats.scan import cutting

    data = b"\n".join(values[:40])

    def cut(size, cutter, option):
        blocks, found = (data[at : at + size] for at in range(0, len(data), size)), []
        try:
            for messages in files.cut(Path("fuzz"), blocks, cutter, option):
                found += [messages.value(index) for index in range(len(messages))]
        except InputError as error:
            found.append(str(error))
        return found

    way = {
        "json": (cutting.cut_objects, 0),
        "csv": (cutting.cut_lines, ord(rng.choice(",\t")) | rng.randrange(6) << 8),
        "protobuf": (cutting.cut_protobuf, rng.randrange(3)),
    }[syntax]
    size = rng.randint(50, 999)
    assert cut(size, *way) == cut(len(data) + 1, *way), (data, size, way)
    lines = (line.rstrip(b"\r ") for line in data.split(b"\n"))
    assert cut(size, cutting.cut_lines, 0) == list(filter(None, lines))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--rounds", type=int, help="Stop after this many, whatever the time.")
    parser.add_argument("--seed", type=int, default=0, help="Of the first round.")
    options = parser.parse_args()
    os.environ["NUMBA_BOUNDSCHECK"] = "1"
    os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parent / "__pycache__/checked")
    totals, seed, deadline = {}, options.seed, None
    while deadline is None or time.monotonic() < deadline or options.rounds:
        watchdog = threading.Timer(280, _give_up, [seed])  # A hang in a kernel ignores signals.
        watchdog.start()
        try:
            syntax, counts = one_round(seed)
        except BaseException:
            print(f"failed in the round with --seed {seed}")
            raise
        finally:
            watchdog.cancel()
        totals[syntax] = totals.get(syntax, Counter()) + counts
        seed += 1
        if seed - options.seed == options.rounds:
            break
        if seed - options.seed == 3:  # By now the kernels are compiled.
            deadline = time.monotonic() + options.seconds
    for syntax, counts in totals.items():
        print(f"{syntax}: {counts['messages']:,} messages agree, {counts['scanned']:,} scanned")
        if counts["messages"] >= 1000:  # A single round may be nearly all damage.
            assert counts["scanned"] > counts["messages"] / 5, "the scanner was hardly tried"


def _give_up(seed):
    print(f"hung in the round with --seed {seed}", flush=True)
    faulthandler.dump_traceback()
    os._exit(1)


if __name__ == "__main__":
    main()
