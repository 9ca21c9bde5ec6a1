"""goflow2, Apache Kafka and a worker on one host, without Docker.

python -m deploy.up [OPTION...]         runs all three and looks after them, for `make up`
python -m deploy.up PART [OPTION...]    becomes one of them, for the supervisor and for systemd
"""

import logging
import os
import signal
import sys
import time
from collections.abc import Sequence

from deploy.up.child import signal_when_orphaned
from deploy.up.data_folder import DataFolder
from deploy.up.errors import REFUSED_STATUS, Refusal
from deploy.up.options import Options, parse
from deploy.up.parts import all_parts
from deploy.up.supervisor import Supervisor

_WELCOME = """
sketchwatch is up.
  Routers   send NetFlow, IPFIX or sFlow to {options.where_to_send}
  Page      http://{options.listen.local}
  Kafka     {broker}
  Data      {options.data}, with the newest {options.retention_mb:,} MiB of flows
  Reload    kill -HUP {pid}
  Stop      Ctrl-C, or kill {pid}
"""


def supervise(options: Options, folder: DataFolder, arguments: Sequence[str]) -> None:
    if options.stop_with_parent:
        signal_when_orphaned(signal.SIGTERM, os.getppid())
    with folder.lock("up"):
        parts = all_parts(options, folder)
        for name, part in parts.items():
            folder.lock(name).close()  # systemd may be running the part.
            part.check_ports()
        folder.logs.mkdir(exist_ok=True)
        welcome = _WELCOME.format(options=options, broker=parts["kafka"].broker, pid=os.getpid())
        Supervisor(parts, [sys.executable, "-m", "deploy.up", *arguments], welcome).run()


def main(arguments: Sequence[str]) -> int:
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s up: %(message)s", datefmt="%Y-%m-%dT%H:%M:%SZ"
    )
    options = parse(arguments)
    try:
        folder = DataFolder(options.data)
        if options.part:
            all_parts(options, folder)[options.part].become()
        supervise(options, folder, arguments)
    except (Refusal, PermissionError) as error:
        print(f"sketchwatch: {error}", file=sys.stderr)
        return REFUSED_STATUS
    except OSError as error:  # Such as a full disk, which may pass.
        print(f"sketchwatch: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
