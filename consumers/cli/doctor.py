"""sketchwatch doctor"""

import json
import sys
from collections import Counter, defaultdict
from pathlib import Path

import click
import msgspec

from consumers.cli import options
from consumers.core.errors import UserError
from consumers.core.units import counted
from consumers.service import loader, planning
from consumers.service.doctor.checkup import config_lines, examine
from consumers.service.doctor.findings import Finding

_COLOURS = {"ok": "green", "warning": "yellow", "problem": "red"}


@click.command()
@options.config
@options.bootstrap
@click.option("--topic", metavar="NAME", help="The source topic, in place of the config's.")
def doctor(config: Path | None, bootstrap: str | None, topic: str | None) -> None:
    settings = loader.load(config, {"kafka.bootstrap": bootstrap})
    if topic:
        if len(settings.streams) > 1:
            raise UserError("--topic is for a config with one stream")
        table = settings.streams[0] if settings.streams else {"name": "flows"}
        settings = msgspec.structs.replace(settings, streams=({**table, "topic": topic},))
    plan = planning.build(settings, config)
    levels, by_stream = Counter[str](), defaultdict[str, list[Finding]](list)
    click.secho(f"Kafka at {settings.kafka.bootstrap}", bold=True)
    for stream, finding in examine(plan):
        if stream and stream.name not in by_stream:
            click.secho(f"\nStream {stream.name}", bold=True)
            if topic and not finding.stream_line.startswith("topic"):
                by_stream[stream.name].append(Finding("ok", "", f"topic = {json.dumps(topic)}"))
        if stream:
            by_stream[stream.name].append(finding)
        if finding.text:
            levels[finding.level] += 1
            level = click.style(f"{finding.level:8}", fg=_COLOURS[finding.level])
            click.echo(f"  {level} {finding.text}")
    click.echo(
        f"\n{counted(levels['problem'], 'problem')}, {counted(levels['warning'], 'warning')}"
    )
    if tables := config_lines(by_stream):
        place = f"these tables of {config}" if config else "a file, and give it with -c"
        click.echo(f"\n# Add to {place}:\n" + "\n\n".join(tables))
    sys.exit(1 if levels["problem"] else 0)
