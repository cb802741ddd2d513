"""The Grafana dashboards on Prometheus. `python -m deploy.generate` writes them as JSON."""

from itertools import count
from string import ascii_uppercase
from typing import Any, NamedTuple

from grafana_foundation_sdk.builders import common as parts
from grafana_foundation_sdk.builders import dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.models import common
from grafana_foundation_sdk.models import dashboard as model

_SOURCE = common.DataSourceRef("prometheus", "${datasource}")
_COLUMNS = 24
_GROUP = 'group="$group"'
_SERIES = '{series="$series"}'


class _Panel(NamedTuple):
    title: str
    meaning: str
    unit: str
    queries: dict[str, str]
    """PromQL by legend."""
    number: bool = False
    """Show the newest value and no graph."""


def dashboards() -> dict[str, model.Dashboard]:
    """By file name."""
    health = _dashboard("service health", _service_health()).time("now-6h", "now")
    quality = (
        _dashboard("forecast quality", _forecast_quality())
        .time("now-7d", "now")
        .with_variable(_choice("group", "foreband_scored_total"))
        .with_variable(_choice("horizon", "foreband_member_weight_total"))
        .with_variable(_choice("series", "foreband_watched_scored_total"))
        .with_variable(
            dashboard.IntervalVariable("window")
            .values("1h,6h,1d,7d")
            .current(model.VariableOption(True, "1d", "1d"))
        )
    )
    return {"service-health.json": health.build(), "forecast-quality.json": quality.build()}


def _service_health() -> dict[str, list[_Panel]]:
    def rate(metric: str, by: str) -> str:
        return f"sum by ({by}) (rate(foreband_{metric}[$__rate_interval]))"

    def quantile(level: float, metric: str, by: str = "le") -> str:
        return f"histogram_quantile({level}, {rate(f'{metric}_bucket', by)})"

    def spread(metric: str) -> dict[str, str]:
        return {"median": quantile(0.5, metric), "95%": quantile(0.95, metric)}

    def number(title: str, meaning: str, query: str, unit: str = "short") -> _Panel:
        return _Panel(title, meaning, unit, {title: query}, number=True)

    workers = '{job="foreband-worker"}'
    return {
        "Now": [
            number("Workers", "That answer Prometheus.", f"sum(up{workers})"),
            number("Ready", "Workers whose /readyz is 200.", "sum(foreband_ready)"),
            number("Partitions", "Owned by some worker.", "sum(foreband_partitions)"),
            number("Series", "Held by all workers.", "sum(foreband_series)"),
            number("Lag", "Readings not yet committed.", "job:foreband_consumer_lag_records:sum"),
            number(
                "Since the last poll",
                "By the slowest worker. A healthy one polls several times a second.",
                "max(timestamp(foreband_series) - (foreband_last_progress_timestamp_seconds > 0))",
                "s",
            ),
            number(
                "Alerts firing",
                "docs/runbook.md has an entry for each.",
                'count(ALERTS{alertname=~"Foreband.+", alertstate="firing"}) or vector(0)',
            ),
        ],
        "Throughput": [
            _Panel(
                "Readings",
                "Each one that advanced its series has a forecast, unless its step is stale.",
                "ops",
                {"{{outcome}}": rate("readings_total", "outcome")},
            ),
            _Panel(
                "Forecasts",
                "Committed, by status.",
                "ops",
                {"{{status}}": rate("forecasts_total", "status")},
            ),
            _Panel(
                "Stale steps",
                "Those that came later than stale_after, and gave no forecast.",
                "ops",
                {"{{group}}": rate("stale_steps_total", "group")},
            ),
            _Panel(
                "Lag by partition",
                "One partition far above the rest has too many of the series.",
                "short",
                {"{{partition}}": "max by (partition) (foreband_consumer_lag_records)"},
            ),
        ],
        "Speed": [
            _Panel(
                "Latency",
                "From the oldest reading of a batch to its commit.",
                "s",
                spread("latency_seconds"),
            ),
            _Panel(
                "Time by stage",
                "The 95th percentile for a batch.",
                "s",
                {"{{stage}}": quantile(0.95, "stage_duration_seconds", "stage, le")},
            ),
            _Panel("Batch size", "Batches grow with the load.", "short", spread("batch_records")),
        ],
        "Faults": [
            _Panel(
                "Fallback share",
                "Of the last 15 minutes' forecasts, those that the fallback made alone.",
                "percentunit",
                {"{{group}}": "group:foreband_fallback_per_forecast:ratio_rate15m"},
            ),
            _Panel(
                "Dead letters",
                "Records that could not be used, by kind.",
                "ops",
                {"{{reason}}": rate("dead_letters_total", "reason")},
            ),
            _Panel(
                "Failures",
                "Of transactions, of Kafka, and of calls to the schema registry or a model.",
                "ops",
                {
                    "transactions": rate("transaction_failures_total", "job"),
                    "Kafka": rate("kafka_failures_total", "job"),
                    "schema registry": rate("schema_registry_failures_total", "job"),
                    "inference for {{group}}": rate("inference_failures_total", "group"),
                    "{{member}} in {{group}}": rate("member_failures_total", "group, member"),
                },
            ),
            _Panel(
                "Losses in Kafka",
                "Since each worker started. All should be 0.",
                "short",
                {
                    "skipped {{topic}}": "sum by (topic) (foreband_skipped_records_total)",
                    "resets of {{topic}}": "sum by (topic) (foreband_offset_resets_total)",
                    "state rewrites": "sum(foreband_state_rewrites_total)",
                },
            ),
        ],
        "Workers": [
            _Panel(
                "Processor",
                "Cores in use. The core of a worker is one thread.",
                "short",
                {"{{instance}}": f"rate(process_cpu_seconds_total{workers}[$__rate_interval])"},
            ),
            _Panel(
                "Memory",
                "Resident. It grows with the series and the horizon.",
                "bytes",
                {"{{instance}}": f"process_resident_memory_bytes{workers}"},
            ),
            _Panel(
                "Time spent restoring",
                "Since each worker started. A worker serves nothing while it restores.",
                "s",
                {"{{instance}}": "foreband_restore_duration_seconds_sum"},
            ),
        ],
    }


def _forecast_quality() -> dict[str, list[_Panel]]:
    def total(metric: str, by: str, *matchers: str) -> str:
        selector = ", ".join((_GROUP, *matchers))
        return f"sum by ({by}) (increase(foreband_{metric}_total{{{selector}}}[$window]))"

    def coverage(by: str) -> str:
        covered, scored = total("covered", f"{by}, coverage"), total("scored", by)
        return f"{covered} / on ({by}) group_left {scored}"

    def relative(metric: str) -> dict[str, str]:
        magnitude = total("absolute_reading", "horizon")
        return {"{{horizon}} ahead": f"{total(metric, 'horizon')} / {magnitude}"}

    def per_forecast(metric: str, by: str, *matchers: str) -> dict[str, str]:
        own, forecasts = total(metric, f"group, {by}", *matchers), total("forecasts", "group")
        return {"{{" + by + "}}": f"{own} / on (group) group_left {forecasts}"}

    def loss(role: str, against: str) -> str:
        return total("paired_loss", "group", f'role="{role}"', f'against="{against}"')

    def versus(role: str, against: str) -> dict[str, str]:
        return {role: f"{loss(role, against)} / {loss(against, role)}"}

    def events(metric: str, by: str) -> str:
        return f"sum by ({by}) (increase(foreband_{metric}_total[$window]))"

    def watched(metric: str, by: str) -> str:
        return f"sum by ({by}) (increase(foreband_watched_{metric}{_SERIES}[$window]))"

    target = f"max by (coverage) (foreband_coverage_target_ratio{{{_GROUP}}})"
    return {
        "Calibration": [
            _Panel(
                "Coverage",
                "The share of readings that each interval held, beside its target.",
                "percentunit",
                {"{{coverage}} interval": coverage("group"), "target {{coverage}}": target},
            ),
            _Panel(
                "Coverage less target, by horizon",
                "The mean over the intervals. Below zero, they are too narrow.",
                "percentunit",
                {
                    "{{horizon}} ahead": f"avg by (horizon) ({coverage('horizon')} "
                    f"- on (coverage) group_left {target})"
                },
            ),
            _Panel(
                "Forecasts with a warning",
                "The share that was made in doubt. docs/messages.md explains each warning.",
                "percentunit",
                per_forecast("warnings", "warning"),
            ),
        ],
        "Accuracy": [
            _Panel(
                "Pinball loss",
                "As a share of the mean absolute reading.",
                "percentunit",
                relative("pinball_loss"),
            ),
            _Panel(
                "Interval width",
                "Of the interval nearest 90%, as a share of the mean absolute reading. "
                "Calibration widens it when the model gets worse.",
                "percentunit",
                relative("interval_width"),
            ),
        ],
        "Schedules, totals and hierarchies": [
            _Panel(
                "Schedules and revisions",
                "Within the window. Extended: its readings were too late for the horizon.",
                "short",
                {
                    "{{timing}}, {{reach}}": total("schedules", "timing, reach"),
                    "revisions": total("revisions", "group"),
                },
            ),
            _Panel(
                "Coverage of totals",
                "Of the interval nearest 90%. It is 0 where none was scored.",
                "percentunit",
                {
                    "{{total}}": f"{total('totals_covered', 'total')} "
                    f"/ clamp_min({total('totals_scored', 'total')}, 1)"
                },
            ),
            _Panel(
                "Reconciliation, in all groups",
                "Within the window. An incomplete forecast has a stand-in for some child.",
                "short",
                {
                    "{{children}}": events("reconciled", "children"),
                    "left out: {{reason}}": events("unused_parts", "reason"),
                },
            ),
        ],
        "Models": [
            _Panel(
                "Ensemble's loss over the fallback's",
                "On the same target times. Below 1, the champion and the members help.",
                "none",
                versus("champion", "fallback"),
            ),
            _Panel(
                "Challenger's loss over the champion's",
                "Each within the ensemble, while a challenger runs. Below 1, it is ahead.",
                "none",
                versus("challenger", "champion"),
            ),
            _Panel(
                "Versions",
                "0 means none.",
                "none",
                {
                    "{{role}}": f"max by (role) (foreband_model_version{{{_GROUP}}})",
                    "{{member}}: {{role}}": "max by (member, role) "
                    f"(foreband_member_version{{{_GROUP}}})",
                },
            ),
        ],
        "Members": [
            _Panel(
                "Weights",
                "Each member's mean share in the median, for the chosen steps ahead.",
                "percentunit",
                per_forecast("member_weight", "member", 'horizon="$horizon"'),
            ),
            _Panel(
                "Absent members",
                "The share of forecasts that went without each. It needs the setting members.",
                "percentunit",
                per_forecast("member_absent", "member"),
            ),
            _Panel(
                "Wait for pretrained models",
                "The age of the first open request. An answer is wanted by the next reading.",
                "s",
                {"{{member}}": f"max by (member) (foreband_member_wait_seconds{{{_GROUP}}})"},
            ),
        ],
        "Drift and retraining, in all groups": [
            _Panel(
                "Alerts",
                "Published within the window. `foreband tail --topic alerts` has the evidence.",
                "short",
                {"{{kind}}": events("alerts", "kind")},
            ),
            _Panel(
                "Drifted series",
                "With a drift alert and no job since. A job starts at a set share of the series.",
                "short",
                {"{{model}}": "max by (model) (foreband_drifted_series)"},
            ),
            _Panel(
                "Jobs and decisions",
                "Within the window. `foreband models list` has the reasons.",
                "short",
                {
                    "{{model}}: training": "max by (model) (foreband_retraining_running)",
                    "{{model}}: awaits approval": "max by (model) "
                    "(foreband_recommended_version > bool 0)",
                    "{{model}}: job {{outcome}}": events("retraining_jobs", "model, outcome"),
                    "{{model}}: {{outcome}}": events("gate_decisions", "model, outcome"),
                },
            ),
        ],
        "A series on the watch list": [
            _Panel(
                "Reading and next step",
                "The quantiles are for the step after the reading, and so lead it by one.",
                "short",
                {
                    "reading": f"max(foreband_watched_reading{_SERIES})",
                    "level {{level}}": f"max by (level) (foreband_watched_forecast{_SERIES})",
                },
            ),
            _Panel(
                "Coverage of the series",
                "At all horizons. One series needs a window of many days.",
                "percentunit",
                {
                    "{{coverage}} interval": f"{watched('covered_total', 'series, coverage')} "
                    f"/ on (series) group_left {watched('scored_total', 'series')}"
                },
            ),
        ],
    }


def _dashboard(name: str, rows: dict[str, list[_Panel]]) -> dashboard.Dashboard:
    board = (
        dashboard.Dashboard(f"Foreband: {name}")
        .uid(f"foreband-{name.replace(' ', '-')}")
        .tags(["foreband"])
        .readonly()
        .refresh("1m")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
    )
    ids = count(1)
    for title, panels in rows.items():
        board.with_row(dashboard.Row(title).id(next(ids)))
        for panel in panels:
            board.with_panel(_drawn(panel).id(next(ids)).span(_COLUMNS // len(panels)))
    return board


def _drawn(panel: _Panel) -> Any:
    drawn: Any
    if panel.number:
        drawn = (
            stat.Panel()
            .height(4)
            .color_mode(common.BigValueColorMode.NONE)
            .reduce_options(parts.ReduceDataOptions().calcs(["last"]))
        )
    else:
        drawn = (
            timeseries.Panel()
            .height(8)
            .legend(parts.VizLegendOptions().show_legend(True))
            .tooltip(parts.VizTooltipOptions().mode(common.TooltipDisplayMode.MULTI))
        )
    for letter, (legend, expression) in zip(ascii_uppercase, panel.queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(letter).expr(expression).legend_format(legend)
        drawn.with_target(query.instant() if panel.number else query.range())
    return drawn.title(panel.title).description(panel.meaning).unit(panel.unit).datasource(_SOURCE)


def _choice(label: str, metric: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(label)
        .datasource(_SOURCE)
        .query(f"label_values({metric}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    )
