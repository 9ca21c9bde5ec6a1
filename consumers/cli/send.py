"""sketchwatch send"""

import sys
from collections.abc import Sequence
from pathlib import Path

import click

from consumers.cli import options
from consumers.cli.progress import print_recognised_formats, progress_over
from consumers.core.errors import InputError
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.publisher import Publisher
from consumers.service import loader, planning


@click.command()
@options.config
@options.stream
@options.bootstrap
@options.files
def send(
    config: Path | None, stream: str | None, bootstrap: str | None, files: Sequence[Path]
) -> None:
    checked = planning.build(loader.load(config, {"kafka.bootstrap": bootstrap}), config)
    source = checked.stream(stream).format
    print_recognised_formats(source)
    sent = 0
    with progress_over(files) as progress:
        publisher = Publisher(Clients(checked.settings.kafka), source.topic)
        try:
            for path in files:
                for messages in source.read_file(path, progress):
                    for index in (messages.ends > messages.starts).nonzero()[0].tolist():
                        publisher.send(source.payload(messages, index))
                        sent += 1
        finally:
            publisher.drain()
            print(f"{sent:,} messages sent to {source.topic}", file=sys.stderr)
    if not sent:
        raise InputError("nothing was sent: the input is empty")
