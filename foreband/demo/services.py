"""Two ways to run the service for the demo: on real servers, or all in this process.

Each is an asynchronous context manager that starts the service, passes what it publishes to a
`Subscriber`, and yields a `Service`.
"""

import asyncio
import json
import socket
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, closing, suppress
from pathlib import Path
from typing import NamedTuple

import aiohttp
import msgspec
import pandas as pd
from aiohttp import web

from foreband.api.scoring import score
from foreband.archive import Archive
from foreband.demo.data import Scenario
from foreband.demo.subscriber import Subscriber
from foreband.evaluation.published.result import Scorecard
from foreband.inference import Repository
from foreband.local.process import Process
from foreband.local.server import HOST, choose_ports
from foreband.schemas.errors import ForebandError
from foreband.schemas.messages import DEFAULT_GROUP, Alert, Forecast
from foreband.schemas.model_events import ModelEvent
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.schemas.settings import Settings
from foreband.stream.kafka.clients import follow, publish
from foreband.stream.models.registry import Registry
from foreband.stream.monitor import Monitor, routes
from foreband.stream.pipe import Pipe
from foreband.stream.shard import Output
from foreband.tables.records import Record
from foreband.training.data.history import History

_POLL_SECONDS = 0.1
_EVERY = "never"
"""The demo shows retraining on drift, which refits on a schedule would forestall."""
_decode_alert = msgspec.json.Decoder(Alert).decode
_decode_forecast = msgspec.json.Decoder(Forecast).decode
_decode_event = msgspec.json.Decoder(ModelEvent).decode


class Service(NamedTuple):
    """What the demo can do with a running service."""

    send: Callable[[Sequence[Record], float | None], Awaitable[None]]
    """Sends records, at most so many a second, or with no limit for None.

    It returns once the service has issued some forecast and no retraining job is running.
    """
    score: Callable[[bool], Awaitable[Scorecard]]
    """Scores what was published for the live replay, or raises `DataError` if that is nothing.

    It takes whether all readings were sent, and then waits for their forecasts.
    """
    api: str | None = None
    """The address of the archive's HTTP API, if there is one."""


@asynccontextmanager
async def on_servers(
    scenario: Scenario, settings: Settings, folder: Path, subscriber: Subscriber
) -> AsyncIterator[Service]:
    """Run a worker, an archiver and a retrainer as processes, on the servers in `settings`.

    Their settings, their logs and the archive are written to `folder`. The retrainer runs only if
    the scenario has a trained model. Raises `ForebandError` if a process stops by itself.
    """
    config, database = folder / "foreband.toml", folder / "archive.db"
    api_port = usual_or_free(settings.archive.port, but=settings.port)
    user_settings = settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    config.write_text(
        "".join(f"{name} = {json.dumps(value)}\n" for name, value in user_settings.items())
    )
    processes: dict[str, Process] = {}
    listeners: list[asyncio.Task[None]] = []
    registry = Registry()

    def start(name: str, command: str, *flags: str) -> None:
        line = [sys.executable, "-m", "foreband", command, "--config", str(config), *flags]
        processes[name] = Process(line, folder / f"{name}.log")
        held.callback(processes[name].stop, 10)

    def check() -> None:
        for name, process in processes.items():
            if not process.running:
                raise ForebandError(f"the {name} has stopped: {process.cause()}")
        for listener in listeners:
            if listener.done():
                listener.result()

    async def wait_while(condition: Callable[[], object]) -> None:
        check()
        while condition():
            await asyncio.sleep(_POLL_SECONDS)
            check()

    async def listen(topic: str, on_message: Callable[[bytes], None]) -> None:
        async with aclosing(follow(settings, topic, from_start=True)) as messages:
            async for message in messages:
                on_message(message)

    async def stop_listening() -> None:
        for listener in listeners:
            listener.cancel()
        await asyncio.gather(*listeners, return_exceptions=True)

    def on_event(message: bytes) -> None:
        event = _decode_event(message)
        if registry[event.model].apply(event):
            subscriber.on_event(event)

    async def send(records: Sequence[Record], rate: float | None) -> None:
        await publish(settings, records, rate)
        await wait_while(lambda: subscriber.newest is None or subscriber.awaits_challenger)
        if subscriber.is_retraining_over:
            if retrainer := processes.pop("retrainer", None):
                await asyncio.to_thread(retrainer.stop, 10)
        # The retrainer starts after the first forecast, so that it does not delay it.
        elif scenario.training and "retrainer" not in processes:
            start("retrainer", "retrainer", "--port", str(choose_ports(0, 0)[0]), "--every", _EVERY)

    async def score_archive(has_sent_all: bool) -> Scorecard:
        await wait_while(lambda: has_sent_all and subscriber.unanswered)
        now = time.time_ns() // 1_000_000
        with Archive(database) as archive:
            await wait_while(lambda: (archive.complete_until() or 0) < now)
        return await asyncio.to_thread(score, archive=database, start=scenario.live_from)

    async with AsyncExitStack() as held:
        start("worker", "serve")
        start("archiver", "archive", "--database", str(database), "--port", str(api_port))
        api = f"http://{settings.archive.host}:{api_port}"
        while not (await _is_ready(page_address(settings)) and await _is_ready(api)):
            await asyncio.sleep(2 * _POLL_SECONDS)
            check()
        held.push_async_callback(stop_listening)
        listeners += [
            asyncio.create_task(listen("forecasts", subscriber.on_forecast)),
            asyncio.create_task(
                listen("alerts", lambda raw: subscriber.on_alert(_decode_alert(raw)))
            ),
            asyncio.create_task(listen("models", on_event)),
        ]
        yield Service(send, score_archive, api)


def page_address(settings: Settings) -> str:
    """Return the address of the live page, with no slash at its end."""
    return f"http://{settings.host}:{settings.port}"


def usual_or_free(port: int, but: int | None = None) -> int:
    """Return `port` if it can be listened on and is not `but`, or else any free port."""
    if port != but:
        with suppress(OSError, OverflowError):
            socket.create_server((HOST, port)).close()
            return port
    return choose_ports(0, 0)[0]


async def _is_ready(address: str) -> bool:
    with suppress(aiohttp.ClientError):
        async with aiohttp.ClientSession() as session, session.get(f"{address}/readyz") as answer:
            return answer.ok
    return False


class _AlwaysHealthy:
    """Health probes that always pass, for the embedded service's routes."""

    def alive(self) -> None:
        return None

    ready = alive


class _Retraining:
    """The retrainer's trigger, job and promotion gate, run in this process as in a backtest.

    It changes which model versions the pipe uses.
    """

    def __init__(self, scenario: Scenario, pipe: Pipe, settings: Settings, folder: Path) -> None:
        from foreband.training.retraining.simulation import Simulation  # which imports torch

        first = pipe.active_models[DEFAULT_GROUP].champion
        assert first is not None
        history, scratch = History(scenario.table, settings), Repository(folder / "retrained")
        self._simulation = Simulation(history, first, RetrainingSettings(every=_EVERY), scratch)
        self._pipe, self._yielded = pipe, 0

    async def advance(self, output: Output) -> AsyncIterator[ModelEvent]:
        """Advance the retraining by one output of the pipe, and yield model events as they happen.

        It waits while a job trains.
        """
        work = asyncio.create_task(asyncio.to_thread(self._select_models, output))
        is_done = False
        while not is_done:
            is_done = bool((await asyncio.wait([work], timeout=_POLL_SECONDS))[0])
            for event in self._simulation.events[self._yielded :]:
                self._yielded += 1
                yield event
        await work

    def _select_models(self, output: Output) -> None:
        active = self._pipe.active_models
        active[DEFAULT_GROUP] = self._simulation.select_models(
            active[DEFAULT_GROUP],
            self._pipe.shard.forecasters[DEFAULT_GROUP],
            output.issued[DEFAULT_GROUP],
        )


@asynccontextmanager
async def embedded(
    scenario: Scenario, settings: Settings, folder: Path, subscriber: Subscriber
) -> AsyncIterator[Service]:
    """Run the same core and live page in this process, with ONNX Runtime and no broker."""
    with closing(Pipe(settings)) as pipe:
        monitor = Monitor(pipe.shard.groups, settings)
        retraining = _Retraining(scenario, pipe, settings, folder) if scenario.training else None
        app = web.Application()
        app.add_routes(routes(monitor, _AlwaysHealthy()))
        runner = web.AppRunner(app, access_log=None)
        fleet = scenario.table.readings["series"].nunique()
        kept: list[dict[str, object]] = []

        async def send(records: Sequence[Record], rate: float | None) -> None:
            start, size = time.monotonic(), fleet if rate else len(records)
            for count in range(0, len(records), size):
                await asyncio.sleep(start + count / rate - time.monotonic() if rate else 0)
                lines = [line for _, _, line in records[count : count + size]]
                for output in pipe.feed(lines, time.time_ns() // 1_000_000).outputs:
                    monitor.record(pipe.shard, output)
                    for published in output.forecasts:
                        subscriber.on_forecast(published.forecast)
                        kept.extend(_archived_steps(_decode_forecast(published.forecast)))
                    for alert in output.alerts:
                        subscriber.on_alert(alert)
                    if retraining and not subscriber.is_retraining_over:
                        async for event in retraining.advance(output):
                            monitor.registry[event.model].apply(event)
                            subscriber.on_event(event)

        async def score_kept(_: bool) -> Scorecard:
            return await asyncio.to_thread(
                score,
                pd.DataFrame(kept),
                scenario.table.readings[["series", "time", "value"]],
                series_column="series",
                start=scenario.live_from,
                timezone=settings.timezone,
            )

        await runner.setup()
        try:
            await web.TCPSite(runner, settings.host, settings.port).start()
            yield Service(send, score_kept)
        finally:
            await runner.cleanup()


def _archived_steps(forecast: Forecast) -> Iterator[dict[str, object]]:
    """Yield a row for each step that an archive would keep: the next, and the one a day ahead.

    Every scenario's horizon is a day, so the latter is the last.
    """
    for h in (0, -1):
        row: dict[str, object] = {"series": forecast.series, "issued_at": forecast.issued_at}
        row |= {"target_time": forecast.target_times[h], "median": forecast.median[h]}
        for each in forecast.intervals:
            row[f"lower {each.coverage}"] = each.lower[h]
            row[f"upper {each.coverage}"] = each.upper[h]
        yield row
