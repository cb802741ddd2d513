"""Two ways to run the service for the demo: on real servers, or all in this process.

Each is an asynchronous context manager that starts the service, passes what it publishes to a
`Subscriber`, and yields a `Send` function.
"""

import asyncio
import json
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, closing, suppress
from pathlib import Path

import aiohttp
import msgspec
from aiohttp import web

from foreband.demo.data import Scenario
from foreband.demo.subscriber import Subscriber
from foreband.inference import Repository
from foreband.local.process import Process
from foreband.local.server import choose_ports
from foreband.schemas.errors import ForebandError
from foreband.schemas.messages import DEFAULT_GROUP, Alert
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
_decode_event = msgspec.json.Decoder(ModelEvent).decode

Send = Callable[[Sequence[Record], float | None], Awaitable[None]]
"""A function that sends records, at most so many a second, or with no limit for None.

It returns once the service has issued some forecast and no retraining job is running.
"""


@asynccontextmanager
async def on_servers(
    scenario: Scenario, settings: Settings, folder: Path, subscriber: Subscriber
) -> AsyncIterator[Send]:
    """Run a worker and a retrainer as processes, on the Kafka and Triton that `settings` name.

    Their settings and logs are written to `folder`. The retrainer runs only if the scenario has a
    trained model. Raises `ForebandError` if either process stops.
    """
    config = folder / "foreband.toml"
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
        check()
        while subscriber.newest is None or subscriber.awaits_challenger:
            await asyncio.sleep(_POLL_SECONDS)
            check()
        # The retrainer starts after the first forecast, so that it does not delay it.
        if scenario.training and "retrainer" not in processes:
            start("retrainer", "retrainer", "--port", str(choose_ports(0, 0)[0]), "--every", _EVERY)

    async with AsyncExitStack() as held:
        start("worker", "serve")
        while not await _is_ready(settings):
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
        yield send


async def _is_ready(settings: Settings) -> bool:
    address = f"http://{settings.host}:{settings.port}/readyz"
    with suppress(aiohttp.ClientError):
        async with aiohttp.ClientSession() as session, session.get(address) as answer:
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
) -> AsyncIterator[Send]:
    """Run the same core and live page in this process, with ONNX Runtime and no broker."""
    with closing(Pipe(settings)) as pipe:
        monitor = Monitor(pipe.shard.groups, settings)
        retraining = _Retraining(scenario, pipe, settings, folder) if scenario.training else None
        app = web.Application()
        app.add_routes(routes(monitor, _AlwaysHealthy()))
        runner = web.AppRunner(app, access_log=None)
        fleet = scenario.table.readings["series"].nunique()

        async def send(records: Sequence[Record], rate: float | None) -> None:
            start, size = time.monotonic(), fleet if rate else len(records)
            for count in range(0, len(records), size):
                await asyncio.sleep(start + count / rate - time.monotonic() if rate else 0)
                lines = [line for _, _, line in records[count : count + size]]
                for output in pipe.feed(lines, time.time_ns() // 1_000_000).outputs:
                    monitor.record(pipe.shard, output)
                    for published in output.forecasts:
                        subscriber.on_forecast(published.forecast)
                    for alert in output.alerts:
                        subscriber.on_alert(alert)
                    if retraining:
                        async for event in retraining.advance(output):
                            monitor.registry[event.model].apply(event)
                            subscriber.on_event(event)

        await runner.setup()
        try:
            await web.TCPSite(runner, settings.host, settings.port).start()
            yield send
        finally:
            await runner.cleanup()
