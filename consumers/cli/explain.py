"""sketchwatch explain"""

from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import urlencode

import click

from consumers.cli import answers, options
from consumers.cli.startup import load_numba
from consumers.core.config.settings import Settings
from consumers.core.messages.explanations import Explanation
from consumers.core.units import now_ms
from consumers.events.explorer.question import Comparison
from consumers.service import loader
from consumers.terminal.explanations import lines


@click.command()
@options.config
@options.url
@click.option("--start", metavar="TIME", required=True, help=f"When it changed. {options.TIME}")
@click.option("--end", metavar="TIME", help="By default, now, or the end of the files.")
@click.option(
    "--against",
    metavar="DURATION",
    help="Compare with so much earlier, such as 1d. By default, with the time just before.",
)
@options.timezone
@options.where
@options.measure
@options.explorer
@options.stream
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.argument("files", nargs=-1, type=Path, metavar="[FILE]...")
def explain(
    config: Path | None,
    url: str | None,
    stream: str | None,
    as_json: bool,
    files: Sequence[Path],
    **asked: str | None,
) -> None:
    answers.check_source(files, stream)
    parameters = {name: text for name, text in asked.items() if text}
    comparison, settings = Comparison.read(parameters, now_ms()), loader.load(config)

    def show(found: Explanation) -> None:
        if as_json:
            return answers.write_json(found)
        text = "".join(f"{line}\n" for line in lines(found, comparison.question.zone))
        answers.write(text, found.warnings)

    if files:
        _ask_files(settings, config, (stream, asked["monitor"]), files, comparison, show)
    else:
        client, path = answers.client_for(settings.http, url), "/api/v1/explain"
        show(
            client.ask(f"{path}?{urlencode(parameters)}", Explanation, settings.http.query_timeout)
        )


def _ask_files(
    settings: Settings,
    config: Path | None,
    names: tuple[str | None, str | None],
    files: Sequence[Path],
    comparison: Comparison,
    show: Callable[[Explanation], None],
) -> None:
    load_numba()
    # Asking a worker needs none of these, and they are slow to load.
    from consumers.cli.reading import merged_from, print_config_warnings
    from consumers.events.explorer.explain.explanation import Explain
    from consumers.service.exploring import plan_for_files

    plan, monitor = plan_for_files(settings, config, *names, comparison.question, like=files[0])
    print_config_warnings(plan)
    asking = Explain(monitor, comparison)
    with merged_from(plan, monitor, files) as look:
        show(asking.run(look))
