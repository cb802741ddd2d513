"""What one partition's series have to say on the models topic."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from foreband.arrays import NEVER
from foreband.inference import ModelVersion
from foreband.schemas.messages import to_datetime
from foreband.schemas.model_events import Fleet, ModelEvent, PairedLoss
from foreband.schemas.step import HOUR
from foreband.stream.core.base import ledger
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.models.active import ActiveModels, learnt_until, model_key


class PairedLosses:
    """Running sums under a `source` that no other tally has.

    It must be dropped if its events are not committed. The next tally's sums then add to the
    last committed ones, and so each score counts once.
    """

    def __init__(self, partition: int, source: str) -> None:
        self._partition, self._source = partition, source
        self._sums: dict[tuple[str, int, int], dict[int, np.ndarray]] = {}
        """By model, champion and challenger, and then by time."""
        self._newest: dict[str, int] = {}
        self._told: dict[str, tuple[int, int]] = {}

    def events(
        self,
        active_models: Mapping[str, ActiveModels],
        forecasters: Mapping[str, Forecaster],
        issued: Mapping[str, Issued],
    ) -> list[ModelEvent]:
        """What has changed with a batch. All three are by group."""
        changed, sums = set(), {}
        by_model: dict[str, list[Forecaster]] = defaultdict(list)
        for group, active in active_models.items():
            model, batch = active.settings.model, issued.get(group)
            by_model[model].append(forecasters[group])
            if batch and len(times := batch.observed.dates.time[batch.observed.dates.origin]):
                self._newest[model] = max(self._newest.get(model, NEVER), int(times.max()))
            if active.champion and active.challenger and active.is_compared:
                contest = model, active.champion.version, active.challenger.version
                sums[contest] = self._sums.setdefault(contest, defaultdict(lambda: np.zeros(4)))
                # The gate rejects for missed forecasts, and a server's refusal must not lead there.
                if batch and active.backend.can_load(active.challenger):
                    pair = active.champion, active.challenger
                    for time, more in _paired(*pair, forecasters[group], batch).items():
                        sums[contest][time] += more
                        changed.add((contest, time))
        self._sums = sums
        return [*self._fleets(by_model), *(self._loss(*each) for each in sorted(changed))]

    def _fleets(self, by_model: Mapping[str, Sequence[Forecaster]]) -> list[Fleet]:
        news = []
        for model, time in self._newest.items():
            series = sum(len(each.series_index.rows) for each in by_model[model])
            count, told_at = self._told.get(model, (-1, time))
            if series != count or time >= told_at + HOUR:
                self._told[model] = series, time
                news.append(
                    Fleet(
                        model=model,
                        partition=self._partition,
                        series=series,
                        time=to_datetime(time),
                        history_steps=max(map(_history_steps, by_model[model]), default=0),
                    )
                )
        return news

    def _loss(self, contest: tuple[str, int, int], time: int) -> PairedLoss:
        pairs, missed, champion_loss, challenger_loss = self._sums[contest][time].tolist()
        return PairedLoss(
            model=contest[0],
            champion=contest[1],
            version=contest[2],
            time=to_datetime(time),
            source=self._source,
            pairs=int(pairs),
            missed=int(missed),
            champion_loss=champion_loss,
            challenger_loss=challenger_loss,
        )


def _history_steps(forecaster: Forecaster) -> int:
    """The count of believed readings is stored with a series, and so outlasts a restart."""
    return int(forecaster.features.state.outliers.seen.max())


def _paired(
    champion: ModelVersion, challenger: ModelVersion, forecaster: Forecaster, issued: Issued
) -> dict[int, np.ndarray]:
    """By target time: pairs, misses, and both losses, of forecasts issued out of sample."""
    origins, dates = issued.observed.origins, issued.observed.dates
    ours, theirs = (issued.results[model_key(each)].scores.loss for each in (champion, challenger))
    due = np.isfinite(ours) & (issued.observed.wanted & (origins.scale > 0))[:, None]
    if (learnt := learnt_until(challenger)) is not None:
        issued_at = origins.slot[:, None] - np.arange(1, ours.shape[1] + 1)
        due &= issued_at >= forecaster.grid.containing(np.array([learnt]))
    kept = due.any(axis=1)
    paired = (due & np.isfinite(theirs))[kept]
    # Long horizons are scored at every few origins, and must still weigh as much as short ones.
    weights = forecaster.sizes.rings[:, ledger.STRIDE]
    columns = [paired @ weights, (due[kept] & ~paired) @ weights]
    columns += [
        np.where(paired, weights * loss[kept], 0).sum(axis=1) / origins.scale[kept]
        for loss in (ours, theirs)
    ]
    times, index = np.unique(dates.time[dates.origin][kept], return_inverse=True)
    sums = np.stack([np.bincount(index, column, len(times)) for column in columns], axis=1)
    return dict(zip(times.tolist(), sums, strict=True))
