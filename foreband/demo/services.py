"""Two ways to run the service for the demo: on real servers, or all in this process."""

import asyncio
import json
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import aclosing, asynccontextmanager, closing, suppress
from pathlib import Path

import aiohttp
from aiohttp import web

from foreband.local.process import Process
from foreband.schemas.errors import ForebandError
from foreband.schemas.settings import Settings
from foreband.stream.kafka.clients import follow, publish
from foreband.stream.monitor import Monitor, routes
from foreband.stream.pipe import Pipe
from foreband.tables.records import Record

Hear = Callable[[bytes], None]
Send = Callable[[Iterable[Record], float | None], Awaitable[object]]
"""Sends records, at most so many a second."""


@asynccontextmanager
async def on_servers(settings: Settings, folder: Path, hear: Hear) -> AsyncIterator[Send]:
    """A real worker, as `foreband serve` starts it, on the Kafka and Triton in `settings`."""
    config = folder / "foreband.toml"
    said = settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    config.write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in said.items()))
    worker = Process(
        [sys.executable, "-m", "foreband", "serve", "--config", config], folder / "worker.log"
    )

    async def listen() -> None:
        async with aclosing(follow(settings, "forecasts", from_start=True)) as forecasts:
            async for forecast in forecasts:
                hear(forecast)

    try:
        await _until_ready(worker, settings)
        listening = asyncio.create_task(listen())
        try:
            yield lambda records, rate: publish(settings, records, rate)
        finally:
            listening.cancel()
            with suppress(asyncio.CancelledError):
                await listening
    finally:
        worker.stop(10)


async def _until_ready(worker: Process, settings: Settings) -> None:
    async with aiohttp.ClientSession() as session:
        while worker.running:
            with suppress(aiohttp.ClientError):
                async with session.get(f"http://{settings.host}:{settings.port}/readyz") as answer:
                    if answer.ok:
                        return
            await asyncio.sleep(0.2)
    raise ForebandError(f"the worker did not start: {worker.cause()}")


class _AlwaysWell:
    def alive(self) -> None:
        return None

    ready = alive


@asynccontextmanager
async def embedded(settings: Settings, hear: Hear) -> AsyncIterator[Send]:
    """The same core and live page, with the model in ONNX Runtime and no broker."""
    with closing(Pipe(settings)) as pipe:
        monitor = Monitor(pipe.shard.groups, settings)
        app = web.Application()
        app.add_routes(routes(monitor, _AlwaysWell()))
        runner = web.AppRunner(app, access_log=None)

        async def send(records: Iterable[Record], rate: float | None) -> None:
            start = time.monotonic()
            for count, (_, _, line) in enumerate(records):
                await asyncio.sleep(start + count / rate - time.monotonic() if rate else 0)
                result = pipe.feed([line], time.time_ns() // 1_000_000)
                for output in result.outputs:
                    monitor.record(pipe.shard, output)
                for forecast in result.forecasts:
                    hear(forecast)

        await runner.setup()
        try:
            await web.TCPSite(runner, settings.host, settings.port).start()
            yield send
        finally:
            await runner.cleanup()
