"""Columns to which LASSO gives a coefficient."""

from foreband.training.recipes.selectors._ranked import Ranked
from foreband.training.selection import Candidates, Selection, lasso


class Lasso(Ranked, frozen=True):
    needs = ("sklearn",)

    def rank(self, candidates: Candidates) -> Selection:
        return lasso(candidates)
