"""Reading a model's training history back from the topics."""

from foreband.arrays import NEVER
from foreband.history.merge import Histories
from foreband.history.topics import HistoryReader
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.kafka.clients import connected, topic_reader
from foreband.tables import Table

_MOST_ROWS = 3_000_000
"""The number of readings and covariate values above which series are sampled."""


async def read_history(
    everything: Settings, settings: ForecastSettings, start: int | None, end: int
) -> Table:
    """Read the live and loaded history of the groups that use `settings.model`, with its events.

    Readings are kept from `start` up to but excluding `end`, both in milliseconds since 1970, and
    not from before a reset. `everything` is the whole deployment's settings. A large fleet is
    sampled. Raises DataError if no reading is found.
    """
    found = Groups.of(everything)
    ours = [name for name, group in found.settings.items() if group.model == settings.model]
    groups = Groups(found.settings | dict.fromkeys(ours, settings), found.patterns)
    bounds = NEVER if start is None else start, end
    histories = Histories(
        groups, lambda name: groups.group_of(name) in ours, settings.covariates, bounds, _MOST_ROWS
    )
    async with connected(everything) as found_topics, topic_reader(*found_topics) as reader:
        await HistoryReader(reader, histories).catch_up()
    if names := histories.names:
        table = histories.table(names, ours[0], since_reset=True)
        if len(table.readings):
            return table
    raise DataError("the readings topic holds no history of this model's series")
