"""The Grafana dashboard on the PostgreSQL archive. `python -m deploy.generate` writes it as JSON.

No series' name is ever put into a query. The variable `series` shows names, but holds numbers, and
is quoted all the same, since a link can set a variable to anything.
"""

from textwrap import dedent
from typing import Any, NamedTuple

from grafana_foundation_sdk.builders import common as parts
from grafana_foundation_sdk.builders import dashboard, table, timeseries
from grafana_foundation_sdk.models import common
from grafana_foundation_sdk.models import dashboard as model

_TYPE = "grafana-postgresql-datasource"
_SOURCE = common.DataSourceRef(_TYPE, "${archive}")
_SERIES = "series_id = CAST(${series:sqlstring} AS integer)"
_HORIZON = "horizon = CAST(${horizon:sqlstring} AS integer)"
_SHOWN = "BETWEEN ${__from} AND ${__to}"
_WEEK_MS = 7 * 24 * 3600 * 1000

_READINGS = f"""
    SELECT to_timestamp(time / 1000.0) AS time, value AS reading
    FROM foreband_readings WHERE {_SERIES} AND time {_SHOWN} ORDER BY 1"""

_OVERLOADS = """
    SELECT name AS series, direction, source, probability,
      to_timestamp(target_time / 1000.0) AS "likeliest at", median, capacity, steps
    FROM (
      SELECT *, count(*) OVER own AS steps,
        row_number() OVER (own ORDER BY probability DESC, target_time) AS place
      FROM (
        SELECT DISTINCT ON (series_id, direction, target_time) *
        FROM foreband_overloads JOIN foreband_series ON id = series_id
        WHERE target_time > CAST(extract(epoch FROM now()) * 1000 AS bigint)
          AND CAST(to_timestamp(target_time / 1000.0) AT TIME ZONE timezone AS date)
            = CAST(now() AT TIME ZONE timezone AS date) + 1
        ORDER BY series_id, direction, target_time, probability DESC
      ) AS each_step
      WHERE probability >= 0.2
      WINDOW own AS (PARTITION BY series_id, direction)
    ) AS ranked
    WHERE place = 1 ORDER BY probability DESC, name, direction LIMIT 500"""


class _Sql(NamedTuple):
    """A query, for which Grafana's SDK has no builder."""

    name: str
    sql: str

    def build(self) -> dict[str, Any]:
        query = {"refId": self.name, "rawSql": dedent(self.sql).strip(), "format": "table"}
        return query | {"rawQuery": True, "editorMode": "code"}


def dashboards() -> dict[str, model.Dashboard]:
    """By file name."""
    panels = [
        _chart("Rolling forecast", "Made `horizon` steps ahead.", _published("forecast", _SERIES)),
        _chart("Schedule", "From each day's last gate.", _published("schedule", _SERIES)),
        _table(
            "Tomorrow's overloads",
            "Series with steps tomorrow, in their own time zone, at which a schedule or the latest "
            "forecast gives an overload a chance of 0.2 or more.",
            _OVERLOADS,
        ).span(24),
        *(
            _table(
                f"Scorecard of {title}",
                "The 500 worst series over the time range, beside the reading of a week before, on "
                "the same targets. A ratio below 1 beats that. Excluded readings are left out.",
                _scorecard(kind),
            ).span(12)
            for kind, title in (("forecast", "rolling forecasts"), ("schedule", "schedules"))
        ),
    ]
    names = "SELECT name AS __text, id AS __value FROM foreband_series ORDER BY name"
    horizons = f"SELECT DISTINCT horizon FROM foreband_forecast_steps WHERE {_SERIES} ORDER BY 1"
    board = (
        dashboard.Dashboard("Foreband: archive")
        .uid("foreband-archive")
        .tags(["foreband"])
        .readonly()
        .time("now-7d", "now+2d")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("archive").type(_TYPE))
        .with_variable(_choice("series", names))
        .with_variable(_choice("horizon", horizons))
    )
    for number, panel in enumerate(panels, 1):
        board.with_panel(panel.id(number).height(10).datasource(_SOURCE))
    return {"archive.json": board.build()}


def _published(kind: str, series: str = "TRUE") -> str:
    """One forecast for each target in the time range: reconciled if it was, from the last gate."""
    chosen, order = (_HORIZON, "") if kind == "forecast" else ("TRUE", "gate DESC, ")
    conditions = [each for each in (series, chosen, f"target_time {_SHOWN}") if each != "TRUE"]
    return f"""(
      SELECT DISTINCT ON (series_id, target_time) * FROM foreband_{kind}_steps
      WHERE {" AND ".join(conditions)}
      ORDER BY series_id, target_time, {order}reconciled DESC
    ) AS f"""


def _scorecard(kind: str) -> str:
    return f"""
    SELECT s.name AS series, count(*) AS targets,
      avg(abs(f.median - r.value)) AS "MAE", avg(f.median - r.value) AS bias,
      avg(CAST(r.value BETWEEN f.lower_bound AND f.upper_bound AS integer)) AS coverage,
      avg(f.coverage) AS "stated coverage", avg(abs(w.value - r.value)) AS "MAE of last week",
      sum(abs(f.median - r.value)) / nullif(sum(abs(w.value - r.value)), 0) AS ratio
    FROM {_published(kind)}
    JOIN foreband_series AS s ON s.id = f.series_id
    JOIN foreband_readings AS r ON r.series_id = s.id AND r.time = f.target_time
    JOIN foreband_readings AS w ON w.series_id = s.id AND w.time = f.target_time - {_WEEK_MS}
    WHERE NOT EXISTS (
      SELECT FROM foreband_events AS e
      WHERE e.series = s.name AND e.kind = 'exclude'
        AND e.starts_at <= r.time AND r.time < e.ends_at
    )
    GROUP BY s.name ORDER BY ratio DESC NULLS LAST, s.name LIMIT 500"""


def _chart(title: str, meaning: str, published: str) -> Any:
    sql = f"""
    SELECT to_timestamp(target_time / 1000.0) AS time, median,
      lower_bound AS lower, upper_bound AS upper
    FROM {published} ORDER BY 1"""

    def drawn(colour: str, **custom: Any) -> list[model.DynamicConfigValue]:
        settings = {f"custom.{name}": value for name, value in custom.items()}
        settings["color"] = {"mode": "fixed", "fixedColor": colour}
        return [model.DynamicConfigValue(name, value) for name, value in settings.items()]

    return (
        timeseries.Panel()
        .title(f"{title} and readings")
        .description(f"{meaning} The band is the interval nearest to 90%.")
        .span(12)
        .with_target(_Sql("A", _READINGS))
        .with_target(_Sql("B", sql))
        .legend(parts.VizLegendOptions().show_legend(True))
        .tooltip(parts.VizTooltipOptions().mode(common.TooltipDisplayMode.MULTI))
        .override_by_name("reading", drawn("text"))
        .override_by_name("median", drawn("blue", lineWidth=2))
        .override_by_name("lower", drawn("blue", lineWidth=0))
        .override_by_name("upper", drawn("blue", lineWidth=0, fillBelowTo="lower", fillOpacity=20))
    )


def _table(title: str, meaning: str, sql: str) -> Any:
    return table.Panel().title(title).description(meaning).with_target(_Sql("A", sql))


def _choice(name: str, sql: str) -> dashboard.QueryVariable:
    variable = dashboard.QueryVariable(name).datasource(_SOURCE).query(sql)
    return variable.refresh(model.VariableRefresh.ON_DASHBOARD_LOAD)
