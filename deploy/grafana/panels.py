"""The few kinds of panel that the dashboards are made of."""

from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import TypeVar

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    timeseries,
)
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")

Panel = timeseries.Panel | stat.Panel | bargauge.Panel
P = TypeVar("P", timeseries.Panel, stat.Panel, bargauge.Panel)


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


def page(title: str, uid: str, rows: Mapping[str, Sequence[Panel]]) -> dashboard.Dashboard:
    made = dashboard.Dashboard(title).uid(uid).tags(["sketchwatch"]).readonly()
    made.time("now-1h", "now").refresh("30s").tooltip(model.DashboardCursorSync.CROSSHAIR)
    made.link(
        dashboard.DashboardLink("sketchwatch")
        .type(model.DashboardLinkType.DASHBOARDS)
        .tags(["sketchwatch"])
        .keep_time(True)
    )
    made.with_variable(
        dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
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
