"""sketchwatch demo"""

import tempfile
from pathlib import Path

from rich.console import Console

from consumers import logs
from consumers.config import loader
from consumers.demo import flows
from consumers.demo.running import Demo


def run_demo(bootstrap: str | None, listen: str | None, seconds: float | None) -> None:
    logs.set_up("warning")
    settings = loader.load(None, {"kafka.bootstrap": bootstrap, "http.listen": listen})
    console = Console(markup=False, highlight=False)
    with tempfile.TemporaryDirectory(prefix="sketchwatch-", ignore_cleanup_errors=True) as folder:
        demo = Demo(settings, Path(folder), use_kafka=bootstrap is not None)
        demo.start()
        service = demo.service
        where = f"through Kafka at {bootstrap}" if bootstrap else "in-process, with no broker"
        console.print(f"Running {where}. Metrics: {service.board.url}/metrics. Ctrl-C stops.")
        while not service.stop.wait(2) and demo.elapsed_s < (seconds or float("inf")):
            console.rule(flows.story(demo.elapsed_s) or "ordinary traffic")
            for monitor, view in service.board.views():
                if result := view.latest or view.current:
                    console.print(monitor.render(result))
        service.stop.set()
        service.wait()
