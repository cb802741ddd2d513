"""The `intersection` selector: a vote among four other selectors."""

from foreband.methods.feature_selection import Candidates, Selection, intersection
from foreband.training.recipes.selectors._ranked import Ranked


class Intersection(Ranked, frozen=True):
    """A selector that keeps the columns that Pearson, MIC, the lasso and a forest agree on."""

    needs = ("sklearn",)

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by how many of the four selectors keep them."""
        return intersection(candidates)
