"""Assigns each series to a group, and holds each group's settings and covariates."""

import fnmatch
import re
from collections.abc import Mapping, Sequence

from foreband.arrays import NEVER
from foreband.inference import Repository
from foreband.inference.repository import UnavailableError
from foreband.schemas.capacities import Capacities
from foreband.schemas.errors import ModelError, RecordError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.members import is_pretrained, is_unversioned, version_of
from foreband.schemas.messages import DEFAULT_GROUP, FALLBACK, Covariates
from foreband.schemas.settings import Settings
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.ingest.covariates import CovariateStore


class Groups:
    """The groups of a deployment, each with its settings and its store of published covariates.

    `patterns` gives the shell-style patterns, such as `pv-*`, by which each group claims its
    series. Without `stores`, each group gets an empty one. `capacities` are the limits of single
    series in any group. Every shard of these groups shares that table, and so sees it change.
    """

    def __init__(
        self,
        settings: Mapping[str, ForecastSettings],
        patterns: Mapping[str, Sequence[str]] | None = None,
        stores: Mapping[str, CovariateStore] | None = None,
        capacities: Capacities | None = None,
    ) -> None:
        self.capacities = Capacities() if capacities is None else capacities
        self.settings, self.patterns = dict(settings), dict(patterns or {})
        self.stores = dict(
            stores or {name: CovariateStore(group) for name, group in settings.items()}
        )
        self.grids = {name: Grid(group) for name, group in settings.items()}
        self.assigned: dict[str, str] = {}
        """The group of some series by name, which goes before any pattern."""
        self._matchers = {
            name: re.compile("|".join(map(fnmatch.translate, globs))).match
            for name, globs in self.patterns.items()
        }

    @classmethod
    def of(cls, settings: Settings, from_models: bool = True) -> "Groups":
        """Return the groups in `settings`, by default completed from their newest models."""
        groups = {name: settings.group(name) for name in (DEFAULT_GROUP, *settings.groups)}
        if from_models and settings.repository:
            repository = Repository(settings.repository)
            groups = {name: completed(group, repository) for name, group in groups.items()}
        return cls(groups, {name: group.series for name, group in settings.groups.items()})

    @property
    def uses_covariates(self) -> bool:
        """True if any group keeps published covariates."""
        return any(group.stored_covariates for group in self.settings.values())

    def apart(self) -> "Groups":
        """Return the same groups, with empty stores of their own."""
        return Groups(self.settings, self.patterns, capacities=self.capacities)

    def group_of(self, series: str) -> str:
        """Return the first group with a pattern that matches `series`, or the default group."""
        if series in self.assigned:
            return self.assigned[series]
        for name, matches in self._matchers.items():
            if matches(series):
                return name
        return DEFAULT_GROUP

    def place(self, record: Covariates) -> str:
        """Return the group of a covariate record, or raise RecordError."""
        group = record.group if record.series is None else self.group_of(record.series)
        if group not in self.settings:
            raise RecordError("bad_name", "group", f"there is no group {group[:40]!r}")
        return group

    def add_covariates(self, record: Covariates) -> None:
        """Make a record known to later forecasts. Raises RecordError if it has no place."""
        store = self.stores[self.place(record)]
        available_at = NEVER if record.available_at is None else record.available_at
        for name, value in record.covariates.items():
            store.add(record.series, name, record.time, available_at, value)


def trained_models(settings: ForecastSettings) -> list[str]:
    """Return the models whose manifests can complete the settings, in order of precedence."""
    trained = [m for m in settings.members if not (is_unversioned(m) or is_pretrained(m))]
    return [model for model in (settings.model, *trained) if model != FALLBACK]


def completed(settings: ForecastSettings, repository: Repository) -> ForecastSettings:
    """Fill in what the user left unset from the newest version of the model that can be opened.

    If there is none, the first of the `members` that was trained stands in for it.
    """
    for member in trained_models(settings):
        name, fixed = version_of(member)
        for version in [fixed] if fixed else reversed(repository.versions(name)):
            try:
                manifest = repository.open(name, version).manifest
            except UnavailableError:
                raise  # starting with other settings would cost the series their calibration
            except ModelError:
                continue
            return settings.for_model(manifest, None if member == settings.model else member)
    return settings
