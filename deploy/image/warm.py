"""Compiles kernels into a folder by using them: python warm.py FOLDER

That covers the default monitors and the demo's. Any other kernel is compiled on first use.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_ROUNDS = 10


def main(folder: Path) -> None:
    os.environ["NUMBA_CACHE_DIR"] = str(folder)
    import numpy as np

    from consumers.config import defaults
    from consumers.demo import traffic

    def sketchwatch(*arguments: str, given: bytes = b"") -> set[Path]:
        command = [str(Path(sys.executable).with_name("sketchwatch")), *arguments]
        subprocess.run(command, input=given, stdout=subprocess.DEVNULL, check=True)
        return set(folder.rglob("*.nbc"))

    flows = traffic.ordinary(np.random.default_rng(0), 50_000, (10**12, 10**12 + 180_000))
    with tempfile.NamedTemporaryFile("w") as config:
        # With one partition, only sliding windows merge sketches.
        for table in defaults.FLOW_MONITORS:
            keys = (f"{key} = {json.dumps(value)}" for key, value in table.items())
            print("[[monitors]]", 'step = "30s"', *keys, sep="\n", file=config, flush=True)
        lines = b"\n".join(flows.to_json())
        kernels = sketchwatch("replay", "--json", "-c", config.name, "-", given=lines)
    # The demo runs by the clock, so on a slow builder it may end before it has used everything.
    for _ in range(_ROUNDS):
        before, kernels = kernels, sketchwatch("demo", "--listen=127.0.0.1:0", "--seconds=20")
        if kernels == before:
            break
    if not kernels:
        sys.exit(f"no kernel was cached in {folder}")
    print(f"compiled {len(kernels)} kernels")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
