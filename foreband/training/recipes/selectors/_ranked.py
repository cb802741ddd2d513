"""The base class that turns a selector on plain arrays into a part of a recipe."""

from typing import Literal

import numpy as np

from foreband.methods import feature_selection
from foreband.training.recipes.bands import bands, observed
from foreband.training.recipes.feature_builder import OWN
from foreband.training.recipes.parts import Count, Selection, Selector
from foreband.training.recipes.task import Task


class Ranked(Selector, frozen=True):
    """A selector that runs `rank` for the first horizon and for the later ones, and merges them.

    If all horizons were pooled, a driver that leads by one step would look like noise. A column is
    kept if either run keeps it, up to `most`. It gets the better of its two ranks, and the score
    that went with that rank.
    """

    most: Count = 24
    """The most columns to keep, besides those that `keep_own` adds."""
    lines: Count = 2000
    """The most pairs of an origin and a target that each run samples."""
    against: Literal["change", "outcome"] = "change"
    """The target that columns should explain: the outcome less the anchor, or the outcome."""
    keep_own: bool = False
    """Keep all of the series' own columns, and choose only among the others."""

    def rank(self, candidates: feature_selection.Candidates) -> feature_selection.Selection:
        """Score and select the columns of one sample. Subclasses implement this."""
        raise NotImplementedError

    def select(self, task: Task) -> Selection:
        """Run `rank` on samples of the training rows, and merge its selections."""
        builder, found = task.builder, []
        for band in bands(builder.horizon, 2):
            horizons = observed(task, task.train, band)
            values, change, anchor = task.sample(task.train, self.lines, horizons, candidates=True)
            target = change + anchor if self.against == "outcome" else change
            candidates = feature_selection.Candidates.of(
                builder.candidates,
                values,
                target,
                drivers=builder.sources,
                rows=self.lines,
                seed=task.seed,
            )
            found.append(self.rank(candidates))

        # A column that one band dropped ranks below all that either kept.
        count = len(builder.candidates)
        ranks = np.array([each.ranks + count * (each.ranks > len(each.kept)) for each in found])
        best, band_of = ranks.min(axis=0), ranks.argmin(axis=0)
        order: list[int] = np.argsort(best, kind="stable").tolist()
        always = [k for k, name in enumerate(builder.sources) if self.keep_own and name in OWN]
        chosen = [column for column in order if best[column] <= count and column not in always]
        scores = {column: float(found[band_of[column]].scores[column]) for column in order}
        return Selection(scores, (*chosen[: self.most], *always))
