"""Compiles the common kernels by using them: python -m consumers.cli.compile_kernels

That covers the flow formats, the default monitors, queries and the demo.
Others compile on first use.
"""

import os
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np

from consumers.cli import commands
from consumers.core.config.settings import Settings
from consumers.core.units import now_ms
from consumers.demo import FEEDS, traffic
from consumers.runtime.kafka import fetching, record_batches
from consumers.service.demo import Demo

_CSV = b"src_addr,bytes,time\n192.0.2.1,1,1767225600\n"
_PROTOBUF = b"\x10\x08\x04\x10\x80\xf2\xd6\xca\x06\x32\x04\xc0\x00\x02\x01\x48\x01"


def main() -> None:
    for name in [name for name in os.environ if name.startswith("SKETCHWATCH_")]:
        del os.environ[name]  # The commands below would take them for settings.
    fetching.compile_kernels()
    record_batches.compile_kernels()
    with tempfile.TemporaryDirectory(prefix="sketchwatch-") as name:
        folder = Path(name)
        Demo(Settings(), folder, FEEDS, use_kafka=False).rehearse(40)
        lines = traffic.ordinary(np.random.default_rng(0), 10, (now_ms(), now_ms() + 1)).to_json()
        question = ["query", "--where", "src_addr in 192.0.2.0/24 or src_port = 123"]
        question += "--by", "src_addr,proto", "--rank", "peak", "--rows", "1"
        for content in (b"\n".join(lines), _CSV, _PROTOBUF):
            (folder / "flows").write_bytes(content)
            with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
                for command in (["replay"], question, [*question, "--sample"]):
                    commands([*command, str(folder / "flows")], standalone_mode=False)
        (folder / "flows").write_bytes(_CSV + b"192.0.2.2,9,1767225660\n")
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            explain = ["explain", "--start", "1767225660", str(folder / "flows")]
            commands(explain, standalone_mode=False)


if __name__ == "__main__":
    main()
