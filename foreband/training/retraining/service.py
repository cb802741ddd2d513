"""The retrainer: a Faust app that counts drift alerts, runs jobs, and promotes challengers.

It keeps no state of its own. On each start it rebuilds what it needs by reading the models topic
and the alerts topic from their beginning.
"""

import asyncio
import logging
import time
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import Any

import msgspec
from aiokafka import TopicPartition
from faust.types import ChannelT, StreamT

from foreband.inference import Repository
from foreband.schemas.errors import ModelError, SettingsError
from foreband.schemas.members import is_unversioned, version_of
from foreband.schemas.messages import DEFAULT_GROUP, FALLBACK, Alert
from foreband.schemas.model_events import JobEnded, ModelEvent
from foreband.schemas.settings import Settings
from foreband.stream.kafka import feeds
from foreband.stream.kafka.faust_app import FaustApp
from foreband.stream.kafka.model_topic import ModelTopic
from foreband.stream.kafka.topics import ensure_topics
from foreband.stream.logs import log_as_json
from foreband.stream.models.active import learnt_until
from foreband.stream.models.registry import ModelStatus
from foreband.training.default.default_recipe import on_device
from foreband.training.recipes.assembly import find_recipe
from foreband.training.retraining.gate import judge
from foreband.training.retraining.job import can_refit, is_update, settings_like, template
from foreband.training.retraining.job_process import HistoryFile, Order, run_job
from foreband.training.retraining.monitor import RetrainerMonitor
from foreband.training.retraining.trigger import Backfill, Trigger

_POLL_SECONDS = 0.5
"""The pause between two passes of the main loop."""
_decode_alert = msgspec.json.Decoder(Alert).decode

log = logging.getLogger(__name__)


def run_retrainer(settings: Settings, history: HistoryFile | None = None) -> None:
    """Run the retrainer until SIGINT or SIGTERM. Call it from the main thread.

    Jobs read `history` if it is given, and the readings topic otherwise. Raises SettingsError if no
    repository is set or the device is wrong, and ModuleNotFoundError if the libraries for training
    are not installed.
    """
    if settings.repository is None:
        raise SettingsError("say where the models are, with --repository DIR")
    for module in (
        "torch",
        "statsmodels",
        "lightgbm",
    ):  # fail at the start, not weeks later in a job
        if find_spec(module) is None:
            raise ModuleNotFoundError(name=module)
    on_device(find_recipe("default"), settings.retraining.device)
    log_as_json()
    asyncio.run(_Retrainer(settings, Repository(settings.repository), history).run())


class _Retrainer:
    """The running service, with a trigger for each model. It trains one job at a time."""

    def __init__(
        self, settings: Settings, repository: Repository, history: HistoryFile | None
    ) -> None:
        self._settings, self._repository, self._history = settings, repository, history
        names = (DEFAULT_GROUP, *settings.groups)
        self._model_of = {name: settings.group(name).model for name in names}
        self._group_of = {self._model_of[name]: name for name in reversed(names)}
        """The group whose settings train each model: the first, if several share the model."""
        if unknown := sorted(set(settings.retraining.exclude) - self._group_of.keys()):
            raise SettingsError(f"setting retraining.exclude: no group has a model {unknown[0]!r}")
        self._triggers = {
            model: Trigger(settings.retraining, from_file=history is not None)
            for model in self._group_of
        }
        self._member_of = {
            member: name
            for name in reversed(names)
            for member in settings.group(name).members
            if not (is_unversioned(member) or version_of(member)[1] or member in self._group_of)
        }
        """The group of each model that is only a member. It is judged, but not trained, here."""
        self._backfills = {model: Backfill() for model in self._group_of}
        self._monitor = RetrainerMonitor([*self._group_of, *self._member_of])
        self._jobs: dict[tuple[str, int], asyncio.Task[JobEnded]] = {}
        self._one_job_at_a_time = asyncio.Lock()
        self._uncounted, self._counted = 0, asyncio.Event()

    async def run(self) -> None:
        """Serve the probes and run the main loop, until the app is stopped."""
        settings = self._settings
        app = FaustApp(
            settings.prefix, settings.host, settings.retraining.port, self._monitor.routes()
        )
        alerts = app.channel()
        app.agent(alerts, name="drift")(self._count_drift)
        topic = ModelTopic(settings, committed=True)
        await app.host(partial(topic.attend, partial(self._work, alerts)))

    async def _count_drift(self, alerts: StreamT[Alert]) -> None:
        """Pass each alert to its model's trigger, and signal when none is left in the channel."""
        async for alert in alerts:
            if model := self._model_of.get(alert.group):
                self._triggers[model].note(alert)
            self._uncounted -= 1
            if not self._uncounted:
                self._counted.set()

    async def _work(self, alerts: ChannelT[Any], topic: ModelTopic) -> None:
        """Run the main loop: read the new alerts and model events, and then act on each model.

        Alerts are read here and passed to the Faust agent, because Faust's own consumer would also
        deliver those of aborted transactions.
        """
        count = (await ensure_topics(topic.connection)).partitions["alerts"]
        partitions = [TopicPartition(self._settings.topic("alerts"), n) for n in range(count)]
        async with topic.connection.consumer() as consumer:
            consumer.assign(partitions)
            while True:
                ends = await feeds.end_offsets(consumer, partitions)
                async for records in feeds.read_up_to(consumer, ends):
                    for record in records:
                        with suppress(ValueError, RecursionError):
                            alert: Any = _decode_alert(record.value or b"")
                            await alerts.put(alert)
                            self._uncounted += 1
                if self._uncounted:
                    self._counted.clear()
                    await self._counted.wait()
                # Read this after the alerts, so that the count of series includes theirs.
                await topic.catch_up()
                for model in self._triggers:
                    await self._update_model(topic, topic.registry[model])
                for member in self._member_of:
                    await self._judge_member(topic, topic.registry[member])
                for model in (*self._triggers, *self._member_of):
                    self._monitor.set_recommended(topic.registry[model])
                await topic.sweep()
                self._monitor.record_pass()
                await asyncio.sleep(_POLL_SECONDS)

    async def _update_model(self, topic: ModelTopic, status: ModelStatus) -> None:
        """Publish one model's due decisions, and start its job or collect the job's result."""
        try:
            events = await asyncio.to_thread(self._decide, status)
        except (ModelError, SettingsError) as error:
            self._monitor.set_error(status.model, str(error))
            events = []
        else:
            self._monitor.set_error(status.model, None)
        if job := status.running_job:
            if (key := (job.model, job.job)) not in self._jobs:
                user_settings = self._settings.model_dump(exclude_unset=True)
                place = str(self._repository.path), self._group_of[job.model]
                order = Order(user_settings, *place, job, status.champion, self._history)
                self._jobs[key] = asyncio.create_task(self._train(order))
            elif self._jobs[key].done():
                events.append(self._jobs[key].result())
        await self._publish(topic, events)
        self._monitor.set_gauges(status, len(self._triggers[status.model].drifted))

    async def _judge_member(self, topic: ModelTopic, status: ModelStatus) -> None:
        """Publish the gate's decision on a member's version in shadow, if one is due."""
        if not status.shadow:
            return
        try:
            like = await asyncio.to_thread(
                template, self._repository, status.model, status.champion
            )
            settings = self._settings.group(self._member_of[status.model])
            settings = settings.for_model(like.manifest, status.model) if like else settings
        except (ModelError, SettingsError) as error:
            self._monitor.set_error(status.model, str(error))
            return
        self._monitor.set_error(status.model, None)
        if verdict := judge(status, self._settings.retraining, settings):
            await self._publish(topic, [verdict])

    async def _publish(self, topic: ModelTopic, events: list[ModelEvent]) -> None:
        for event in await topic.write(events) if events else ():
            self._monitor.count(event)
            fields = msgspec.to_builtins(event)
            failed = isinstance(event, JobEnded) and event.error
            log.log(logging.ERROR if failed else logging.INFO, fields.pop("type"), extra=fields)

    def _decide(self, status: ModelStatus) -> list[ModelEvent]:
        """Return the gate's decision and the job to start, where either is due."""
        model = status.model
        like = template(self._repository, model, status.champion)
        settings = settings_like(self._settings.group(self._group_of[model]), like)
        versions, learnt = self._repository.versions(model), learnt_until(like) if like else None
        verdict = judge(status, self._settings.retraining, settings)
        job = self._triggers[model].job(status, settings, versions, learnt, can_refit(like))
        is_settled = self._backfills[model].is_over(status.history_steps or 0, time.monotonic())
        if not (versions or is_settled) or model == FALLBACK:
            job = None
        return [event for event in (verdict, job) if event]

    async def _train(self, order: Order) -> JobEnded:
        async with self._one_job_at_a_time:
            log.info("training", extra={"model": order.job.model, "job": order.job.job})
            ended = await run_job(order)
        return await asyncio.to_thread(self._marked, ended, order.champion)

    def _marked(self, ended: JobEnded, champion: int | None) -> JobEnded:
        """Return the event with `update_of` set, if its version is an update of `champion`."""
        if ended.version and champion:
            with suppress(ModelError):  # the version then has to pass the strict test
                made, old = (
                    self._repository.open(ended.model, n) for n in (ended.version, champion)
                )
                if is_update(made.manifest, old.manifest):
                    return msgspec.structs.replace(ended, update_of=champion)
        return ended
