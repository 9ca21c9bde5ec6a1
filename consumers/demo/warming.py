"""Compiles the common kernels into numba's cache by using them: python -m consumers.demo.warming

That covers the flow formats, the default monitors and the demo. Others compile on first use.
"""

import tempfile
from pathlib import Path

import numpy as np

from consumers.config.loader import Settings
from consumers.config.stream import StreamConfig
from consumers.demo import traffic
from consumers.demo.running import Demo
from consumers.formats.flows import AnyFlows
from consumers.kafka import fetching
from consumers.units import now_ms

_CSV = b"src_addr,bytes,time\n192.0.2.1,1,1767225600\n"
_PROTOBUF = b"\x0a\x08\x04\x32\x04\xc0\x00\x02\x01\x48\x01"


def main() -> None:
    fetching.compile_kernels()
    with tempfile.TemporaryDirectory(prefix="sketchwatch-") as name:
        folder = Path(name)
        Demo(Settings(), folder, use_kafka=False).rehearse(40)
        flows = AnyFlows(StreamConfig(name="flows"))
        lines = traffic.ordinary(np.random.default_rng(0), 10, (now_ms(), now_ms() + 1)).to_json()
        for content in (b"\n".join(lines), _CSV, _PROTOBUF):
            (folder / "flows").write_bytes(content)
            for messages in flows.read_file(folder / "flows", lambda _: None):
                flows.decoder(["src_addr", "bytes"])(messages)


if __name__ == "__main__":
    main()
