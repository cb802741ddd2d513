"""Shapley values of a model's median, by the shap library's permutation explainer.

The players are groups of inputs. A group is left out by replacing its values with those at another
origin of the same series. The origins that supply such values are the background. Here an origin is
always given as its row in `BlackBox.inputs`.
"""

from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np
import shap

from foreband.arrays import Flags, Floats, Integers
from foreband.evaluation.explain.groups import UNITS, Groups
from foreband.inference import Backend, ModelVersion
from foreband.inference.backend import Tensor
from foreband.inference.decomposers import method_of, prepare
from foreband.schemas.errors import InferenceError

_CHUNK = 256
"""The most rows that are sent to the model in one call."""
_ROUNDING = 1e-6
"""The share of the window's deviation below which a value is only float32 rounding error."""


class Attribution(NamedTuple):
    """The Shapley values of one forecast, in the series' units.

    `base` and `values` add up to the model's median.
    """

    base: float
    """The mean of the model's medians at the background origins."""
    values: Floats
    """The Shapley value of each group of inputs, as [groups]."""
    background: Integers
    """The origins that served as the background."""


@dataclass
class BlackBox:
    """A model with its decomposers, which can be run on inputs mixed from several origins."""

    model: ModelVersion
    backend: Backend
    inputs: dict[str, np.ndarray]
    """The model's inputs and `UNITS`, by name. Each array has a row for each origin."""
    groups: Groups
    ahead: int
    """The number of steps from the origin to the target whose median is explained."""
    _prepared: dict[bytes, dict[str, Tensor]] = field(default_factory=dict)

    def attribute(self, origin: int, background: Integers, permutations: int) -> Attribution:
        """Estimate the Shapley values of the forecast at `origin`, against the `background`.

        Each of the random `permutations` of the groups is walked forwards and backwards. The draws
        are seeded by the origin, so the result is repeatable.
        """

        def masker(present: Flags, own: Integers) -> tuple[Integers]:
            return (np.where(present, own, background[:, None]),)

        count = len(self.groups.names)
        self._prepared.clear()
        explainer = shap.PermutationExplainer(self.medians, masker, seed=origin)
        found = explainer(
            np.full((1, count), origin),
            max_evals=permutations * (2 * count + 1),
            batch_size=2 * count + 1,
            silent=True,
        )
        values = found.values[0]
        return Attribution(
            float(found.base_values[0]), self._zero_rounding_errors(values, origin), background
        )

    def interactions(
        self, origin: int, found: Attribution, among: Integers, permutations: int
    ) -> Floats:
        """Estimate the SHAP interaction values of the groups `among`, as [among, among].

        A pair's joint effect is split equally between its two cells (Lundberg, Erion and Lee 2018).
        The diagonal holds the rest, so a row adds up to its group's value in `found`.

        The shap library computes these only for trees, so they are sampled here. In each random
        order of the groups, a pair takes the place of its first group. Its joint effect is measured
        once with the groups before that place present, and once with those after it.
        """
        random, count = np.random.default_rng(origin), len(self.groups.names)
        places = np.array([random.permutation(count) for _ in range(permutations)])
        places = np.vstack([places, -places])
        matrix = np.zeros((len(among), len(among)))
        for i, j in combinations(range(len(among)), 2):
            present = np.repeat((places < places[:, among[[i]]])[:, None], 4, axis=1)
            present[..., among[[i, j]]] = [[1, 1], [1, 0], [0, 1], [0, 0]]
            picks = np.where(present[:, :, None], origin, found.background[:, None])
            medians = self.medians(picks.reshape(-1, count)).reshape(picks.shape[:-1])
            both, first, second, neither = medians.mean(axis=(0, 2))
            matrix[i, j] = matrix[j, i] = (both - first - second + neither) / 2
        matrix = self._zero_rounding_errors(matrix, origin)
        return np.asarray(matrix + np.diag(found.values[among] - matrix.sum(axis=1)))

    def _zero_rounding_errors(self, values: Floats, origin: int) -> Floats:
        return np.where(abs(values) < _ROUNDING * self.inputs[UNITS][origin, 1], 0, values)

    def medians(self, picks: Integers) -> Floats:
        """Return the model's median for each mix of origins, as [mixes], in the series' units.

        `picks` [mixes, groups] gives the origin from which each group's values are taken. Raises
        `InferenceError` if an answer is not finite.
        """
        distinct, line = np.unique(picks, axis=0, return_inverse=True)
        parts = np.split(distinct, range(_CHUNK, len(distinct), _CHUNK))
        medians = np.concatenate([self._run(part) for part in parts])
        if not np.isfinite(medians).all():
            raise InferenceError(f"{self.model} gave no finite answer to a mix of two origins")
        return np.asarray(medians[line.ravel()])

    def _run(self, picks: Integers) -> Floats:
        mixed = {name: self._mix(name, picks) for name in self.inputs}
        quantiles = self.backend.infer(self.model, mixed | self._prepare(mixed, picks))
        centre, scale = mixed[UNITS].T
        return np.asarray(centre + scale * quantiles[:, self.ahead - 1, quantiles.shape[2] // 2])

    def _mix(self, name: str, picks: Integers) -> np.ndarray:
        """Build the input `name` for each mix, taking every element from its group's origin."""
        values = self.inputs[name]
        owners = np.broadcast_to(self.groups.owners[name], values.shape[1:])
        return np.take_along_axis(values, picks[:, owners], axis=0)

    def _prepare(self, mixed: dict[str, np.ndarray], picks: Integers) -> dict[str, Tensor]:
        """Return the decomposers' outputs for each mix.

        Decomposers are slow and read only a few groups, so their outputs are cached by the origins
        of those groups.
        """
        decomposers = self.model.manifest.prepare
        if not decomposers:
            return {}
        sources = {method_of(decomposer).source for decomposer in decomposers} & mixed.keys()
        read = np.unique(np.concatenate([self.groups.owners[name].ravel() for name in sources]))
        keys = [line.tobytes() for line in picks[:, read]]
        if fresh := {key: line for line, key in enumerate(keys) if key not in self._prepared}:
            lines = list(fresh.values())
            made = prepare(decomposers, {name: each[lines] for name, each in mixed.items()})
            for line, key in enumerate(fresh):
                self._prepared[key] = {name: each[line] for name, each in made.items()}
        return {
            each.name: np.stack([self._prepared[key][each.name] for key in keys])
            for each in decomposers
        }
