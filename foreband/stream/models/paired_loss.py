"""Builds a partition's reports for the models topic: paired losses and the count of series.

A paired loss sums the pinball losses of the ensemble with the champion and of the ensemble with the
challenger, over the same forecasts. The promotion gate decides from those sums.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from foreband.arrays import NEVER
from foreband.inference import ModelVersion
from foreband.schemas.members import version_of
from foreband.schemas.messages import FALLBACK, to_datetime
from foreband.schemas.model_events import Fleet, ModelEvent, PairedLoss
from foreband.schemas.step import HOUR
from foreband.stream.core.base import ledger
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.models.active import ActiveModels, learnt_until


class PairedLosses:
    """The running sums of paired losses for one partition.

    `source` must be unique to this instance. A report replaces earlier ones with the same source
    and target time, while those of different sources are added up. If a transaction with its events
    is aborted, the instance must be discarded. Its successor's sums then add to the last committed
    ones, so each score counts once.
    """

    def __init__(self, partition: int, source: str) -> None:
        self._partition, self._source = partition, source
        self._sums: dict[tuple[str, int, int], dict[int, np.ndarray]] = {}
        """The four sums of `_paired`, by (model, champion, challenger) and then by target time."""
        self._newest: dict[str, int] = {}
        """The time of each model's newest origin, in milliseconds since 1970."""
        self._reported: dict[str, tuple[int, int]] = {}
        """The number of series and the time in each model's last `Fleet` event."""

    def events(
        self,
        active_models: Mapping[str, ActiveModels],
        forecasters: Mapping[str, Forecaster],
        issued: Mapping[str, Issued],
    ) -> list[ModelEvent]:
        """Add a batch to the sums, and return the events that report what has changed.

        All three arguments are keyed by group.
        """
        changed, sums = set(), {}
        by_model: dict[str, list[Forecaster]] = defaultdict(list)
        versioned = (
            (group, each) for group, own in active_models.items() for each in own.versioned
        )
        for group, active in versioned:
            if version_of(active.model)[1]:  # a fixed version has no challenger and no retraining
                continue
            model, batch = active.model, issued.get(group)
            by_model[model].append(forecasters[group])
            if batch and len(times := batch.observed.dates.time[batch.observed.dates.origin]):
                self._newest[model] = max(self._newest.get(model, NEVER), int(times.max()))
            if active.champion and active.challenger and active.is_compared:
                contest = model, active.champion.version, active.challenger.version
                sums[contest] = self._sums.setdefault(contest, defaultdict(lambda: np.zeros(4)))
                # The gate rejects a challenger that misses forecasts. Those that it misses only
                # because the server cannot load it must not count.
                if batch and active.backend.can_load(active.challenger):
                    pair = active.challenger, active.key_of(active.challenger)
                    for time, more in _paired(*pair, forecasters[group], batch).items():
                        sums[contest][time] += more
                        changed.add((contest, time))
        self._sums = sums
        return [*self._fleets(by_model), *(self._loss(*each) for each in sorted(changed))]

    def _fleets(self, by_model: Mapping[str, Sequence[Forecaster]]) -> list[Fleet]:
        """Report each model whose series count has changed, or whose data has advanced an hour."""
        reports = []
        for model, time in self._newest.items():
            series = sum(len(each.series_index.rows) for each in by_model[model])
            count, reported_at = self._reported.get(model, (-1, time))
            if series != count or time >= reported_at + HOUR:
                self._reported[model] = series, time
                reports.append(
                    Fleet(
                        model=model,
                        partition=self._partition,
                        series=series,
                        time=to_datetime(time),
                        history_steps=max(map(_history_steps, by_model[model]), default=0),
                    )
                )
        return reports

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
    """Return the most readings that any one series has had, not counting outliers.

    The count is part of a series' stored state, so it survives a restart.
    """
    return int(forecaster.features.state.outliers.seen.max())


def _paired(
    challenger: ModelVersion, key: str, forecaster: Forecaster, issued: Issued
) -> dict[int, np.ndarray]:
    """Return four sums over a batch's scores for each target time, in milliseconds since 1970.

    They are the number of forecasts on which both versions were scored, the number on which only
    the champion was, and the two versions' pinball losses, divided by each series' scale. Forecasts
    that were issued within the challenger's training period are left out. Where the champion gave
    no forecast and the challenger did, the fallback served, so its loss counts as the champion's.
    """
    origins, dates = issued.observed.origins, issued.observed.dates
    chosen = issued.chosen
    if not (chosen.serving and any(each.key == key for each in chosen.answers)):
        return {}
    ours, theirs = chosen.results[chosen.serving].scores.loss, chosen.result_of(key).scores.loss
    ours = np.where(
        np.isnan(ours) & np.isfinite(theirs), chosen.results[FALLBACK].scores.loss, ours
    )
    due = np.isfinite(ours) & (issued.observed.wanted & (origins.scale > 0))[:, None]
    if (learnt := learnt_until(challenger)) is not None:
        issued_at = origins.slot[:, None] - np.arange(1, ours.shape[1] + 1)
        due &= issued_at >= forecaster.grid.containing(np.array([learnt]))
    kept = due.any(axis=1)
    paired = (due & np.isfinite(theirs))[kept]
    # Long horizons are scored only every few origins, so each score is weighted by that stride.
    weights = forecaster.sizes.rings[:, ledger.STRIDE]
    columns = [paired @ weights, (due[kept] & ~paired) @ weights]
    columns += [
        np.where(paired, weights * loss[kept], 0).sum(axis=1) / origins.scale[kept]
        for loss in (ours, theirs)
    ]
    times, index = np.unique(dates.time[dates.origin][kept], return_inverse=True)
    sums = np.stack([np.bincount(index, column, len(times)) for column in columns], axis=1)
    return dict(zip(times.tolist(), sums, strict=True))
