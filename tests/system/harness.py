"""Workers as real processes on topics of their own, and the unbroken run to compare them with."""

import asyncio
import json
import os
import signal
import time
import uuid
import zlib
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import numpy as np
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from prometheus_client.parser import text_string_to_metric_families

from foreband.inference import OnnxBackend, Repository
from foreband.local.server import choose_ports
from foreband.schemas.decoding import Decoder
from foreband.schemas.messages import DEFAULT_GROUP, to_datetime
from foreband.schemas.settings import Settings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding.reconciled import encode_reconciled
from foreband.stream.groups import Groups
from foreband.stream.kafka import feeds
from foreband.stream.kafka.clients import publish
from foreband.stream.kafka.commits import read_commits
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.restorer import Restorer
from foreband.stream.kafka.topics import ensure_topics
from foreband.stream.models.active import ActiveModels
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.shard import Shard
from foreband.stream.state.log import StateLog
from tests import models
from tests.processes import start_python

START = datetime(2024, 1, 1, tzinfo=UTC)
PATIENCE_SECONDS = 300  # the first worker may have to compile the kernels


def label(hour):
    return f"{START + timedelta(hours=hour):%Y-%m-%dT%H:%M:%SZ}"


def reading(series, hour, **changes):
    """A record for `publish`: a daily wave with noise, always the same for a series and hour."""
    noise = zlib.crc32(f"{series}/{hour}".encode()) / 2**32
    value = round(100 + 20 * np.sin(hour / 24 * 2 * np.pi + len(series)) + 5 * noise, 3)
    body = {"series": series, "time": label(hour), "value": value} | changes
    return "readings", series.encode(), json.dumps(body).encode()


def readings(series, hours):
    return [reading(name, hour) for hour in hours for name in series]


def heat(hour, series, **changes):
    """A record of the covariate `heat`, for one series."""
    value = (hour + len(series)) % 7
    body = {"series": series, "time": label(hour), "covariates": {"heat": value}} | changes
    return "covariates", series.encode(), json.dumps(body).encode()


def until(condition, seconds=PATIENCE_SECONDS):
    """The first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while True:
        began = time.thread_time()
        if result := condition():
            return result
        assert time.monotonic() < deadline, f"waited {seconds} s in vain"
        # A costly condition is tried less often, or it would take the CPU from what it waits for.
        time.sleep(min(max(0.05, 8 * (time.thread_time() - began)), 0.3))


def is_stopped(pid):
    with suppress(FileNotFoundError, ProcessLookupError):  # a thread has just ended
        threads = Path(f"/proc/{pid}/task").iterdir()
        return all("\nState:\tT" in (each / "status").read_text() for each in threads)
    return False


class Worker:
    """`foreband serve`, or a Python `script` that takes its arguments.

    With `fresh` it is a new interpreter, for a test of what happens while it imports.
    """

    def __init__(self, folder, said, script=None, arguments=("serve",), fresh=False):
        self.port = said.get("port") or choose_ports(0, 0)[0]
        environment = {
            f"FOREBAND_{name.upper()}": value if isinstance(value, str) else json.dumps(value)
            for name, value in (said | {"port": self.port}).items()
        }
        self.folder = folder / f"worker-{uuid.uuid4().hex[:8]}"
        self.folder.mkdir()
        command = [*(("-c", script) if script else ("-m", "foreband")), *arguments]
        self.process = start_python(command, self.folder / "log", os.environ | environment, fresh)

    def get(self, path):
        """The status and the text of an answer. The status is 0 if there was none."""
        try:
            opener = build_opener(ProxyHandler({}))
            with opener.open(f"http://127.0.0.1:{self.port}{path}", timeout=10) as answer:
                return answer.status, answer.read().decode()
        except HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def is_ready(self):
        assert self.process.running, self.process.output()
        return self.get("/readyz")[0] == 200

    def ready(self):
        until(self.is_ready)
        return self

    def metric(self, name, **labels):
        return sum(
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == f"foreband_{name}" and labels.items() <= sample.labels.items()
        )

    def logged(self, message):
        lines = self.process.output().splitlines(keepends=True)
        entries = [json.loads(line) for line in lines if line[0] == "{" and line[-1] == "\n"]
        return [entry for entry in entries if entry["message"] == message]

    def send(self, number):
        os.kill(self.process.pid, number)

    def kill(self):
        self.process.stop(0)

    def terminate(self, number=signal.SIGTERM):
        self.send(number)
        until(lambda: not self.process.running, 45)
        assert self.process.succeeds(), self.process.output()

    def refusal(self):
        """The last line of a worker that must end with an error."""
        until(lambda: not self.process.running)
        output = self.process.output()
        assert not self.process.succeeds() and "Traceback" not in output, output
        return output.splitlines()[-1]


class Deployment:
    """Topics under a fresh prefix, a model repository, and the workers that use them."""

    def __init__(self, broker, folder, /, **said):
        self.folder, self.workers = folder, []
        prefix = f"t{uuid.uuid4().hex[:8]}"
        self.said = {
            "brokers": broker.address,
            "prefix": prefix,
            "model": prefix,
            "horizon": 6,
            "silent_after": "1d",
            "repository": str(folder / "models"),
            "kafka": {"session_timeout": "3s"},
        } | said
        self.settings = Settings(**self.said)
        self.repository = Repository(self.settings.repository)
        self.connection = Connection(self.settings)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()
            print(worker.process.output()[-6000:])

    def worker(self, script=None, fresh=False, **changes):
        self.workers.append(Worker(self.folder, self.said | changes, script, fresh=fresh))
        return self.workers[-1]

    def publish_model(self, graph=None, **options):
        """A perceptron over all of the core's inputs, so that any fault in a window shows."""
        group = self.settings.group(DEFAULT_GROUP)
        manifest = models.manifest(
            horizon=group.horizon,
            levels=group.levels,
            known=group.known,
            inputs=Forecaster(group).input_shapes,
        )
        graph = graph or models.graph(manifest, **options)
        return self.repository.publish(group.model, graph, manifest)

    def versions_served(self, series=None):
        """The versions of the model in the forecasts. A random graph serves only for some days."""
        forecasts = self.messages("forecasts", series)
        served = [each for each in forecasts if each["status"] == "ok"]
        assert forecasts[-1] in served or "model_outperformed" in forecasts[-1]["warnings"]
        return {each["model_version"] for each in served}

    def publish(self, records, rate=None):
        return asyncio.run(publish(self.settings, records, rate))

    def produce(self, records, partition=lambda key: None, **options):
        """Publish as some other producer would, and return where each record went."""

        async def send():
            await ensure_topics(self.connection)
            async with self.connection.started(AIOKafkaProducer, **options) as producer:
                sent = [
                    await producer.send(self.settings.topic(name), value, key, partition(key))
                    for name, key, value in records
                ]
                return await asyncio.gather(*sent)

        return asyncio.run(send())

    def admin(self, action):
        """The result of `action(client)`."""

        async def act():
            admin = self.connection.client(AIOKafkaAdminClient)
            try:
                await admin.start()
                return await action(admin)
            finally:
                await admin.close()

        return asyncio.run(act())

    def records(self, name, **options):
        """Every committed record of a topic. `options` are the consumer's."""

        async def read():
            async with self.connection.consumer(fetch_max_wait_ms=10, **options) as consumer:
                consumer.assign(partitions := await self._partitions(name))
                ends = await feeds.end_offsets(consumer, partitions)
                return [each async for some in feeds.read_up_to(consumer, ends) for each in some]

        return asyncio.run(read())

    def messages(self, name, series=None):
        chosen = (r for r in self.records(name) if series is None or r.key == series.encode())
        return [json.loads(record.value) for record in chosen]

    def offsets(self):
        """How many input records there are, and how many of them have been committed."""

        async def ask():
            group = self.settings.topic("workers")
            async with self.connection.consumer(group_id=group, retry_backoff_ms=10) as consumer:
                partitions = await self._partitions("readings", "covariates", "parts")
                ends = await feeds.end_offsets(consumer, partitions)
                commits = await read_commits(consumer, partitions)
                done = {each: max(commit.offset, 0) for each, commit in commits.items()}
                for each in (p for p in partitions if p.topic == self.settings.topic("parts")):
                    # Transactions leave markers there, which no commit passes.
                    restorer = Restorer(self.connection)
                    if not await restorer.holds_records(each, done[each], ends[each]):
                        done[each] = ends[each]
                return sum(ends.values()), sum(done.values())

        return asyncio.run(ask())

    def settle(self):
        """Wait until all that was published has been worked off."""
        until(lambda: len(set(self.offsets())) == 1)

    def feed(self, records):
        self.publish(records)
        self.settle()

    def stored(self):
        """A shard with the state of all the partitions."""
        newest = {record.key: record.value for record in self.records("state")}
        shard = Shard(Groups.of(self.settings))
        StateLog(shard).restore({key: value for key, value in newest.items() if value})
        return shard

    def unbroken(self, records, unanswered=frozenset()):
        """The messages and the shard of one run in this process, with no Kafka and no Triton.

        The model gives no answer to the origins in `unanswered`: a series and its `issued_at`.
        """
        groups = Groups.of(self.settings)
        shard, decoder = Shard(groups), Decoder(self.settings.input, self.settings.limits)
        active = ActiveModels.of(groups.settings[DEFAULT_GROUP], OnnxBackend()).with_newest(
            self.repository
        )
        trees, now = Trees.of(self.settings, groups), time.time_ns() // 10**6
        stage, messages, decoded = trees and trees.open(), [], []
        for topic, key, value in records:
            if topic == "covariates":
                groups.add_covariates(decoder.covariates(value, key))
            else:
                decoded += decoder.readings(value, key)
        while waiting := decoded[:2000]:
            count, batch = shard.until_gate(waiting, [now] * len(waiting), now)
            batch = shard.observe(waiting[:count], now) if count else batch
            del decoded[:count]
            (answers,), _ = active.answer([observed := batch.questions[DEFAULT_GROUP]])
            for n, i in enumerate(observed.advancing.tolist() if unanswered and count else ()):
                time_of = to_datetime(int(observed.readings.time[i]))
                if (observed.readings.series[i], f"{time_of:%Y-%m-%dT%H:%M:%SZ}") in unanswered:
                    answers[0].quantiles[n] = np.nan
            output = shard.issue(batch, {DEFAULT_GROUP: answers})
            messages += [each.forecast for each in (*output.forecasts, *output.schedules)]
            if trees:
                stage.take(trees.parts(shard, output), now)
                for closed in stage.close(None):
                    messages += [each for _, each in encode_reconciled(closed, trees.settings)]
        return list(map(json.loads, messages)), shard

    def compare(self, records, unanswered=frozenset()):
        """Count how the committed forecasts and the stored state differ from an unbroken run's.

        Schedules and all that is reconciled count as forecasts.
        """
        expected, shard = self.unbroken(records, unanswered)
        series = {forecast["series"] for forecast in expected}
        wanted = {_identity(forecast): forecast for forecast in expected}
        has_gates, has_trees = bool(self.settings.gate), bool(self.settings.hierarchy)
        topics = ["schedules"] * has_gates + ["reconciled"] * has_trees
        topics += ["reconciled-schedules"] * (has_gates and has_trees)
        found = [
            each
            for topic in ("forecasts", *topics)
            for each in self.messages(topic)
            if each["series"] in series
        ]
        counts, stored = Counter(map(_identity, found)), self.stored()
        return {
            "forecasts": len(found),
            "missing": len(wanted.keys() - counts.keys()),
            "repeated": counts.total() - len(counts),
            "different": sum(each != wanted.get(_identity(each)) for each in found),
            "different states": sum(_state(stored, name) != _state(shard, name) for name in series),
        }

    def assert_unbroken(self, records, unanswered=frozenset()):
        self.settle()
        counts = self.compare(records, unanswered)
        assert counts.pop("forecasts") and not any(counts.values()), counts

    async def _partitions(self, *names):
        counts = (await ensure_topics(self.connection)).partitions
        return [
            TopicPartition(self.settings.topic(t), n)
            for t in names
            for n in range(counts.get(t, 0))
        ]


def _identity(forecast):
    return forecast["series"], forecast["issued_at"], forecast.get("gate"), forecast.get("level")


def _state(shard, series):
    if series not in shard:
        return None
    arrays = shard.forecaster_of(series).dump(series)
    del arrays["presence"]["heard_at"]  # the wall clock, as are the next two
    for name in ("since", "by_clock") if "gates" in arrays else ():
        del arrays["gates"][name]
    return arrays
