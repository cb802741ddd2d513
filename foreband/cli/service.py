"""Commands that run the service or talk to it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit

from foreband.cli.flags import (
    EventFile,
    ForecastFlags,
    KafkaFlags,
    Repository,
    StreamFlags,
    TimeUnit,
    flag,
)
from foreband.cli.printing import progress_bar
from foreband.schemas.errors import SettingsError

if TYPE_CHECKING:
    from foreband.schemas.events import Events
    from foreband.schemas.settings import Settings

Port = Annotated[int | None, flag("The port of the live page and metrics (default 6066).", "PORT")]


def serve(
    forecast: ForecastFlags,
    stream: StreamFlags,
    kafka: KafkaFlags,
    port: Port = None,
    host: Annotated[str | None, flag("The address to bind (default 127.0.0.1).", "HOST")] = None,
    time_unit: TimeUnit = None,
) -> None:
    """Run a worker. With no model it serves the fallback.

    \b
    foreband serve --brokers 127.0.0.1:9092 --triton 127.0.0.1:8001 --repository models
    """
    from foreband.stream.worker import run_worker

    unit = time_unit and {"time_unit": time_unit}
    run_worker(forecast.settings(stream, kafka, port=port, host=host, input=unit))


def pipe(
    forecast: ForecastFlags,
    stream: StreamFlags,
    state: Annotated[Path | None, flag("Keeps what was learnt between runs.", "FILE")] = None,
    events: EventFile = None,
    time_unit: TimeUnit = None,
    strict: Annotated[bool, flag("Fail if any record was refused.", None, "--strict")] = False,
) -> None:
    """Run the service with no servers: JSON lines or a JSON array on stdin, forecasts on stdout.

    Alerts and dead letters go to stderr as JSON lines, and last a count of what was refused.

    \b
    foreband pipe --step 15min --horizon 8 < readings.jsonl
    """
    from foreband.pretrained.install import installed
    from foreband.stream.stdio import run_pipe

    settings = forecast.settings(stream, input=time_unit and {"time_unit": time_unit})
    declared = _events(events, settings) if events else None
    slow = {
        name for group in (None, *settings.groups) for name in settings.group(group).slow_members
    }
    given = {name: installed(name, settings.repository) for name in sorted(slow)}
    raise Exit(run_pipe(settings, state, strict, given, declared))


def _events(file: Path, settings: "Settings") -> "Events":
    from foreband.schemas.events import Events
    from foreband.stream.groups import Groups
    from foreband.tables.events import without_clashes
    from foreband.training.data.declared import read_declared

    return Events(without_clashes(read_declared(file, Groups.of(settings))))


def compile() -> None:
    """Compile all numerical kernels now, so that no later start has to.

    They go into foreband/kernels under XDG_CACHE_HOME, which is ~/.cache by default.

    \b
    foreband compile
    """
    from foreband.jit import cache_folder
    from foreband.stream import trial

    trial.compile_kernels()
    print(f"The kernels are ready. Their cache is {cache_folder()}")


def stack(
    directory: Annotated[Path, flag("The folder for the servers' data and logs.", "DIR", "--dir")],
    kafka_port: Annotated[int, flag("Kafka's port (default 9092).", "PORT")] = 9092,
    triton_port: Annotated[int, flag("Triton's gRPC port (default 8001).", "PORT")] = 8001,
    repository: Repository = None,
    kafka_nodes: Annotated[int, flag("Brokers on consecutive ports (default 1).", "N")] = 1,
    postgres_port: Annotated[
        int | None, flag("Run PostgreSQL too, on this port, for the archive.", "PORT")
    ] = None,
) -> None:
    """Run real Kafka and Triton on loopback, and print `ready`.

    \b
    foreband stack --dir stack --kafka-port 9092 --triton-port 8001
    """
    from foreband.local import run_stack

    if not 1 <= kafka_nodes <= 9:
        raise SettingsError("--kafka-nodes must be from 1 to 9")
    run_stack(directory, kafka_port, triton_port, repository, kafka_nodes, postgres_port)


def demo(
    duration: Annotated[float | None, flag("Stop after replaying for so long.", "SECONDS")] = None,
    embedded: Annotated[bool, flag("Run without Kafka and Triton.", None, "--embedded")] = False,
    port: Port = None,
) -> None:
    """Train on real load data, start the service, replay, and score what it published.

    \b
    foreband demo --duration 30
    """
    from foreband.cli.score import print_scorecard
    from foreband.demo.run import run_demo

    if duration is not None and not duration > 0:
        raise SettingsError("--duration must be above 0")
    run_demo(duration, embedded, port, progress_bar, print_scorecard)
