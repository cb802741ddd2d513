"""What a shard does with the state that `foreband load` hands over."""

from foreband.schemas.events import Events, read_event
from foreband.schemas.messages import Reading, to_datetime
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR
from foreband.stream.events.handovers import Handover
from foreband.stream.groups import Groups
from foreband.stream.shard import Shard

ZERO, NOW = 480_000 * HOUR, 490_000 * HOUR


def feed(shard, hours):
    """Return the number of schedules."""
    waiting, schedules = [Reading("a", ZERO + hour * HOUR, hour % 24) for hour in hours], 0
    while waiting:
        count, batch = shard.until_gate(waiting, [NOW] * len(waiting), NOW)
        batch = shard.observe(waiting[:count], NOW) if count else batch
        schedules += len(shard.issue(batch, {}).schedules)
        del waiting[:count]
    return schedules


def live_and_loaded(own, loaded, **said):
    live, replayed = (Shard(Groups.of(Settings(**said))) for _ in range(2))
    feed(live, own)
    feed(replayed, loaded)
    handover = Handover.of(replayed.forecaster_of("a"), "a", "a", "load")
    handover.start = ZERO + loaded[-1] * HOUR
    return live, handover


def test_a_reset_that_the_load_has_replayed_is_not_carried_out_after_it():
    live, handover = live_and_loaded(range(100), range(50, 100))
    reset = {"series": "a", "kind": "reset", "from": to_datetime(ZERO + 50 * HOUR).isoformat()}
    live.effects.declare(Events([read_event(reset)]), NOW)
    live.effects.receive(handover, NOW)
    live.tick(NOW)
    assert "a" in live


def test_no_gate_within_a_loaded_history_is_due_afterwards():
    live, handover = live_and_loaded(range(50), range(240), gate="10:00", horizon=40)
    live.effects.receive(handover, NOW)
    assert (feed(live, [240]), feed(live, range(241, 264))) == (0, 1)


def test_a_series_that_a_load_creates_gets_its_first_schedule_at_the_next_gate():
    live, handover = live_and_loaded([], range(9760, 10_000), gate="10:00", horizon=48)
    live.effects.receive(handover, NOW)
    due = [len(live.issue(live.schedules_due(NOW + h * HOUR), {}).schedules) for h in range(24)]
    assert due == [to_datetime(NOW + h * HOUR).hour == 10 for h in range(24)]
