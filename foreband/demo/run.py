"""The steps of the demo: train a model, start the service, replay readings, print the scores."""

import asyncio
import signal
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, ExitStack, suppress
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path

import pandas as pd

from foreband.demo import data, services
from foreband.demo.subscriber import Subscriber
from foreband.evaluation.published.result import Scorecard
from foreband.inference import Repository
from foreband.local import Kafka, ServerUnavailable, Triton
from foreband.schemas.errors import DataError, ForebandError
from foreband.schemas.settings import Settings
from foreband.tables.records import Record, reading_records
from foreband.training.data.history import History
from foreband.training.recipe import Tracker

_SECONDS_A_DAY = 2
"""The seconds of real time in which one day of readings is replayed."""


def run_demo(
    duration: float | None,
    embedded: bool,
    port: int | None,
    track: Tracker,
    show: Callable[[Scorecard], None],
) -> None:
    """Run the demo, and print the coverage that it measured and its scorecard.

    Args:
        duration: The seconds to run for, counted from the first forecast. With None, it runs until
            SIGINT or SIGTERM.
        embedded: Whether to run everything in this process, without Kafka and Triton. The demo also
            does so if those servers are unavailable.
        port: The port of the live page. With None, it is the default port or else any free one.
        track: Opens a progress display for the training of the first model.
        show: Prints the scorecard, once the replay or the `duration` is over.

    Raises:
        ForebandError: `port` cannot be used, or one of the service's processes has stopped.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    can_train = all(map(find_spec, ("torch", "onnx", "pmdarima")))
    scenario = data.electricity_demand() if can_train else data.water_flow()
    subscriber, is_reported = Subscriber(scenario), False

    def report(scorecard: Scorecard) -> None:
        nonlocal is_reported
        is_reported = True
        print(f"{subscriber.summary()}\n\nThe scorecard, for the next step and a day ahead:\n")
        show(scorecard)

    with suppress(KeyboardInterrupt), ExitStack() as held:
        folder = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="foreband-demo-")))
        settings = scenario.settings.changed(port=_page_port(port), repository=folder / "models")
        if scenario.training:
            from foreband.training.recipes.assembly import find_recipe
            from foreband.training.train import train

            history, models = History(scenario.training, settings), Repository(folder / "models")
            with track("training on four weeks of demand in England and Wales") as progress:
                train(history, find_recipe("default"), models, progress=progress)
        else:
            _print_note(
                'Training needs pip install ".[train]". Without it the fallback forecasts a water '
                "main, and nothing is retrained."
            )
        if not embedded:
            try:
                settings = _start_servers(settings, folder, held)
            except ServerUnavailable as error:
                _print_note(f"Running embedded: {error}")
                embedded = True
        if embedded and scenario.training:
            _print_note("The retrainer's trigger, job and gate run in this process.")
        start = services.embedded if embedded else services.on_servers
        _print_note(scenario.about)
        _print_note(
            f"A day passes in {_SECONDS_A_DAY} s, or waits while a job trains. Times are in UTC."
        )
        service = start(scenario, settings, folder, subscriber)
        asyncio.run(_serve(service, scenario, settings, duration, report))
    if not is_reported:
        print(subscriber.summary())


def _start_servers(settings: Settings, folder: Path, held: ExitStack) -> Settings:
    """Start Kafka and Triton, and return the settings with their addresses.

    They run until `held` closes. If the second fails to start, the first is stopped at once.
    """
    _print_note("Starting Kafka and Triton; the first time, they are downloaded.")
    with ExitStack() as both:
        kafka = both.enter_context(Kafka(folder / "kafka"))
        triton = both.enter_context(Triton(folder / "models", log=folder / "triton.log"))
        held.enter_context(both.pop_all())
    _print_note(f"Kafka is at {kafka.address}, and Triton at {triton.address}.")
    return settings.changed(brokers=kafka.address, triton=triton.address)


async def _serve(
    service: AbstractAsyncContextManager[services.Service],
    scenario: data.Scenario,
    settings: Settings,
    duration: float | None,
    report: Callable[[Scorecard], None],
) -> None:
    """Start the service, send the warm-up readings, replay the rest day by day, and score it."""
    # SIGTERM cancels this task, which then cleans up in order. A KeyboardInterrupt could be raised
    # at any line.
    task = asyncio.current_task()
    assert task is not None
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    history, *days = _by_day(scenario)
    with suppress(asyncio.CancelledError, TimeoutError):
        async with service as (send, score, api):
            print(f"Live page: {services.page_address(settings)}/", flush=True)
            if api:
                print(f"The archive's API: {api}/v1/series", flush=True)
            await send(history, None)
            with suppress(TimeoutError):
                async with asyncio.timeout(duration) as limit:
                    for day in days:
                        await send(day, len(day) / _SECONDS_A_DAY)
            try:
                report(await score(not limit.expired()))
            except DataError as error:
                _print_note(f"There is no scorecard: {error}")
            if duration is None:
                _print_note("The replay is over. The service stays up until Ctrl-C.")
            async with asyncio.timeout_at(limit.when()):
                await asyncio.Event().wait()


def _by_day(scenario: data.Scenario) -> list[list[Record]]:
    """Split the records into the warm-up, and then one list for each day of the live replay."""
    since = scenario.table.readings["time"] - scenario.live_from
    days = (since // pd.Timedelta(days=1)).clip(lower=-1)
    dated = zip(days, reading_records(scenario.table), strict=True)
    return [[record for _, record in day] for _, day in groupby(dated, lambda pair: pair[0])]


def _page_port(asked: int | None) -> int:
    """Return the port that was asked for, or else the default one if it is free, or else any."""
    port = services.usual_or_free(asked or Settings().port)
    if asked and port != asked:
        raise ForebandError(f"cannot listen on port {asked}; choose another")
    return port


def _print_note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
