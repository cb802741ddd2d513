"""Columns whose grey relational grade is above chance."""

from foreband.training.recipes.parts import Positive
from foreband.training.recipes.selectors._ranked import Ranked
from foreband.training.selection import Candidates, Selection, grey_relational


class GreyRelational(Ranked, frozen=True):
    resolution: Positive = 0.5

    def rank(self, candidates: Candidates) -> Selection:
        return grey_relational(candidates, resolution=self.resolution)
