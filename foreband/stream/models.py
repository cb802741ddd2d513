"""Which model version serves each group."""

import logging
from contextlib import suppress
from dataclasses import replace

from foreband.inference import Backend, Repository
from foreband.schemas.errors import ModelError
from foreband.stream.groups import Groups
from foreband.stream.lineup import Lineup

log = logging.getLogger(__name__)


class NewestServes:
    """The policy by which the newest sound version in the repository is the champion."""

    def __init__(self, groups: Groups, backend: Backend, repository: Repository | None) -> None:
        self.lineups = {name: Lineup(group, backend) for name, group in groups.settings.items()}
        """By group. An entry is replaced whole, so another thread may read them at any time."""
        self._repository = repository
        self._complaints: set[tuple[object, ...]] = set()

    def look(self) -> None:
        """Vet what is new in the repository, and swap it in. This blocks."""
        if self._repository is None:
            return
        for group, lineup in self.lineups.items():
            try:
                self.lineups[group] = self._updated(group, lineup, self._repository)
            except ModelError as error:
                if (complaint := (group, str(error))) not in self._complaints:
                    self._complaints.add(complaint)
                    log.warning("cannot read the models", extra={"cause": str(error)})

    def _updated(self, group: str, lineup: Lineup, repository: Repository) -> Lineup:
        name = lineup.settings.model
        for version in reversed(repository.versions(name)):
            if lineup.champion and version <= lineup.champion.version:
                break
            # A version that was still being copied is vetted again once its files have changed.
            complaint = (group, version, _files(repository, name, version))
            if complaint not in self._complaints:
                about = {"group": group, "model": name, "version": version}
                try:
                    champion = lineup.vet(repository, version)
                except ModelError as error:
                    self._complaints.add(complaint)
                    log.warning("refused a model version", extra=about | {"cause": str(error)})
                else:
                    log.info("a model version now serves", extra=about)
                    return replace(lineup, champion=champion)
        return lineup


def _files(repository: Repository, name: str, version: int) -> frozenset[tuple[int, int]]:
    with suppress(OSError):
        paths = (repository.path / name / str(version)).iterdir()
        return frozenset((p.stat().st_size, p.stat().st_mtime_ns) for p in paths if p.is_file())
    return frozenset()
