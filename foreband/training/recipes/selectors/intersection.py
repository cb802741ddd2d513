"""Columns that Pearson, MIC, LASSO and the forest agree on."""

from foreband.training.recipes.selectors._ranked import Ranked
from foreband.training.selection import Candidates, Selection, intersection


class Intersection(Ranked, frozen=True):
    needs = ("sklearn",)

    def rank(self, candidates: Candidates) -> Selection:
        return intersection(candidates)
