"""Writes the dashboards' JSON with Grafana's SDK: python -m deploy.grafana.build"""

from pathlib import Path

from grafana_foundation_sdk.builders.common import TableSortByFieldState
from grafana_foundation_sdk.builders.dashboard import Dashboard, TextBoxVariable
from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.grafana.panels import (
    INFINITY,
    Column,
    P,
    Panel,
    bars,
    choice,
    choices,
    explorable,
    explored,
    lines,
    linked,
    listing,
    number,
    page,
)

FOLDER = Path(__file__).with_name("dashboards")


def _of(metric: str, monitor: str, by: str = "monitor") -> str:
    # A monitor moves between workers, so its series must not depend on the instance.
    return f'max by ({by}) (sketchwatch_{metric}{{monitor="{monitor}"}})'


def _per_second(metric: str, monitor: str) -> str:
    return f"{_of(metric, monitor)} / {_of('window_length_seconds', monitor)}"


def _rate(counter: str, by: str) -> str:
    return f"sum by ({by}) (rate(sketchwatch_{counter}_total[$__rate_interval]))"


def _bounded(monitor: str, legend: str = "", by: str = "monitor") -> dict[str, str]:
    names = {
        "estimate": "estimate",
        "lower bound": "estimate_lower",
        "upper bound": "estimate_upper",
    }
    return {legend + name: _of(metric, monitor, by) for name, metric in names.items()}


def _with_sampling(monitor: str) -> dict[str, str]:
    """For each key. Where routers sample, the bounds allow for that."""
    queries = _bounded(monitor, "{{key}} ", "key")
    for side in ("lower", "upper"):
        legend = "{{key}} " + f"{side} bound"
        queries[legend] = f"{_of(f'sampling_{side}', monitor, 'key')} or {queries[legend]}"
    return queries


def _named(metric: str, monitor: str) -> str:
    """For each key, with the label `name` where it has one."""
    values, names = _of(metric, monitor, "key"), _of("key_info", monitor, "key, name")
    return f"{values} * on (key) group_left (name) topk by (key) (1, {names}) or on (key) {values}"


def _talkers(noun: str, field: str) -> list[Panel]:
    bits, packets = (_named(unit, f"top-{noun}") for unit in ("bps", "pps"))
    about = "The rate in each window. A line ends when its address leaves the list."
    key, where = "{{key}} {{name}}", field + "%3D${__field.labels.key}"
    now = bars(f"Top {noun} now", "The rate in the last final window.", "bps", bits)
    return [
        explorable(lines(f"Top {noun}", about, "bps", {key: bits}), "", where),
        explorable(lines(f"Top {noun}, in packets", about, "pps", {key: packets}), "", where),
        explorable(now, "", where),
    ]


_LINK, _MOST_LINES = "router, interface", 10


def _usage(metric: str, by: str, *matchers: str) -> str:
    return f"max by ({by}) ({_selected(metric, matchers)})"


def _selected(metric: str, matchers: tuple[str, ...]) -> str:
    return f"sketchwatch_{metric}" + ("{" + ", ".join(matchers) + "}" if matchers else "")


def _largest(metric: str, by: str, *matchers: str) -> str:
    """Those with the highest peaks in the period. A plain topk would choose anew at each step."""
    peaks = f"max by ({by}) (max_over_time({_selected(metric, matchers)}[$__range] @ end()))"
    return f"{_usage(metric, by, *matchers)} and topk({_MOST_LINES}, {peaks})"


def _to_usage_page(panel: P, field: str, name: str, *labels: str) -> P:
    origin = "__data.fields" if field else "__field.labels"
    query = "&".join(f"{label}=${{{origin}.{label}:percentencode}}" for label in labels)
    return linked(panel, field, "Open the page", f"${{page:raw}}/{name}?{query}")


def _link_lines(title: str, metric: str, unit: str, width: int, *matchers: str) -> Panel:
    query = _largest(metric, f"{_LINK}, direction", *matchers)
    about = f"Over the last minute, for the {_MOST_LINES} with the highest peaks."
    panel = lines(title, about, unit, {"{{router}} {{interface}} {{direction}}": query}, width)
    panel.no_value("List interfaces and their speeds under [[routers]]")
    return _to_usage_page(panel, "", "links", "router", "interface")


def _customer_lines(title: str, width: int, *matchers: str) -> Panel:
    query = _largest("network_bps", "network, direction", *matchers)
    about = f"The {_MOST_LINES} with the highest peaks. In is toward the customer."
    panel = lines(title, about, "bps", {"{{network}} {{direction}}": query}, width)
    panel.no_value("Name your customers under [[networks]]")
    return _to_usage_page(panel, "", "customers", "network")


def _as_lines(width: int, *matchers: str) -> Panel:
    query = _largest("source_as_bps", "asn, name", *matchers)
    about = "What enters by all external links, estimated from a sample of their flows."
    panel = lines("Source ASes", about, "bps", {"AS{{asn}} {{name}}": query}, width)
    panel.no_value("No flow into a link with a speed has a source AS")
    return explorable(panel, "", "src_as%3D${__field.labels.asn}")


def _attack(metric: str, by: str) -> str:
    return f"max by ({by}) (sketchwatch_attack_{metric})"


_ATTACKS = f"count({_attack('bps', 'victim')}) or 0 * max(sketchwatch_ready)"
_ALERTS = 'sum(sketchwatch_alerts_firing{alert!="surge"}) or 0 * max(sketchwatch_ready)'


def attacks() -> Dashboard:
    victim, vector = "victim, network, direction", "victim, vector"
    now = listing(
        "Attacks now",
        "Click a victim to explore its traffic.",
        victim.split(", "),
        [
            Column("Now", _attack("bps", victim), "bps"),
            Column("Packets", _attack("pps", victim), "pps"),
            Column("Peak", _attack("peak_bps", victim), "bps"),
            Column("Peak packets", _attack("peak_pps", victim), "pps"),
            Column("Duration", _attack("duration_seconds", victim), "dtdurations"),
        ],
    )
    described = f"{vector}, filter, separable, source_as, interface"
    vectors = listing(
        "Vectors and their filters",
        "Inspect a filter to copy it. If it is not separable, it is not known to be safe. "
        "Where Also drops is empty, that is unknown.",
        described.split(", "),
        [
            Column("Rate", _attack("vector_bps", vector), "bps"),
            Column("Packets", _attack("vector_pps", vector), "pps"),
            Column("Sources", _attack("vector_sources", vector)),
            Column("Also drops", _attack("vector_collateral_bps", vector), "bps"),
            Column("", _attack("vector_info", described)),
        ],
    )
    surges = listing(
        "Surges now",
        "Traffic that is large and new, but not known to be hostile. These are no attacks.",
        victim.split(", "),
        [
            Column(heading, f"max by ({victim}) (sketchwatch_surge_{metric})", unit)
            for heading, metric, unit in (
                ("Now", "bps", "bps"),
                ("Packets", "pps", "pps"),
                ("Peak", "peak_bps", "bps"),
                ("Duration", "duration_seconds", "dtdurations"),
            )
        ],
    )

    def highest(metric: str) -> str:
        return f"max by ({victim}) (max_over_time(sketchwatch_attack_{metric}[$__range]))"

    past = listing(
        "Victims in this period",
        "Of each victim's attacks, ended ones too, the highest and the longest.",
        victim.split(", "),
        [
            Column("Peak", highest("peak_bps"), "bps"),
            Column("Peak packets", highest("peak_pps"), "pps"),
            Column("Longest", highest("duration_seconds"), "dtdurations"),
        ],
    )
    to_victim = "dst_addr%20in%20(${__data.fields.victim})"
    over_time = [
        lines(title, "Each vector.", unit, {"{{victim}} {{vector}}": _attack(metric, vector)})
        .fill_opacity(20)
        .no_value("No attack in this period")
        for title, unit, metric in (
            ("Bits", "bps", "vector_bps"),
            ("Packets", "pps", "vector_pps"),
            ("Sources", "short", "vector_sources"),
        )
    ]
    rows: dict[str, list[Panel]] = {
        "Now": [
            explorable(now, "victim", to_victim),
            explorable(vectors, "vector", "${__data.fields.filter:percentencode}"),
            explorable(surges, "victim", to_victim),
        ],
        "Over time": [*over_time, explorable(past, "victim", to_victim)],
    }
    return page("Attacks", "sketchwatch-attacks", rows)


def traffic() -> Dashboard:
    last, top = "In the last final window.", "top-sources"
    bits, packets = (_of(f"window_{unit}", top) for unit in ("bps", "pps"))
    flows, true_rate = _per_second("window_records", top), "Long flows are spread over their time."
    share = f"{_of('estimate_lower', top)} / {_of('window_weight', top)}"
    firing = "max by (alert, key) (sketchwatch_alert_firing)"
    rows: dict[str, list[Panel]] = {
        "Now": [
            number("Attacks", "See the Attacks dashboard.", "none", _ATTACKS, bad=1),
            number("Alerts", "Firing now, without surges.", "none", _ALERTS, bad=1),
            number("Traffic", last, "bps", bits),
            number("Packets", last, "pps", packets),
            number("Flows a second", last, "short", flows),
            number("Sources", last, "short", _of("estimate", "distinct-sources")),
            number("Destinations", last, "short", _of("estimate", "distinct-destinations")),
            number("Largest source", "Its share of bytes is at least this.", "percentunit", share),
            lines("All traffic", true_rate, "bps", {"all": bits}),
            lines("All packets", true_rate, "pps", {"all": packets}),
            lines(
                "Alerts by key",
                "A band for as long as an alert fires for a key.",
                "none",
                {"{{alert}} {{key}}": firing},
            )
            .fill_opacity(30)
            .decimals(0)
            .no_value("No alert in this period"),
        ],
        "Top talkers": [*_talkers("sources", "src_addr"), *_talkers("destinations", "dst_addr")],
        "Links, customers and ASes": [
            _link_lines("Utilisation", "link_utilisation_ratio", "percentunit", 8),
            _customer_lines("Customers", 8),
            _as_lines(8),
        ],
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
                _with_sampling("$monitor"),
                24,
            )
        ],
    }
    for panel in rows["Now"][:8]:
        panel.span(3)
    made = page("Traffic", "sketchwatch-traffic", rows)
    return made.with_variable(choice("monitor", "sketchwatch_estimate"))


def usage() -> Dashboard:
    router, customer = 'router=~"$router"', 'network=~"$network"'
    link, inward, outward = (router, 'interface=~"$interface"'), 'direction="in"', 'direction="out"'
    links = listing(
        "Links now",
        "Over the last minute. Full is the fuller direction's share of the speed.",
        _LINK.split(", "),
        [
            Column("Full", _usage("link_utilisation_ratio", _LINK, *link), "percentunit"),
            Column("In", _usage("link_bps", _LINK, *link, inward), "bps"),
            Column("Out", _usage("link_bps", _LINK, *link, outward), "bps"),
            Column("Speed", _usage("link_speed_bps", _LINK, *link), "bps"),
        ],
    )
    customers = listing(
        "Customers now",
        "Over the last minute. For a bill, use `sketchwatch usage`, whose sums are exact.",
        ["network"],
        [
            Column("In", _usage("network_bps", "network", customer, inward), "bps"),
            Column("Out", _usage("network_bps", "network", customer, outward), "bps"),
        ],
    )
    for table, heading in (links, "Full"), (customers, "In"):
        table.height(9).sort_by([TableSortByFieldState().display_name(heading).desc(True)])
    rows: dict[str, list[Panel]] = {
        "Links": [
            _to_usage_page(links, "interface", "links", "router", "interface"),
            _link_lines("Utilisation", "link_utilisation_ratio", "percentunit", 12, *link),
            _link_lines("Link traffic", "link_bps", "bps", 12, *link),
        ],
        "Customers": [
            _to_usage_page(customers, "network", "customers", "network"),
            _customer_lines("To customers", 12, customer, inward),
            _customer_lines("From customers", 12, customer, outward),
        ],
        "ASes": [_as_lines(24, 'asn=~"$asn"')],
    }
    made = page("Links and customers", "sketchwatch-usage", rows)
    for name, title, metric in (
        ("router", "Router", "sketchwatch_link_bps"),
        ("interface", "Interface", _selected("link_bps", (router,))),
        ("network", "Customer", "sketchwatch_network_bps"),
        ("asn", "AS", "sketchwatch_source_as_bps"),
    ):
        made.with_variable(choices(name, title, metric))
    return made


def explorer() -> Dashboard:
    fields = {
        "Sources": "src_addr",
        "Destinations": "dst_addr",
        "Source ASes": "src_as",
        "Destination ports": "dst_port",
    }
    rows = {"Traffic that matches the filter": [explored(*each) for each in fields.items()]}
    made = page("Explorer", "sketchwatch-explorer", rows, INFINITY).refresh("1m")
    return made.with_variable(TextBoxVariable("where").label("Filter").default_value(""))


def routers() -> Dashboard:
    router = "router, name"

    def highest(gauge: str, by: str = router) -> str:
        return f"max by ({by}) (sketchwatch_router_{gauge})"

    def over_time(title: str, about: str, unit: str, query: str) -> Panel:
        return lines(title, about, unit, {"{{name}} {{router}}": query}, 12)

    def warning(problem: str) -> str:
        return highest(f'warning{{problem=~"{problem}"}}')

    flows, offset = _rate("router_flows", router), highest("clock_offset_seconds")
    table = listing(
        "Routers",
        "A 1 in the last three columns is a warning. The live page says what to change.",
        router.split(", "),
        [
            Column("Flows a second", flows),
            Column("Last seen", f"time() - {highest('last_seen_timestamp_seconds')}", "s"),
            Column("Samples 1 in", highest("sampling_rate"), "none"),
            Column("Clock offset", offset, "s"),
            Column("States no rate", warning("no_sampling_rate")),
            Column("Sends no bytes", warning("no_bytes")),
            Column("Wrong clock", warning("clock_.*")),
        ],
    )
    warnings = {"{{name}} {{router}} {{problem}}": highest("warning", f"{router}, problem")}
    rows: dict[str, list[Panel]] = {
        "Now": [explorable(table.height(9), "router", "sampler_address%3D${__data.fields.router}")],
        "Over time": [
            over_time("Flows", "From each router.", "cps", flows),
            over_time("Sampling", "1 in this many packets.", "none", highest("sampling_rate")),
            over_time("Clock offset", "Positive is ahead of Kafka's clock.", "s", offset),
            lines("Warnings", "1 while a warning holds.", "none", warnings, 12).decimals(0),
        ],
    }
    return page("Routers", "sketchwatch-routers", rows)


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
        for make in (traffic, usage, explorer, attacks, routers, health)
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
