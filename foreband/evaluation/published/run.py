"""Reads published forecasts and their rivals, and scores them a few series at a time."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import NEVER
from foreband.evaluation.published.actuals import Actuals, Archived
from foreband.evaluation.published.pairing import (
    NO_NAIVE,
    NO_READING,
    Findings,
    Paired,
    Terms,
    once_each,
    pair,
)
from foreband.evaluation.published.result import OURS, Excerpt, Scorecard, Scored, reasons, title_of
from foreband.evaluation.published.spool import BATCH, KINDS, SCHEDULES, Source, Spool
from foreband.evaluation.published.sums import Sums
from foreband.evaluation.scoring.baselines import NAIVE
from foreband.schemas.errors import DataError
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.stream.groups import Groups
from foreband.tables.base.cells import listing
from foreband.tables.published import read_published
from foreband.tables.rivals import Rival
from foreband.training.data.history import parse_bounds

_FAN_SERIES, _FAN_STEPS = 12, 3000
"""The most series that get a fan chart, and the most steps in one."""


@dataclass(frozen=True)
class Selection:
    """The forecasts to score. Raises DataError if the choices are wrong or clash."""

    kind: str | None = None
    series: Sequence[str] = ()
    """Names, or shell-style patterns. With none, all series are scored."""
    month: str | None = None
    """The month of the targets, such as "2026-03", or "last"."""
    start: str | datetime | None = None
    end: str | datetime | None = None

    def __post_init__(self) -> None:
        if self.kind not in (None, *KINDS):
            raise DataError(f"--kind takes {' or '.join(KINDS)}")
        if self.month and (self.start or self.end):
            raise DataError("give either --month, or --from and --to")
        if self.month and not re.fullmatch(r"last|[12]\d{3}-(0[1-9]|1[0-2])", str(self.month)):
            raise DataError(f"--month {self.month!r}: write it like 2026-03, or write last")

    @property
    def kinds(self) -> list[Any]:
        """The kinds of forecast that are wanted."""
        return [self.kind] if self.kind else list(KINDS)

    def has(self, name: str) -> bool:
        """Return whether a series is wanted."""
        return not self.series or any(name == s or fnmatchcase(name, s) for s in self.series)

    def bounds(self, groups: Groups) -> dict[str, tuple[int, int]]:
        """Return each group's first target time and the one after its last, or `±NEVER`."""
        found = {}
        for group, settings in groups.settings.items():
            times = self.start, self.end
            if self.month:
                last = pd.Timestamp.now(settings.timezone).tz_localize(None).to_period("M") - 1
                month = last if self.month == "last" else pd.Period(str(self.month), "M")
                times = f"{month}-01", f"{month + 1}-01"
            start, end = parse_bounds(settings, *times)
            found[group] = NEVER if start is None else start, -NEVER if end is None else end
        return found


def score_published(
    forecasts: Path | pd.DataFrame | Archived,
    actuals: Actuals,
    rivals: Sequence[Rival],
    groups: Groups,
    selection: Selection,
) -> Scorecard:
    """Score each kind of forecast in a file, a frame or an archive, or raise DataError."""
    timezone, bounds = groups.settings[DEFAULT_GROUP].timezone, selection.bounds(groups)
    remarks: list[str] = []
    skipped: Counter[str] = Counter()
    if isinstance(forecasts, Path | pd.DataFrame):
        parts = read_published(forecasts, timezone, skipped)
    else:
        parts = _archived(forecasts, selection, bounds.values())
    with TemporaryFile() as file:
        spool, seen = Spool(file), dict[str, None]()
        for part in _within(parts, selection.has, groups, bounds, seen):
            for model, rows in part.groupby("model", sort=False, observed=True):
                spool.add(str(model) or OURS, rows)
        remarks += [f"Damaged lines left out of {name}: {n:,}." for name, n in (+skipped).items()]
        models = list(dict.fromkeys(source.name for source in spool.levels))
        kinds = [kind for kind in selection.kinds if models and (models[0], kind) in spool.levels]
        if not kinds:
            raise DataError(_nothing_selected(selection, list(seen)))
        names = [*models, *(rival.name for rival in rivals)]
        if taken := [name for name, count in Counter([*names, *NAIVE]).items() if count > 1]:
            raise DataError(f"two forecasts are called {taken[0]!r}; write --rival NAME=FILE")
        for rival in rivals:
            theirs: dict[str, None] = {}
            parts = rival.parts(seen, timezone, remarks)
            for part in _within(parts, spool.numbers.__contains__, groups, bounds, theirs):
                if "model" in part and part["model"].iloc[0]:
                    raise DataError(f"the rival {rival.name} holds several models; keep one")
                spool.add(rival.name, part)
            if not any(source.name == rival.name for source in spool.levels):
                raise DataError(
                    f"the rival {rival.name} has no forecast of {listing(spool.numbers, 3)} in the "
                    f"period; its series are {listing(theirs, 3)}"
                )
        scored, failures = [], []
        for kind in kinds:
            result = _score_kind(spool, names, kind, actuals)
            if isinstance(result, Scored):
                scored.append(result)
                continue
            failures.append(f"no target of the {title_of(kind).lower()} is left: {reasons(result)}")
            if result.left_out[NO_READING]:
                failures[-1] += f" (the forecasts are of {listing(spool.numbers, 3)})"
    if not scored:
        raise DataError("; ".join(failures))
    return Scorecard(scored, remarks + [f"N{text[1:]}." for text in failures])


def _archived(
    archive: Archived, selection: Selection, bounds: Iterable[tuple[int, int]]
) -> Iterator[pd.DataFrame]:
    """Yield the chosen forecasts of an archive, a few series at a time."""
    starts, ends = zip(*bounds, strict=True)
    start, end = (None if abs(each) == -NEVER else each for each in (min(starts), max(ends)))
    names = list(filter(selection.has, archive.names()))
    for first in range(0, len(names), BATCH):
        for kind in selection.kinds:
            frame = archive.published(kind, names[first : first + BATCH], start, end)
            if len(frame):
                ahead = (frame["target_time"] - frame["issued_at"]).dt.total_seconds()
                frame = frame.assign(step_ms=1000 * ahead / frame["horizon"].clip(1))
                yield from read_published(frame, "UTC", Counter())


def _within(
    parts: Iterable[pd.DataFrame],
    is_wanted: Callable[[str], bool],
    groups: Groups,
    bounds: dict[str, tuple[int, int]],
    seen: dict[str, None],
) -> Iterator[pd.DataFrame]:
    """Yield the rows of wanted series and targets, and add every series' name to `seen`."""

    @cache
    def period(name: str) -> tuple[int, int]:
        seen[name] = None
        return bounds[groups.group_of(name)] if is_wanted(name) else (0, 0)

    for part in parts:
        codes, names = pd.factorize(part["series"])
        start, end = np.array([*map(period, names)], np.int64).reshape(-1, 2)[codes].T
        if len(rows := part[(start <= part["target_time"]) & (part["target_time"] < end)]):
            yield rows


def _nothing_selected(selection: Selection, seen: list[str]) -> str:
    text = f"there are no {selection.kind or 'forecasts'} to score"
    if selection.series:
        text += f" of {listing(selection.series, 3)}"
    if selection.month or selection.start or selection.end:
        text += " in that period"
    return text + (f"; the series are {listing(seen, 5)}" if seen and selection.series else "")


def _score_kind(spool: Spool, names: list[str], kind: str, actuals: Actuals) -> Scored | Findings:
    """Score the first of `names` beside the others, or return why no target is left."""
    sources = {}
    for name in names:  # a rival that lacks this kind competes with the other
        kinds = sorted(KINDS, key=lambda each: each != kind)
        sources[name] = next(Source(name, k) for k in kinds if (name, k) in spool.levels)
    levels, rivals = _symmetric(spool.levels[sources[names[0]]]), {}
    for name in names[1:]:
        common = _symmetric(spool.levels[sources[name]].intersection(levels))
        rivals[name] = len(common) > 1
        levels = common if rivals[name] else levels
    terms = Terms(names[0], levels, rivals)
    result = _score_on(terms, spool, sources, actuals)
    findings, targets = (
        (result.findings, result.sums.targets) if isinstance(result, Scored) else (result, 0)
    )
    if findings.left_out[NO_NAIVE] > targets:  # they would cost most of the targets
        return _score_on(replace(terms, has_naive=False), spool, sources, actuals)
    return result


def _symmetric(levels: set[float]) -> tuple[float, ...]:
    """Return the median, and the levels that bound an interval around it which settings allow."""
    tails = [
        low for low in sorted(levels) if 0.0005 <= low <= 0.495 and round(1 - low, 9) in levels
    ]
    tails = tails[:: -(-len(tails) // 16) or 1]
    return (*tails, 0.5, *(round(1 - low, 9) for low in reversed(tails)))


def _score_on(
    terms: Terms, spool: Spool, sources: dict[str, Source], actuals: Actuals
) -> Scored | Findings:
    kind, findings = sources[terms.name].kind, Findings()
    sums, times, excerpts = Sums(terms, kind == SCHEDULES), [], list[Excerpt]()
    settings = None
    for paired in _pairs(terms, spool, sources, actuals, findings):
        sums.add(paired)
        settings = settings or paired.settings
        times += [int(paired.target.min()), int(paired.target.max())]
        for index in np.unique(paired.series)[: _FAN_SERIES - len(excerpts)]:
            own = np.flatnonzero(paired.series == index)
            own = own[np.argsort(paired.made[own], kind="stable")]
            own = own[np.unique(paired.target[own], return_index=True)[1]][-_FAN_STEPS:]
            drawn = paired.target[own], paired.quantiles[terms.name][own], paired.actual[own]
            excerpts.append(Excerpt(paired.names[index], *drawn))
    if settings is None:
        return findings
    return Scored(kind, terms, settings, sums, findings, (min(times), max(times)), excerpts)


def _pairs(
    terms: Terms, spool: Spool, sources: dict[str, Source], actuals: Actuals, findings: Findings
) -> Iterator[Paired]:
    """Yield the paired targets of each few series that have the same settings."""
    everyone = list(spool.numbers)
    for batch in spool.batches(sources[terms.name]):
        names, rows = everyone[batch * BATCH : (batch + 1) * BATCH], {}
        for name, source in sources.items():
            if (found := spool.read(source, batch)) is not None:
                found["series"] %= BATCH
                left_out = findings.left_out if name == terms.name else Counter()
                rows[name] = once_each(found, left_out) if "revision" in found else found
        if (ours := rows.pop(terms.name)).empty:
            continue
        steps = ours.groupby("series")["step"].min().astype(float).rename(names.__getitem__)
        for history in actuals(steps, int(ours["issued_at"].min()), int(ours["target_time"].max())):
            members = np.flatnonzero(pd.Index(names).isin(history.names))
            if (is_own := ours["series"].isin(members)).any():
                theirs = {name: each[each["series"].isin(members)] for name, each in rows.items()}
                rivals = {name: theirs.get(name, pd.DataFrame()) for name in terms.rivals}
                if paired := pair(ours[is_own], rivals, history, names, terms, findings):
                    yield paired
                ours = ours[~is_own]
        findings.left_out[NO_READING] += len(ours)
