"""Compiles the common kernels by using them: python -m consumers.cli.compile_kernels

That covers the flow formats, the default monitors and the demo. Others compile on first use.
"""

import tempfile
from pathlib import Path

import numpy as np

from consumers.core.config.settings import Settings
from consumers.core.config.stream import StreamConfig
from consumers.core.units import now_ms
from consumers.demo import FEEDS, traffic
from consumers.events.formats.flows import AnyFlows
from consumers.runtime.kafka import fetching, record_batches
from consumers.service.demo import Demo

_CSV = b"src_addr,bytes,time\n192.0.2.1,1,1767225600\n"
_PROTOBUF = b"\x0a\x08\x04\x32\x04\xc0\x00\x02\x01\x48\x01"


def main() -> None:
    fetching.compile_kernels()
    record_batches.compile_kernels()
    with tempfile.TemporaryDirectory(prefix="sketchwatch-") as name:
        folder = Path(name)
        Demo(Settings(), folder, FEEDS, use_kafka=False).rehearse(40)
        flows = AnyFlows(StreamConfig(name="flows"))
        lines = traffic.ordinary(np.random.default_rng(0), 10, (now_ms(), now_ms() + 1)).to_json()
        for content in (b"\n".join(lines), _CSV, _PROTOBUF):
            (folder / "flows").write_bytes(content)
            for messages in flows.read_file(folder / "flows", lambda _: None):
                flows.decoder(["src_addr", "bytes"])(messages)


if __name__ == "__main__":
    main()
