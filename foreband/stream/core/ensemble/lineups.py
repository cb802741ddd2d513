"""Arranges the models that answered into the ensemble that serves, and one for each challenger."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

MODEL_PLACE = 1
"""The place of the setting `model`. The fallback has place 0, and the `members` follow."""
UNVERSIONED = "ensemble:0"
"""The key of a lineup none of whose members is a version in a repository."""


class Entrant(Protocol):
    """A model that runs for a batch, whether or not it answered."""

    @property
    def key(self) -> str:
        """The model's name and version, as `name:number`. The number is 0 if it has none."""

    @property
    def serves(self) -> bool:
        """False for a challenger."""


class Lineup(NamedTuple):
    """The models that are combined with the fallback into one forecast."""

    key: str
    """The keys of its versioned members, joined. It names the lineup's corrector, so when a
    challenger is promoted, the corrector that learnt in its shadow goes on."""
    members: list[int]
    """Indices of the entrants, in the order of the settings."""
    challenger: int | None
    """The index of the one that runs in shadow, or None for the lineup that serves."""


def place_of(key: str, members: Sequence[str]) -> int:
    """Return the place of a model among the fallback, the setting `model` and the `members`."""
    name = key.rpartition(":")[0]
    return MODEL_PLACE + (1 + members.index(name) if name in members else 0)


def lineups_of(entrants: Sequence[Entrant], members: Sequence[str]) -> list[Lineup]:
    """Return the lineup that serves, if there is one, and then that of each challenger.

    A challenger's lineup differs only in having it in the place of its champion.
    """
    places = [place_of(each.key, members) for each in entrants]
    serving: dict[int, int] = {}
    for index, each in enumerate(entrants):
        if each.serves:
            serving.setdefault(places[index], index)

    def lineup(by_place: dict[int, int], challenger: int | None) -> Lineup:
        indices = [by_place[place] for place in sorted(by_place)]
        keys = [entrants[i].key for i in indices if not entrants[i].key.endswith(":0")]
        return Lineup("+".join(keys) or UNVERSIONED, indices, challenger)

    challengers = [index for index in range(len(entrants)) if index not in serving.values()]
    shadows = [lineup(serving | {places[index]: index}, index) for index in challengers]
    return [lineup(serving, None), *shadows] if serving else shadows
