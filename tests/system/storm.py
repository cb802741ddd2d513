"""Faults at seeded moments, while readings keep coming. Tests and the long benchmark share it."""

import asyncio
import itertools
import random
import signal
import threading
import time
from collections import Counter
from contextlib import suppress

from aiokafka import AIOKafkaProducer
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import IllegalOperation, KafkaError
from aiokafka.partitioner import DefaultPartitioner

from tests.system.harness import readings, until

SERIES = [f"meter-{n}" for n in range(12)]
_WARM_HOURS = 200
_SLOW_TO_RESTORE = """
import time
from foreband.cli.main import main
from foreband.stream.state.log import StateLog

restore, pauses = StateLog.restore, [2]

def pause_once(self, records):
    restore(self, records)
    time.sleep(pauses.pop() if pauses else 0)

StateLog.restore = pause_once
main()
"""
_COMPACT_AT_ONCE = {
    "cleanup.policy": "compact",
    "segment.ms": "2000",
    "min.cleanable.dirty.ratio": "0.01",
    "delete.retention.ms": "1000",
}


class Storm:
    """Each fault is a method that strikes, and returns once some worker is serving again."""

    def __init__(self, service, broker, seed):
        self.service, self.broker, self.random = service, broker, random.Random(seed)
        self.records, self.struck, self.workers = [], Counter(), []
        self._hours = itertools.count(_WARM_HOURS)
        self._calm = threading.Event()
        self._feeder = threading.Thread(target=self._feed, daemon=True)

    def __enter__(self):
        self.service.publish_model()
        self.records += readings(SERIES, range(_WARM_HOURS))
        self.service.publish(self.records)
        state = ConfigResource(
            ConfigResourceType.TOPIC, self.service.settings.topic("state"), _COMPACT_AT_ONCE
        )
        self.service.admin(lambda admin: admin.alter_configs([state]))
        self.join()
        self._feeder.start()
        return self

    def __exit__(self, *_):
        self._calm.set()
        self._feeder.join(120)

    def strike(self, fault):
        time.sleep(self.random.uniform(0, 0.3))
        getattr(self, fault)()
        self.struck[fault] += 1
        before = self.service.offsets()[1]
        until(
            lambda: all(w.is_ready() for w in self.workers) and self.service.offsets()[1] > before
        )

    def is_compacted(self):
        """Whether the cleaner has taken away the first record of every state partition."""
        firsts = {each.partition: each.offset for each in reversed(self.service.records("state"))}
        return all(firsts.values())

    def join(self):
        self.workers.append(self.service.worker().ready())

    def kill(self):
        self._victim().kill()
        self._keep_one()

    def terminate(self):
        self._victim().terminate()
        self._keep_one()

    def freeze(self):
        """Stop a worker until the others have its partitions and have moved on, then wake it."""
        frozen = self._victim()
        self._keep_one()
        frozen.ready()
        frozen.send(signal.SIGSTOP)
        published = self.service.offsets()[0] + 2 * len(SERIES)
        until(lambda: sum(worker.metric("partitions") for worker in self.workers) == 4)
        until(lambda: self.service.offsets()[1] > published)
        served = len(frozen.logged("serving"))
        frozen.send(signal.SIGCONT)
        until(lambda: len(frozen.logged("serving")) > served)
        self.workers.append(frozen)

    def rebalance(self):
        """A member joins the group, takes its share without working, and leaves."""

        async def visit():
            settings = self.service.settings
            options = {"group_id": settings.topic("workers"), "rebalance_timeout_ms": 30_000}
            async with self.service.connection.consumer(**options) as consumer:
                consumer.subscribe([settings.topic("readings")])
                await consumer.getmany()

        asyncio.run(visit())

    def rebalance_in_restore(self):
        newcomer = self.service.worker(_SLOW_TO_RESTORE)
        until(lambda: "restoring" in newcomer.get("/readyz")[1])
        self.rebalance()
        self.workers.append(newcomer)

    def fence(self):
        """Take a partition's transactional id, as a worker that woke too late would, and write."""
        settings, key = self.service.settings, self.random.choice(SERIES).encode()
        number = DefaultPartitioner()(key, range(4), None)

        async def usurp():
            name = f"{settings.topic('readings')}-{number}"
            async with self.service.connection.started(
                AIOKafkaProducer, transactional_id=name
            ) as producer:
                await producer.begin_transaction()
                await producer.send_and_wait(settings.topic("state"), b"junk", key, number)

        def assignments():
            return sum(len(worker.logged("serving")) for worker in self.workers)

        before = assignments()
        with suppress(KafkaError, IllegalOperation):  # the owner may have fenced it in turn
            asyncio.run(usurp())
        until(lambda: assignments() > before)

    def restart_broker(self):
        self.broker.restart()

    def kill_broker(self):
        self.broker.kill()
        self.broker.start()

    def _victim(self):
        return self.workers.pop(self.random.randrange(len(self.workers)))

    def _keep_one(self):
        if not self.workers:
            self.join()

    def _feed(self):
        async def feed():
            topic = self.service.settings.topic("readings")
            options = {"enable_idempotence": True, "request_timeout_ms": 120_000}
            async with self.service.connection.started(AIOKafkaProducer, **options) as producer:
                while not self._calm.is_set():
                    self.records += (step := readings(SERIES, [next(self._hours)]))
                    sent = [await producer.send(topic, value, key) for _, key, value in step]
                    await asyncio.gather(*sent, asyncio.sleep(0.05))

        asyncio.run(feed())
