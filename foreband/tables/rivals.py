"""Read a rival's forecasts, from whatever table a vendor sends or from Foreband's own output."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import NEVER
from foreband.schemas.errors import DataError
from foreband.tables.base.cells import WARNING, Notes, labels, listing, name_key, words
from foreband.tables.base.covariate_sources import CovariateSource
from foreband.tables.base.options import ReadOptions
from foreband.tables.layout.covariate_tables import with_columns
from foreband.tables.published import MEDIAN, NotPublishedError, read_published, split_level
from foreband.tables.reader import _load, _parse

_SERIES_AT_ONCE = 64
_POINT = re.compile(r"\b(?:forecasts?|fcst|predict\w+|pred|yhat|mean|point|expected)\b")


@dataclass(frozen=True, eq=False)
class Rival:
    """A table of someone else's forecasts."""

    name: str
    table: Path | pd.DataFrame
    options: Mapping[str, Any]
    """The options of a table of covariates, and `issued_at`, `target`, `coverage` and `step`."""

    @classmethod
    def parse(cls, text: str) -> "Rival":
        """Parse [NAME=]FILE[,OPTION=VALUE...]. Raises DataError if there is no such file.

        >>> rival = Rival.parse("acme=.,timezone=CET")
        >>> rival.name, rival.options
        ('acme', {'timezone': 'CET'})
        """
        path, *rest = [text] if os.access(text, os.F_OK) else re.split(r",([a-z_-]+)=", text)
        name = ""
        if not os.access(path, os.F_OK) and "=" in path:
            name, _, path = path.partition("=")
        if not os.access(path, os.F_OK):
            raise DataError(f"--rival: there is no file {path}")
        options = dict(zip((key.replace("-", "_") for key in rest[::2]), rest[1::2], strict=True))
        name = name or Path(path).resolve().name.lstrip(".").partition(".")[0]
        return cls(name, Path(path), options)

    def parts(
        self, series: Collection[str], timezone: str, remarks: list[str]
    ) -> Iterator[pd.DataFrame]:
        """Yield its forecasts in parts, and append to `remarks` whatever was assumed.

        Foreband's own output has the columns of `read_published`. Any other table has `series`,
        `target_time`, `step`, the quantiles, and the time `made` at which each was issued, which
        is `NEVER` if it has no issue times. `series` are the names that it may use.
        """
        try:
            if "target" in self.options:
                raise NotPublishedError
            zone = ReadOptions(timezone=self.options.get("timezone", timezone)).timezone
            yield from read_published(self.table, zone, skipped := Counter[str](), is_strict=True)
            if skipped.total():
                remarks.append(f"Damaged lines left out of {self.name}: {skipped.total():,}.")
        except NotPublishedError:
            yield from self._foreign_parts(series, timezone, remarks)

    def _foreign_parts(
        self, series: Collection[str], timezone: str, remarks: list[str]
    ) -> Iterator[pd.DataFrame]:
        given, notes = dict(self.options), Notes()
        target, step, coverage = (given.pop(key, None) for key in ("target", "step", "coverage"))
        if "issued_at" in given:
            given["available_at"] = given.pop("issued_at")
        name = str(self.table) if isinstance(self.table, Path) else self.name
        source = CovariateSource(name, self.table, given)
        with source.blamed():
            options = replace(source.options(ReadOptions(timezone=timezone)), step=step)
            loaded = _load(self.table, options, notes)
            options = with_columns(loaded.cells, options, ReadOptions())
            named_by = options.series_column or _series_column(loaded.cells, series)
            options = replace(options, series_column=named_by)
            rows, grid = _parse(loaded, options, notes, has_readings=False)
            del loaded
            columns = _columns(
                [*rows.targets.columns],
                None if rows.series is not None else series,
                target,
                _share(coverage),
                notes,
            )
            keys: dict[str, Any] = {"series": rows.series, "target_time": grid.time, "made": NEVER}
            is_kept = ~grid.skipped
            if rows.available_at is not None:
                keys["made"] = rows.available_at // 10**6
                is_kept &= rows.available_at != np.iinfo(np.int64).min
            length = grid.step.milliseconds if step or np.ptp(grid.time) else np.nan
            owners = list(columns)
            for first in range(0, len(owners), _SERIES_AT_ONCE):
                pieces = [
                    pd.DataFrame(
                        keys
                        | ({} if owner is None else {"series": owner})
                        | _ascending({k: rows.targets[c] for k, c in columns[owner].items()}, notes)
                    )[is_kept]
                    for owner in owners[first : first + _SERIES_AT_ONCE]
                ]
                part = pd.concat(pieces, ignore_index=True).dropna(subset=MEDIAN).drop_duplicates()
                if (twice := part.duplicated(list(keys))).any():
                    time = pd.Timestamp(part["target_time"][twice].iloc[0], unit="ms")
                    raise DataError(
                        f"it has two forecasts for {time:%Y-%m-%dT%H:%MZ}; name the column that "
                        "tells them apart with --available-at or --series-column"
                    )
                yield part.assign(step=np.float32(length))
        texts = dict.fromkeys(source.reworded(text) for label, text in notes if label == WARNING)
        remarks += [f"{text}." for text in texts]


def _share(coverage: Any) -> float | None:
    try:
        if coverage is None or 0 < float(coverage) < 1:
            return coverage and float(coverage)
    except ValueError:
        pass
    raise DataError(f"coverage={coverage} is no share between 0 and 1, such as 0.8")


def _series_column(cells: pd.DataFrame, series: Collection[str]) -> str | None:
    """Return the column that holds names of `series`, if there is one."""
    known = set(series)
    for column in (name for name in cells.columns if cells[name].dtype.kind in "Oiu"):
        found = set(labels(cells[column]).categories)
        # A column of hours or values may happen to hold a series' number.
        if found <= known or any(not name.isdigit() for name in found & known):
            return str(column)
    return None


def _columns(
    columns: list[str],
    series: Collection[str] | None,
    target: str | None,
    coverage: float | None,
    notes: Notes,
) -> dict[str | None, dict[float, str]]:
    """Return the column of each level, for each of the `series` in a wide table.

    For a long table `series` is None, and so is the one key.
    """
    named = {name_key(name): name for name in series or ()}
    exact = set(series or ())
    found: dict[str | None, dict[float, str]] = defaultdict(dict)
    split = {column: split_level(column, coverage) for column in columns}
    for column, (stem, level) in split.items() if target is None else ():
        if column in exact or name_key(column) in named:
            found[column if column in exact else named[name_key(column)]].setdefault(0.5, column)
        elif level and name_key(stem) in named:
            found[named[name_key(stem)]][level] = column
    if not found:
        if series is not None and len(series) > 1:
            raise DataError(
                f"none of its columns ({listing(columns, 5)}) is named after one of the series "
                f"({listing(series, 5)}); for a long table, give --series-column"
            )
        owner = None if series is None else next(iter(series))
        own = found[owner] = {level: column for column, (_, level) in split.items() if level}
        if target is not None or 0.5 not in own:
            plain = [column for column, (_, level) in split.items() if level is None]
            likely = [column for column in plain if _POINT.search(words(column))] or plain
            chosen = [c for c in columns if name_key(c) == name_key(target)] if target else likely
            if len(chosen) != 1:
                raise DataError(f"choose the forecast among {listing(columns)} with target=COLUMN")
            own[0.5] = chosen[0]
        if owner is not None and target is None:
            notes.append((WARNING, f"its column {own[0.5]!r} is taken to forecast {owner!r}"))
    if lacking := [owner for owner, own in found.items() if 0.5 not in own]:
        raise DataError(f"it has bounds for {listing(lacking, 3)}, but no median or point forecast")
    if any(np.isnan(level) for own in found.values() for level in own):
        notes.append((WARNING, "its bounds are left out; say what they cover, as in coverage=0.8"))
    return {owner: {k: c for k, c in own.items() if k > 0} for owner, own in found.items()}


def _ascending(by_level: dict[float, pd.Series], notes: Notes) -> dict[str, Any]:
    """Return the quantiles by their columns' names, allowing for a P90 that means the low case."""
    if by_level[min(by_level)].mean() > by_level[max(by_level)].mean():
        notes.append((WARNING, "its higher levels are lower, so they are read as exceedances"))
        by_level = {round(1 - level, 9): values for level, values in by_level.items()}
    return {f"q{level:g}": values.to_numpy(float) for level, values in by_level.items()}
