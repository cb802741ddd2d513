"""Sets up reconciliation from a deployment's settings."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from foreband.schemas.errors import SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy, read_hierarchy
from foreband.schemas.settings import Settings
from foreband.schemas.step import MINUTE, milliseconds
from foreband.stream.core.silence import lifetime_of
from foreband.stream.groups import Groups
from foreband.stream.reconciliation.parts import Part, layout_of, notices, parts_of, schedule_parts
from foreband.stream.reconciliation.stage import Reconciliation
from foreband.stream.shard import Output, Shard


class GroupsDiffer(SettingsError):
    """The leaves of a hierarchy are in groups whose forecasts cannot be added up."""


@dataclass(frozen=True)
class Trees:
    """A hierarchy, with the forecast settings that its series share."""

    hierarchy: Hierarchy
    settings: ForecastSettings
    deadline_ms: int
    """The time for which an origin waits for a series that has gone quiet, in milliseconds."""
    lifetimes: Mapping[str, int] = field(default_factory=dict)
    """The `lifetime_of` each series' own group, where it is known."""

    @classmethod
    def of(cls, settings: Settings, groups: Groups) -> "Trees | None":
        """Read the hierarchy that the settings name, or return None if they name none.

        Raises `SettingsError` if the file is invalid, or as `shared_settings` does.
        """
        if settings.hierarchy is None:
            return None
        hierarchy = read_hierarchy(settings.hierarchy)
        shared = shared_settings(hierarchy, lambda name: groups.settings[groups.group_of(name)])
        configured = settings.hierarchy_deadline
        deadline = (
            milliseconds(configured) if configured else min(MINUTE, milliseconds(shared.step) // 2)
        )
        by_group = {name: lifetime_of(group) for name, group in groups.settings.items()}
        lifetimes = {name: by_group[groups.group_of(name)] for name in hierarchy.names}
        return cls(hierarchy, shared, deadline, lifetimes)

    def open(self) -> Reconciliation:
        """Return a new `Reconciliation` of these trees, with no state."""
        return Reconciliation(self.hierarchy, self.settings, self.deadline_ms, self.lifetimes)

    def parts(self, shard: Shard, output: Output, removed: Iterable[str] = ()) -> list[Part]:
        """Return the parts for a shard's newest output, over all its groups.

        `removed` names the series that events have removed from the shard since the last call.
        """
        hierarchy, events = self.hierarchy, shard.effects.events
        parts = list(notices(hierarchy, shard.effects, removed))
        for group, issued in output.issued.items():
            parts += parts_of(hierarchy, shard.forecasters[group], issued, events)
        for group, reissued, is_late in output.reissued:
            forecaster, gate = shard.forecasters[group], reissued.gate
            if (
                gate
                and gate.name in self.settings.gate
                and forecaster.settings.timezone == self.settings.timezone
                and not forecaster.is_stale(gate.time, output.asked_at)
            ):
                parts += schedule_parts(hierarchy, forecaster, reissued, is_late, events)
        return parts


def shared_settings(
    hierarchy: Hierarchy, settings_of: Callable[[str], ForecastSettings]
) -> ForecastSettings:
    """Return the settings of the reconciled forecasts, given those of each leaf's group.

    Raises `GroupsDiffer` if the leaves differ in step, offset, horizon or coverages. A `min`,
    `max` or `unit` on which they differ is left unset. The gates are those that all leaves have.
    """
    leaves = {settings_of(name): name for name in hierarchy.names if hierarchy.is_leaf(name)}
    (shared, name), *_ = leaves.items()
    for own, other in leaves.items():
        if layout_of(own) != layout_of(shared):
            raise GroupsDiffer(
                f"{hierarchy.source}, line {hierarchy.line_of(other)}: {other!r} must have the "
                f"step, offset, horizon and coverages of {name!r}, but its group has others"
            )
        differing = (f for f in ("min", "max", "unit") if getattr(own, f) != getattr(shared, f))
        gates = [g for g in shared.gate if g in own.gate and own.timezone == shared.timezone]
        shared = shared.changed(**dict.fromkeys(differing), gate=tuple(gates))
    return shared
