"""The command `foreband archive`, which keeps what was published and serves it over HTTP."""

from typing import Annotated

from foreband.cli.flags import GridFlags, KafkaFlags, Repository, TimeUnit, flag, given


def archive(
    grid: GridFlags,
    kafka: KafkaFlags,
    database: Annotated[
        str | None, flag("A SQLite file (default archive.db), or a PostgreSQL URL.", "PLACE")
    ] = None,
    leads: Annotated[
        list[str] | None,
        flag("Keep forecasts made this far ahead (default 1d). Repeatable.", "TIME", "--lead"),
    ] = None,
    retention: Annotated[
        str | None, flag("Delete what is older than this, such as 730d.", "TIME")
    ] = None,
    repository: Repository = None,
    time_unit: TimeUnit = None,
    port: Annotated[int | None, flag("The port of the API (default 6070).", "PORT")] = None,
    host: Annotated[str | None, flag("The address to bind (default 127.0.0.1).", "HOST")] = None,
    public: Annotated[
        bool, flag("Allow an address beyond loopback with no token.", None, "--public")
    ] = False,
    read_only: Annotated[
        bool, flag("Only serve the API, with no Kafka.", None, "--read-only")
    ] = False,
) -> None:
    """Store readings, forecasts, schedules, alerts and events, and serve them over HTTP.

    Give it the workers' settings. Pass a URL with a password as FOREBAND_ARCHIVE__DATABASE, and the
    API's token as FOREBAND_ARCHIVE__TOKEN.

    \b
    foreband archive --brokers 127.0.0.1:9092 --repository models
    """
    from foreband.archive_api.service import run_archive

    own = given(database=database, leads=leads or None, retention=retention, port=port, host=host)
    own |= given(public=public or None)
    unit = time_unit and {"time_unit": time_unit}
    run_archive(grid.settings(kafka, repository=repository, input=unit, archive=own), read_only)
