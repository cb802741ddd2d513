"""The few forecasts that a report draws."""

from dataclasses import dataclass

import numpy as np

from foreband.evaluation.compared import Compared
from foreband.evaluation.replay import Replay

_FAN_SERIES = 12
_FAN_STEPS = 3000
_MOST_TOTALS = 120


@dataclass(frozen=True, eq=False)
class Excerpts:
    """Of the first recipe. Each is of one series, and has the `actual` among its extras."""

    fans: list[Replay]
    """For each of the first series, its last forecasts that do not overlap."""
    totals: Replay
    """The same for the first series, over a longer time."""
    scenarios: Replay | None
    """One forecast that has scenarios."""

    @classmethod
    def of(cls, compared: Compared) -> "Excerpts":
        settings, run = compared.settings, compared.first.published(actual=compared.actual)
        fans, scenarios = [], None
        for index in np.unique(run.series)[:_FAN_SERIES]:
            own = np.flatnonzero(run.series == index)
            lines = own[-_FAN_STEPS :: settings.horizon]
            if settings.gate:
                lines = own[:: len(settings.gate)][-_FAN_STEPS // run.leads.shape[1] :]
            fans.append(run.take(lines))
        own = np.flatnonzero(run.series == run.series[0])
        totals = run.take(own[:: len(settings.gate) or settings.horizon][-_MOST_TOTALS:])
        if len(run.extras.get("scenarios", ())):
            drawn = np.flatnonzero(run.extras["drawn"])
            own = drawn[run.series[drawn] == run.series[drawn[0]]]
            scenarios = run.take(own[[len(own) // 2]])
        return cls(fans, totals, scenarios)

    def __add__(self, later: "Excerpts") -> "Excerpts":
        fans = (self.fans + later.fans)[:_FAN_SERIES]
        return Excerpts(fans, self.totals, self.scenarios or later.scenarios)
