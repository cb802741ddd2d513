"""The `mrmr` selector: minimum redundancy, maximum relevance."""

from foreband.methods.feature_selection import Candidates, Selection, mrmr
from foreband.training.recipes.parts import Count
from foreband.training.recipes.selectors._ranked import Ranked


class Mrmr(Ranked, frozen=True):
    """A selector that keeps columns that say much about the target and little about each other."""

    most: Count = 15

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns greedily, by mutual information with the target less redundancy."""
        return mrmr(candidates)
