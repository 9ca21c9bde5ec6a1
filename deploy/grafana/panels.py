"""The few kinds of panel that the dashboards are made of."""

from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import Any, NamedTuple, TypeVar

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    table,
    timeseries,
)
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
INFINITY = "yesoreyeram-infinity-datasource"
_EXPLORER = "${page:raw}/explore?start=${__from}&end=${__to}"

Panel = timeseries.Panel | stat.Panel | bargauge.Panel | table.Panel
P = TypeVar("P", timeseries.Panel, stat.Panel, bargauge.Panel, table.Panel)


class Column(NamedTuple):
    """A table's column of values. One with no heading only brings its labels."""

    heading: str
    query: str
    unit: str = "short"


class ExplorerQuery(Dataquery, Builder[Dataquery]):
    """The rates of a field's largest values, for the Infinity plugin, which the SDK lacks."""

    def __init__(self, field: str) -> None:
        self._field = field

    def build(self) -> Dataquery:
        return self

    def to_json(self) -> dict[str, Any]:
        kinds = {"time": "timestamp", self._field: "string", "bps": "number"}
        question = "start=${__from}&end=${__to}&step=auto&where=${where:percentencode}"
        return {
            "refId": "A",
            "type": "csv",
            "source": "url",
            "parser": "backend",
            "format": "timeseries",  # One line for each value of the column of strings.
            "url": f"/api/v1/query?format=csv&by={self._field}&{question}",
            "url_options": {"method": "GET"},
            "columns": [{"selector": n, "text": n, "type": kind} for n, kind in kinds.items()],
        }


def lines(
    title: str, about: str, unit: str, queries: Mapping[str, str], width: int = 8
) -> timeseries.Panel:
    """`queries` maps legends to PromQL. A legend that ends in "bound" is drawn dashed."""
    legend = common.VizLegendOptions().show_legend(True).placement(options.LegendPlacement.BOTTOM)
    dashed = model.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [4, 4]})
    panel = _described(timeseries.Panel(), title, about, unit).span(width).height(8)
    panel.legend(legend).axis_soft_min(0).show_points(options.VisibilityMode.NEVER)
    panel.tooltip(
        common.VizTooltipOptions()
        .mode(options.TooltipDisplayMode.MULTI)
        .sort(options.SortOrder.DESCENDING)
    )
    for letter, (name, query) in zip(ascii_uppercase, queries.items(), strict=False):
        panel.with_target(_query(letter, query, name).range())
        if name.endswith("bound"):
            panel.override_by_query(letter, [dashed])
    return panel


def explored(title: str, field: str) -> timeseries.Panel:
    panel = lines(title, "The ten largest, estimated from the explorer's samples.", "bps", {}, 12)
    panel.datasource(model.DataSourceRef(type_val=INFINITY, uid=SOURCE.uid))
    return panel.display_name("${__field.labels." + field + "}").with_target(ExplorerQuery(field))


def number(title: str, about: str, unit: str, query: str, bad: float | None = None) -> stat.Panel:
    """The value now, in red from `bad` up."""
    panel = _described(stat.Panel(), title, about, unit).span(4).height(4)
    panel.graph_mode(options.BigValueGraphMode.NONE).reduce_options(_latest())
    panel.thresholds(_colours("text") if bad is None else _colours("green", bad))
    return panel.with_target(_query("A", query, title).instant())


def bars(title: str, about: str, unit: str, query: str) -> bargauge.Panel:
    """The value now, for each key."""
    panel = _described(bargauge.Panel(), title, about, unit).span(8).height(8).min(0)
    panel.orientation(options.VizOrientation.HORIZONTAL).reduce_options(_latest())
    panel.display_mode(options.BarGaugeDisplayMode.BASIC).thresholds(_colours("blue"))
    # Without a display name, Grafana leaves a lone bar unlabelled.
    panel.display_name("${__field.labels.key}")
    return panel.with_target(_query("A", f"sort_desc({query})", "{{key}}").instant())


def listing(
    title: str, about: str, labels: Sequence[str], columns: Sequence[Column]
) -> table.Panel:
    """The values now, joined on the labels that all the queries have. `labels` come first."""
    panel = _described(table.Panel(), title, about, "short").span(24).height(6)
    headings = {}
    for letter, column in zip(ascii_uppercase, columns, strict=False):
        panel.with_target(_query(letter, column.query, "").instant().format(PromQueryFormat.TABLE))
        headings[f"Value #{letter}"] = column.heading
        if column.heading:
            panel.override_by_name(column.heading, [model.DynamicConfigValue("unit", column.unit)])
    layout = {
        "excludeByName": {"Time": True} | {name: True for name, h in headings.items() if not h},
        "indexByName": {name: place for place, name in enumerate([*labels, *headings])},
        "renameByName": headings,
    }
    panel.with_transformation(model.DataTransformerConfig("merge", options={}))
    panel.with_transformation(model.DataTransformerConfig("organize", options=layout))
    return panel.inspect(True)  # It shows a cell in full, with a button to copy it.


def explorable(panel: P, field: str, where: str) -> P:
    """Link a field to the explorer. `where` is part of a URL, and may hold Grafana's variables."""
    return linked(panel, field, "Explore", f"{_EXPLORER}&where={where}")


def linked(panel: P, field: str, title: str, url: str) -> P:
    """With no field, link every number."""
    link = {"title": title, "url": url, "targetBlank": True}
    links = [model.DynamicConfigValue("links", [link])]
    if field:
        return panel.override_by_name(field, links)
    return panel.override_by_field_type("number", links)


def page(
    title: str, uid: str, rows: Mapping[str, Sequence[Panel]], source: str = "prometheus"
) -> dashboard.Dashboard:
    made = dashboard.Dashboard(title).uid(uid).tags(["sketchwatch"]).readonly()
    made.time("now-1h", "now").refresh("30s").tooltip(model.DashboardCursorSync.CROSSHAIR)
    made.link(
        dashboard.DashboardLink("sketchwatch")
        .type(model.DashboardLinkType.DASHBOARDS)
        .tags(["sketchwatch"])
        .keep_time(True)
    )
    made.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type(source))
    made.with_variable(
        dashboard.TextBoxVariable("page").label("Live page").default_value("http://127.0.0.1:9464")
    )
    made.link(
        dashboard.DashboardLink("Explore")
        .type(model.DashboardLinkType.LINK)
        .url(_EXPLORER)
        .target_blank(True)
    )
    for row, (heading, panels) in enumerate(rows.items(), 1):
        made.with_row(dashboard.Row(heading).id(100 * row))
        for place, panel in enumerate(panels, 1):
            made.with_panel(panel.id(100 * row + place))
    return made


def choice(name: str, metric: str) -> dashboard.QueryVariable:
    """A drop-down of the values of the label `name`."""
    variable = dashboard.QueryVariable(name).label(name.capitalize()).datasource(SOURCE)
    variable.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    variable.sort(model.VariableSort.ALPHABETICAL_ASC)
    return variable.query(f"label_values({metric}, {name})")


def choices(name: str, title: str, metric: str) -> dashboard.QueryVariable:
    """The same, for any number of values. Match it with =~."""
    everything = model.VariableOption(text="All", value="$__all")
    variable = choice(name, metric).label(title).multi(True).include_all(True)
    return variable.all_value(".*").current(everything)


def _described(panel: P, title: str, about: str, unit: str) -> P:
    return panel.title(title).description(about).unit(unit).datasource(SOURCE)


def _query(letter: str, query: str, legend: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().ref_id(letter).expr(query).legend_format(legend)


def _latest() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def _colours(usual: str, red_from: float | None = None) -> dashboard.ThresholdsConfig:
    steps = [model.Threshold(color=usual)]
    steps += [] if red_from is None else [model.Threshold(red_from, "red")]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)
