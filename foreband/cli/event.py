"""The command `foreband event`, which sends, lists and withdraws operators' events."""

import sys
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

from foreband.cli.flags import ForecastFlags, KafkaFlags, StreamFlags, TimeUnit, flag
from foreband.cli.load import Force, NewPartitioner, Wait, report
from foreband.cli.printing import print_table, printable, progress_bar
from foreband.cli.topics import Partitioner
from foreband.schemas.errors import DataError, ForebandError, SettingsError

if TYPE_CHECKING:
    from foreband.schemas.events import Events
    from foreband.schemas.messages import Event
    from foreband.schemas.settings import Settings


class Action(StrEnum):
    """The kinds of event, and what else the command can do."""

    exclude = "exclude"
    outage = "outage"
    transfer = "transfer"
    retire = "retire"
    reset = "reset"
    rename = "rename"
    like = "like"
    send = "send"
    list = "list"
    withdraw = "withdraw"


def event(
    action: Annotated[Action, Argument(metavar="ACTION", help="One of those above.")],
    forecast: ForecastFlags,
    stream: StreamFlags,
    kafka: KafkaFlags,
    name: Annotated[
        str | None, Argument(metavar="[SERIES]", help="The series, or else the file or the id.")
    ] = None,
    other: Annotated[str | None, Argument(metavar="[OTHER]", help="The second series.")] = None,
    start: Annotated[
        str | None,
        flag("A local time, or now, as an outage or a transfer assumes.", "TIME", "--from"),
    ] = None,
    end: Annotated[
        str | None, flag("The end of the period (default open).", "TIME", "--to")
    ] = None,
    value: Annotated[
        float | None, flag("An outage's limit, or the size for like.", "VALUE")
    ] = None,
    note: Annotated[str | None, flag("A remark of up to 200 characters.", "TEXT")] = None,
    as_json: Annotated[bool, flag("List as JSON lines.", None, "--json")] = False,
    no_replay: Annotated[
        bool, flag("Do not replay the history for an event in the past.", None, "--no-replay")
    ] = False,
    force: Force = False,
    partitioner: NewPartitioner = Partitioner.murmur2,
    wait: Wait = 30,
    time_unit: TimeUnit = None,
) -> None:
    """Tell the workers what you know about a series, and print the event's id.

    An event in the past replays the series' history, which needs the workers' settings.

    \b
    exclude SERIES           nothing learns from the period
    outage SERIES            it is zero, or at most --value
    transfer SERIES OTHER    it carries the other's load
    retire SERIES            it is gone
    reset SERIES             it starts afresh
    rename SERIES OTHER      it goes on under the other name
    like SERIES OTHER        it is new, and resembles the other
    send FILE                each event of a table
    list [SERIES]            the events that stand
    withdraw ID              take one back

    \b
    foreband event list --brokers 127.0.0.1:9092
    """
    import asyncio

    from foreband.schemas.events import describe, read_event
    from foreband.stream.kafka.event_client import send_events, standing_events

    settings = forecast.settings(stream, kafka, input=time_unit and {"time_unit": time_unit})
    fields = {"other": other, "from": start, "to": end, "value": value, "note": note}
    if action in ("send", "list", "withdraw") and any(each is not None for each in fields.values()):
        raise SettingsError(f"{action} takes no second name, --from, --to, --value or --note")
    if action is Action.list:
        standing = asyncio.run(standing_events(settings))
        return _list(standing.of_series(name) if name else standing, settings.timezone, as_json)
    if not name:
        needed = {"send": "a FILE", "withdraw": "an ID"}.get(action, "a SERIES")
        raise SettingsError(f"{action} needs {needed}")
    now, events = datetime.now(UTC).replace(microsecond=0), []
    if action is Action.send:
        from foreband.tables.events import read_events

        events = read_events(name, _zone_finder(settings))
    elif action is not Action.withdraw:
        zone = _zone_finder(settings)(name)
        start = start or ("now" if action in ("outage", "transfer") else None)
        times = {"from": _time(start, zone, now), "to": _time(end, zone, now)}
        given = {"series": name, "kind": action.value} | fields | times
        events = [read_event(given, settings.limits)]
    before = asyncio.run(standing_events(settings))
    if action is Action.withdraw:
        if name not in before.by_id:
            raise DataError(f"no event has the id {name!r}; see `foreband event list`")
        events = [read_event({"series": before.by_id[name].series, "kind": "withdraw", "id": name})]

    answers, past = asyncio.run(send_events(settings, events, wait)), set[str]()
    for sent, answer in zip(events, answers, strict=True):
        names = _reached_in_the_past(sent, before, now)
        if answer is None:
            later = "; once it is accepted, run `foreband load --series NAME`" * bool(names)
            _say(f"{describe(sent)} is queued: no worker has answered yet{later}")
        elif answer.status == "refused":
            _say(f"error: {describe(sent)} is refused: {answer.reason}")
        else:
            print(answer.id, flush=True)
            past.update(names)
    if past and not no_replay:
        from foreband.loading import run
        from foreband.stream.kafka.clients import read_registry
        from foreband.stream.kafka.partitioners import PARTITIONERS

        options = run.Options(False, force, PARTITIONERS[partitioner], wait, None, progress_bar)
        try:
            report(asyncio.run(run.load(settings, read_registry(settings), None, past, options)))
        except ForebandError as error:
            _say(f"warning: it is accepted, but the history was not replayed: {error}")
            _say("replay it with `foreband load --series NAME`")
    if any(each and each.status == "refused" for each in answers):
        raise Exit(1)
    return None


def _zone_finder(settings: "Settings") -> Callable[[str], str]:
    """Return a function that gives a series' time zone: its group's, or that of its model."""
    from foreband.stream.groups import Groups

    groups = Groups.of(settings)
    return lambda series: groups.settings[groups.group_of(series)].timezone


def _time(text: str | None, zone: str, now: datetime) -> str | None:
    if text is None or text.lower() == "now":
        return text and now.isoformat()
    from foreband.tables import parse_time

    return str(parse_time(text, zone).isoformat())


def _reached_in_the_past(event: "Event", before: "Events", now: datetime) -> list[str]:
    """Return the series whose past an event changes, given the events that stood `before` it."""
    from msgspec.structs import replace

    from foreband.schemas.events import identified

    if event.kind == "withdraw":
        if not (withdrawn := before.by_id.get(event.id)):
            return []
        event, is_past = withdrawn, not withdrawn.start or withdrawn.start < now
    elif event.end and identified(replace(event, end=None)).id in before.by_id:
        is_past = event.end < now
    else:
        is_past = event.start < now if event.start else event.kind == "exclude"
        is_past &= event.kind != "retire"
    names = [event.series] if event.kind == "like" else [event.series, event.other]
    return [name for name in names if name and is_past]


def _list(events: Iterable["Event"], zone: str, as_json: bool) -> None:
    import msgspec

    ordered = sorted(events, key=lambda each: each.series)
    if as_json:
        sys.stdout.buffer.writelines(msgspec.json.encode(each) + b"\n" for each in ordered)
        return
    from zoneinfo import ZoneInfo

    import pandas as pd

    def local(time: datetime | None) -> str:
        return time.astimezone(ZoneInfo(zone)).isoformat(timespec="seconds") if time else ""

    rows = [
        {
            "series": each.series,
            "kind": each.kind,
            "from": local(each.start),
            "to": local(each.end),
            "value": "" if each.value is None else f"{each.value:g}",
            "other": each.other or "",
            "note": each.note,
        }
        for each in ordered
    ]
    print_table(pd.DataFrame(rows, [each.id for each in ordered]).rename_axis(columns="id"))


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)
