"""The input and the output of every feature selector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from foreband.arrays import Flags, Floats, Integers
from foreband.schemas.errors import DataError

_LEAST_ROWS = 8
_DECOYS = 12
"""The number of shuffled columns that show what score can arise by chance."""


@dataclass(frozen=True)
class Selection:
    """A selector's scores and ranks for all the columns, and the columns that it keeps."""

    names: tuple[str, ...]
    scores: Floats
    """[columns] The scores, on the selector's own scale. Higher is better."""
    ranks: Integers
    """[columns] The ranks, from 1 for the best. Every kept column ranks above every dropped one."""
    kept: Integers
    """The indices of the kept columns, best first. Never empty."""
    any_passed: bool
    """False if no column met the selector's criterion, so that the best is kept for want of any."""

    @property
    def kept_names(self) -> tuple[str, ...]:
        """The names of the kept columns, best first."""
        return tuple(self.names[index] for index in self.kept)

    @classmethod
    def of(
        cls, names: tuple[str, ...], scores: Floats, passed: Flags, most: int | None
    ) -> "Selection":
        """Keep the best `most` of the columns that `passed`, or the single best if none did."""
        order = np.lexsort((-scores, ~passed))
        kept = order[: max(passed.sum(), 1)][:most]
        return cls(names, scores, np.argsort(order) + 1, kept, bool(passed.any()))


@dataclass(frozen=True)
class Candidates:
    """Standardised candidate columns and their target, with the rows in time order."""

    names: tuple[str, ...]
    values: Floats
    """[rows, columns] The columns, each with mean 0 and deviation 1, or all zero if constant."""
    target: Floats
    """[rows] The target, standardised in the same way."""
    drivers: tuple[str, ...]
    """The name of the variable that each column is a lag or another view of."""
    seed: int
    """The seed of every random draw that a selector makes."""

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        values: ArrayLike,
        target: ArrayLike,
        *,
        drivers: Sequence[str] | None = None,
        rows: int = 2000,
        seed: int = 0,
    ) -> "Candidates":
        """Standardise `values` [rows, columns] and `target` [rows], and sample their rows.

        Rows with no target are left out, and a missing value becomes its column's mean. At most
        `rows` are kept. They are drawn at random, because a fixed stride could coincide with a
        season. Without `drivers`, each column is its own driver. Raises DataError if the shapes
        disagree, or too few rows have a target.
        """
        table, outcome = np.asarray(values), np.asarray(target, float)
        if table.shape != (len(outcome), len(names)) or not names:
            raise DataError("selection needs a name for each column and a target for each row")
        known = np.flatnonzero(np.isfinite(outcome))
        if len(known) < _LEAST_ROWS:
            raise DataError(f"selection needs at least {_LEAST_ROWS} rows with a target")
        chosen = np.sort(np.random.default_rng(seed).permutation(known)[:rows])
        columns, outcome = standardise(table[chosen]), standardise(outcome[chosen])
        return cls(tuple(names), columns, outcome, tuple(drivers or names), seed)

    def split(self) -> tuple["Candidates", "Candidates"]:
        """Return the earliest three quarters of the rows, and the newest quarter for validation."""
        cut = 3 * len(self.target) // 4
        return (
            replace(self, values=self.values[:cut], target=self.target[:cut]),
            replace(self, values=self.values[cut:], target=self.target[cut:]),
        )

    def against_decoys(self, score: Callable[[Floats], Floats]) -> tuple[Floats, Flags]:
        """Return each column's score, and a flag for whether it beats chance.

        Shuffled copies of some columns are scored beside the real ones, like the shadow features of
        Boruta (Kursa and Rudnicki 2010). A column passes if it beats the best copy by more than the
        copies' standard deviation. This gives a cut-off to scores that have no natural one, such as
        a forest's importances. `score` maps [rows, columns] to [columns].
        """
        count = len(self.names)
        copies = self.values[:, np.arange(_DECOYS) * count // _DECOYS]
        decoys = np.random.default_rng([self.seed, 1]).permuted(copies, axis=0)
        scores = score(np.hstack([self.values, decoys]))
        return scores[:count], scores[:count] > scores[count:].max() + scores[count:].std()


def standardise(values: ArrayLike) -> Floats:
    """Scale to mean 0 and deviation 1 along the first axis. NaN and constant columns give 0."""
    masked = np.ma.masked_invalid(np.asarray(values, float))
    centred = masked - masked.mean(axis=0)
    deviation = np.ma.filled(centred.std(axis=0), 0)
    return np.asarray(centred.filled(0) / np.where(deviation > 1e-9, deviation, np.inf))
