"""The few forecasts that a report draws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from foreband.evaluation.replay.run import Replay
from foreband.evaluation.scoring.compared import Compared
from foreband.evaluation.scoring.series_scores import WORST

_FAN_SERIES = 12
_FAN_STEPS = 3000
_MOST_TOTALS = 120


@dataclass(frozen=True, eq=False)
class Excerpts:
    """Of the first recipe. Each is of one series, and has the `actual` among its extras."""

    fans: list[Replay]
    """For each of the first series, its last forecasts that do not overlap."""
    worst: list[tuple[float, str, Replay]]
    """The same for the worst series, each after minus its ratio and its name, by which it sorts."""
    totals: Replay
    """The same for the first series, over a longer time."""
    scenarios: Replay | None
    """One forecast that has scenarios."""

    @classmethod
    def of(cls, compared: Compared, ratios: pd.Series) -> "Excerpts":
        """`ratios` has each series' loss over the naive one, worst first."""
        settings, run = compared.settings, compared.first.published(actual=compared.actual)

        def fan(index: int) -> Replay:
            own = np.flatnonzero(run.series == index)
            if settings.gate:
                return run.take(own[:: len(settings.gate)][-_FAN_STEPS // run.leads.shape[1] :])
            return run.take(own[-_FAN_STEPS :: settings.horizon])

        fans, scenarios = [fan(index) for index in np.unique(run.series)[:_FAN_SERIES]], None
        worst = [
            (-ratio, str(name), fan(run.names.index(str(name))))
            for name, ratio in ratios.dropna().head(WORST).items()
        ]
        own = np.flatnonzero(run.series == run.series[0])
        totals = run.take(own[:: len(settings.gate) or settings.horizon][-_MOST_TOTALS:])
        if len(run.extras.get("scenarios", ())):
            drawn = np.flatnonzero(run.extras["drawn"])
            own = drawn[run.series[drawn] == run.series[drawn[0]]]
            scenarios = run.take(own[[len(own) // 2]])
        return cls(fans, worst, totals, scenarios)

    def __add__(self, later: "Excerpts") -> "Excerpts":
        fans = (self.fans + later.fans)[:_FAN_SERIES]
        worst = sorted(self.worst + later.worst)[:WORST]
        return Excerpts(fans, worst, self.totals, self.scenarios or later.scenarios)
