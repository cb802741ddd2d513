"""The `Ensemble`, which holds every member's state and combines a batch of their forecasts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers, Singles
from foreband.schemas.messages import FALLBACK
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.ensemble import breakdown, steps
from foreband.stream.core.ensemble.batch import Batch, Combined, Scratch
from foreband.stream.core.ensemble.lineups import Lineup
from foreband.stream.core.ensemble.mixing import empty_target
from foreband.stream.core.ensemble.state import (
    LOCATION,
    Member,
    Plan,
    Waiting,
    initial_member,
    initial_waiting,
)
from foreband.stream.core.ensemble.weights import FLOOR

_FALLBACK_SHARE = (0.05, 0.8)
"""The range of the fallback's starting share beside a trained model."""
_NEWCOMER_ODDS = 0.25
"""The starting weight of a member whose skill is unknown, as odds against all the others."""


class Origins(NamedTuple):
    """What the ensemble needs to know about each origin of a batch. Arrays are [origins]."""

    row: Integers
    slot: Integers
    outcome: Floats
    """The origin's reading in the series' units, or NaN if nothing is to learn from it."""
    centre: Floats
    scale: Floats


class Ensemble:
    """The weights of the fallback and of every model, for all series of a `Forecaster`.

    Each member has a state of its own, and its weights are relative to the fallback's. So a member
    can be added, replaced or dropped without disturbing what was learnt about the others.
    Unless the ensemble `blends` from the start, the fallback must earn all its weight.
    """

    def __init__(self, plan: Plan, blends: bool) -> None:
        self.plan = plan
        self._fallback_share = _FALLBACK_SHARE if blends else (FLOOR, FLOOR)
        self.waiting = StateArrays(initial_waiting(plan))
        self.members: dict[str, StateArrays[Member]] = {}
        """Each member's state, by its key. The fallback's comes with the first model's."""

    @property
    def components(self) -> Mapping[str, StateArrays[Any]]:
        """The state arrays, by the names under which they are stored."""
        members = {f"member:{key}": rows for key, rows in self.members.items()}
        return members | {"ensemble": self.waiting}

    def add(self, key: str, series: int) -> StateArrays[Member]:
        """Return a member's state, with room for so many series. New rows take no memory yet."""
        for each in (FALLBACK, key):
            if each not in self.members:
                self.members[each] = StateArrays(initial_member(self.plan))
            self.members[each].reserve(series)
        return self.members[key]

    def prior(self, fallback_shares: Sequence[float], is_model: bool = True) -> Floats:
        """Return a member's starting odds [bands] against the others.

        `fallback_shares` [horizon] is its manifest's `combination`. If that is empty, the setting
        `model` is trusted, and one of the `members` is not.
        """
        leads = self.plan.bands.leads
        if not (fallback_shares or is_model):
            return np.full(len(leads), _NEWCOMER_ODDS)
        shares = np.array(fallback_shares)[leads - 1] if fallback_shares else np.zeros(len(leads))
        return np.asarray(1 / shares.clip(*self._fallback_share) - 1)

    def begin(self, key: str, rows: Integers, prior: Floats, learnt_until: int) -> None:
        """Prepare `rows` for a member's first answer. `learnt_until` is its last training slot."""
        fallback, member = self.members[FALLBACK], self.members[key]
        first = rows[~fallback.state.started[rows]].tolist()
        fallback.reset(first)
        self.waiting.reset(first)
        member.reset(rows.tolist())
        member.state.prior[rows], member.state.learnt_until[rows] = prior, learnt_until

    def works(self, key: str, rows: Integers, least_share: float) -> Flags:
        """Return on which `rows` a member has started, and is not set aside or breaking down.

        It is set aside if it has under `least_share` beside the fallback in every band.
        """
        member = self.members[key].state
        odds = member.odds[rows, :, LOCATION].max(axis=1)
        fails = (odds / (1 + odds) < least_share) | breakdown.is_suspect(member.evidence[rows])
        return np.asarray(member.started[rows] & ~(fails & self.plan.give_way))

    def combine(
        self,
        origins: Origins,
        keys: Sequence[str],
        quantiles: Singles,
        answered: Flags,
        lineups: Sequence[Lineup],
        *,
        learn: bool = True,
    ) -> Combined:
        """Learn from the origins' readings, and combine each lineup's new forecasts.

        `quantiles` [members, origins, horizon, levels] and `answered` [members, origins] hold the
        fallback's forecasts, and then those of the models with these `keys`. Without `learn`, no
        state is changed.
        """
        rows, line = np.unique(origins.row, return_inverse=True)
        stored = [self.members[key].state for key in (FALLBACK, *keys)]
        state = Member._make(
            np.stack([each[rows] for each in field], axis=1) for field in zip(*stored, strict=True)
        )
        waiting = Waiting._make(each[rows] for each in self.waiting.state)
        members, count, horizon, levels = quantiles.shape
        batch = Batch(line, *origins[1:], quantiles, answered, *_roles(lineups, members))
        out = Combined(
            quantiles=np.zeros((len(lineups), count, horizon, levels), np.float32),
            weights=np.zeros((len(lineups), count, horizon, members), np.float32),
            missing=np.ones((len(lineups), count)),
            distrusted=np.zeros((members, count), bool),
            errors=np.zeros((members, count, 2)),
        )
        scratch = Scratch(
            empty_target(members, levels),
            np.zeros((len(self.plan.bands.leads), 2)),
            np.zeros((members, 2)),
            np.zeros((members, 3)),
        )
        steps.run(state, waiting, self.plan, batch, scratch, out)
        if learn:
            for k, member in enumerate(stored):
                _scatter(member, rows, [part[:, k] for part in state])
            _scatter(self.waiting.state, rows, waiting)
        return out


def _scatter(arrays: Sequence[Any], rows: Integers, parts: Sequence[Any]) -> None:
    for whole, part in zip(arrays, parts, strict=True):
        whole[rows] = part


def _roles(lineups: Sequence[Lineup], members: int) -> tuple[Flags, Flags, Integers]:
    """Return the `lineups`, `learns` and `champions` of a `Batch`."""
    inside, learns = np.zeros((2, len(lineups), members), bool)
    champions = np.zeros(members, np.int64)
    for n, lineup in enumerate(lineups):
        inside[n, [0, *(1 + index for index in lineup.members)]] = True
        if lineup.challenger is None:
            learns[n] = inside[n]
        else:
            learns[n, 1 + lineup.challenger] = True
            if lineups[0].challenger is None:
                champions[1 + lineup.challenger] = (inside[0] & ~inside[n]).argmax()
    return inside, learns, champions
