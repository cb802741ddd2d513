"""Columns that are correlated with the target."""

from foreband.training.recipes.parts import Share
from foreband.training.recipes.selectors._ranked import Ranked
from foreband.training.selection import Candidates, Selection, pearson


class Pearson(Ranked, frozen=True):
    threshold: Share = 0.1

    def rank(self, candidates: Candidates) -> Selection:
        return pearson(candidates, threshold=self.threshold)
