"""A small process that withdraws the routes if `sketchwatch mitigate` is killed.

ExaBGP keeps a dead process's routes, but reads its pipe for as long as anyone holds that open.
Each line of input has all the routes that may be in force, separated by tabs.
"""

import contextlib
import os
import signal
import sys


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # It ends with its input.
    routes: list[bytes] = []
    for line in sys.stdin.buffer:
        if line.endswith(b"\n"):
            routes = line[:-1].split(b"\t")
    with contextlib.suppress(BrokenPipeError):
        for route in filter(None, routes):
            os.write(1, b"withdraw %s\n" % route)


if __name__ == "__main__":
    main()
