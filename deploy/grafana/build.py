"""Writes the dashboards' JSON with Grafana's SDK: python -m deploy.grafana.build"""

from pathlib import Path

from grafana_foundation_sdk.builders.dashboard import Dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.grafana.panels import Panel, bars, choice, lines, number, page

FOLDER = Path(__file__).with_name("dashboards")


def _of(metric: str, monitor: str, by: str = "monitor") -> str:
    # A monitor moves between workers, so its series must not depend on the instance.
    return f'max by ({by}) (sketchwatch_{metric}{{monitor="{monitor}"}})'


def _per_second(metric: str, monitor: str, by: str = "monitor") -> str:
    length = _of("window_length_seconds", monitor)
    return f"{_of(metric, monitor, by)} / on (monitor) group_left () {length}"


def _rate(counter: str, by: str) -> str:
    return f"sum by ({by}) (rate(sketchwatch_{counter}_total[$__rate_interval]))"


def _bounded(monitor: str, legend: str = "", by: str = "monitor") -> dict[str, str]:
    names = {
        "estimate": "estimate",
        "lower bound": "estimate_lower",
        "upper bound": "estimate_upper",
    }
    return {legend + name: _of(metric, monitor, by) for name, metric in names.items()}


def _talkers(noun: str) -> list[Panel]:
    bits = "8 * " + _per_second("estimate", f"top-{noun}", "monitor, key")
    about = "The mean rate over each window. A line ends when its address leaves the list."
    return [
        lines(f"Top {noun}", about, "bps", {"{{key}}": bits}, 16),
        bars(f"Top {noun} now", "The mean rate over the last final window.", "bps", bits),
    ]


def traffic() -> Dashboard:
    last, top = "In the last final window.", "top-sources"
    bits, flows = "8 * " + _per_second("window_weight", top), _per_second("window_records", top)
    share = f"{_of('estimate_lower', top)} / {_of('window_weight', top)}"
    firing = "max by (alert, key) (sketchwatch_alert_firing)"
    rows: dict[str, list[Panel]] = {
        "Now": [
            number("Alerts", "Firing now.", "none", "sum(sketchwatch_alerts_firing)", bad=1),
            number("Traffic", last, "bps", bits),
            number("Flows a second", last, "short", flows),
            number("Sources", last, "short", _of("estimate", "distinct-sources")),
            number("Destinations", last, "short", _of("estimate", "distinct-destinations")),
            number("Largest source", "Its share of bytes is at least this.", "percentunit", share),
            lines("All traffic", "Exact, after scaling for sampling.", "bps", {"all": bits}, 12),
            lines(
                "Alerts by key",
                "A band for as long as an alert fires for a key.",
                "none",
                {"{{alert}} {{key}}": firing},
                12,
            )
            .fill_opacity(30)
            .decimals(0)
            .no_value("No alert in this period"),
        ],
        "Top talkers": [*_talkers("sources"), *_talkers("destinations")],
        "Spread": [
            lines(
                "Distinct sources",
                "In each window. A jump without more bytes suggests spoofed sources.",
                "short",
                _bounded("distinct-sources"),
            ),
            lines(
                "Distinct destinations",
                "In each window. A jump suggests a scan.",
                "short",
                _bounded("distinct-destinations"),
            ),
            lines(
                "Concentration (F2)",
                "The sum over address pairs of their bytes squared. It rises when a few dominate.",
                "sci",
                _bounded("traffic-variance"),
            ),
        ],
        "Any monitor": [
            lines(
                "$monitor",
                "For each window, in the monitor's own unit. Choose it at the top of the page.",
                "short",
                _bounded("$monitor", "{{key}} ", "key"),
                24,
            )
        ],
    }
    made = page("Traffic", "sketchwatch-traffic", rows)
    return made.with_variable(choice("monitor", "sketchwatch_estimate"))


def health() -> Dashboard:
    def rates(title: str, about: str, counter: str, *labels: str, unit: str = "cps") -> Panel:
        legend = " ".join("{{" + label + "}}" for label in labels)
        return lines(title, about, unit, {legend: _rate(counter, ", ".join(labels))})

    def levels(title: str, about: str, gauge: str, label: str, unit: str, how: str) -> Panel:
        query = f"{how} by ({label}) (sketchwatch_{gauge})"
        return lines(title, about, unit, {"{{" + label + "}}": query})

    down = 'sum(1 - (sketchwatch_ready or up{job="sketchwatch"}))'
    reading = "sum(rate(sketchwatch_records_total[$__rate_interval]))"
    delay = "max(sketchwatch_watermark_delay_seconds)"
    lost = "sum(sketchwatch_lost_messages_total)"
    rows: dict[str, list[Panel]] = {
        "Now": [
            number("Workers ready", "Their /readyz passes.", "none", "sum(sketchwatch_ready)"),
            number("Workers not ready", "Down, or waiting for something.", "none", down, bad=1),
            number("Records a second", "Of all streams.", "short", reading),
            number("Lag", "Messages not yet read.", "short", "sum(sketchwatch_lag_messages)"),
            number("Result age", "Up to a window plus the grace is normal.", "s", delay),
            number("Lost messages", "Since the workers started.", "short", lost, bad=1),
        ],
        "Ingest": [
            rates("Records", "Decoded.", "records", "stream"),
            rates("Input", "Read from source topics.", "input_bytes", "stream", unit="Bps"),
            levels("Lag", "If it grows, add workers.", "lag_messages", "stream", "short", "sum"),
            rates("Unreadable records", "See the dead letters.", "rejected_records", "stream"),
            rates("Late records", "In no result. Raise the grace.", "late_records", "monitor"),
            levels(
                "Paused", "1 while it waits for merge.", "ingest_paused", "stream", "none", "max"
            ),
        ],
        "Merge and delivery": [
            rates("Partials", "From ingest to merge.", "partial_bytes", "stream", unit="Bps"),
            levels(
                "Merge lag",
                "Partials not applied.",
                "merge_lag_messages",
                "partition",
                "short",
                "max",
            ),
            levels(
                "Result age",
                "How far final windows are behind the clock.",
                "watermark_delay_seconds",
                "monitor",
                "s",
                "max",
            ),
            rates("Published", "Results and alerts.", "published_messages", "topic"),
            levels(
                "Incomplete windows",
                "1 if the last final window lacks records.",
                "window_incomplete",
                "monitor",
                "none",
                "max",
            ),
            lines(
                "Retries and rebalances",
                "All should be 0 while nothing is restarting.",
                "cps",
                {
                    "Kafka errors in {{stage}}": _rate("kafka_errors", "stage"),
                    "rebalances of {{stage}}": _rate("rebalances", "stage"),
                    "Alertmanager failures": _rate("alertmanager_failures", "job"),
                },
            ),
        ],
        "Resources": [
            rates(
                "CPU", "100% is one core.", "process_cpu_seconds", "instance", unit="percentunit"
            ),
            levels(
                "Memory", "Resident.", "process_resident_memory_bytes", "instance", "bytes", "max"
            ),
            levels("Disk", "The state directory.", "state_bytes", "instance", "bytes", "max"),
        ],
        "Documents and matrices (empty without such streams)": [
            rates("Documents", "Added to the index.", "documents_indexed", "monitor"),
            rates("Duplicates", "Pairs found.", "duplicates", "monitor", "relation"),
            rates("Matrices", "By what became of them.", "matrices", "monitor", "outcome"),
        ],
    }
    return page("Service health", "sketchwatch-health", rows)


def files() -> dict[Path, str]:
    encode = JSONEncoder(sort_keys=True, indent=2).encode
    return {
        FOLDER / f"{make.__name__}.json": encode(make().build()) + "\n"
        for make in (traffic, health)
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
