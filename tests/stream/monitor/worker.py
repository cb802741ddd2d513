"""A shard and a monitor, joined as a worker joins them."""

import asyncio
import threading
from contextlib import contextmanager

import numpy as np
from aiohttp import web
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from foreband.schemas.messages import Reading
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR
from foreband.stream.core.batches import ModelOutput
from foreband.stream.groups import Groups
from foreband.stream.monitor import Monitor, routes
from foreband.stream.shard import Shard

START = 1_767_225_600_000
NOW = START + 10_000 * HOUR
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


def load(count, seed=0):
    noise = np.random.default_rng(seed).normal(0, 3, count)
    return 100 + 20 * np.sin(2 * np.pi * np.arange(count) / 24) + noise


def hourly(series, values, first=0):
    return [Reading(series, START + i * HOUR, value) for i, value in enumerate(values, first)]


def model(key, observed, answers=True, serves=True, bias=0.0):
    """Answers with the fallback's own path, or with noise of size `bias` on top."""
    path = observed.inputs["targets"][:, :, :1]
    noise = bias * np.random.default_rng(1).normal(size=path.shape)
    quantiles = path + noise + np.linspace(-0.4, 0.4, 9)
    return ModelOutput(key, np.where(answers, quantiles, np.nan).astype(np.float32), serves)


class Worker:
    def __init__(self, **said):
        settings = Settings(**said)
        groups = Groups.of(settings)
        self.shard = Shard(groups)
        self.monitor = Monitor(groups, settings)
        self.dead = self.busy = None

    def alive(self):
        return self.dead

    def ready(self):
        return self.busy

    def commit(self, readings, answer=lambda observed: []):
        batch = self.shard.observe(readings, NOW)
        answers = {group: answer(observed) for group, observed in batch.observed.items()}
        output = self.shard.issue(batch, answers)
        self.monitor.record(self.shard, output)
        return output

    def samples(self):
        text = generate_latest(self.monitor.metrics.registry).decode()
        return [each for family in text_string_to_metric_families(text) for each in family.samples]

    def total(self, name, **labels):
        """The sum of the samples that match, of which there must be some."""
        values = [
            sample.value
            for sample in self.samples()
            if sample.name == f"foreband_{name}" and labels.items() <= sample.labels.items()
        ]
        assert values, f"no {name} with {labels}"
        return sum(values)

    @contextmanager
    def serving(self):
        """Serves the routes from another thread, and yields the address."""
        application = web.Application()
        application.add_routes(routes(self.monitor, self))
        runner, loop = web.AppRunner(application), asyncio.new_event_loop()
        loop.run_until_complete(runner.setup())
        loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            yield f"http://127.0.0.1:{runner.addresses[0][1]}"
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.run_until_complete(runner.cleanup())
            loop.close()
