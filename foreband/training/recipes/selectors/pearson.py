"""The `pearson` selector: linear correlation with the target."""

from foreband.methods.feature_selection import Candidates, Selection, pearson
from foreband.training.recipes.parts import Share
from foreband.training.recipes.selectors._ranked import Ranked


class Pearson(Ranked, frozen=True):
    """A selector that keeps the columns whose correlation is significant and above `threshold`."""

    threshold: Share = 0.1

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by their absolute correlation with the target."""
        return pearson(candidates, threshold=self.threshold)
