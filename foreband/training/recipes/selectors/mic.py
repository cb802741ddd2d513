"""Columns whose maximal information coefficient with the target is above chance."""

from foreband.training.recipes.selectors._ranked import Ranked
from foreband.training.selection import Candidates, Selection, mic


class Mic(Ranked, frozen=True):
    def rank(self, candidates: Candidates) -> Selection:
        return mic(candidates)
