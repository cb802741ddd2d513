"""The `forest` selector: feature importance in a random forest."""

from foreband.methods.feature_selection import Candidates, Selection, forest
from foreband.training.recipes.parts import Count
from foreband.training.recipes.selectors._ranked import Ranked


class Forest(Ranked, frozen=True):
    """A selector that keeps the columns more important to a random forest than shuffled ones."""

    needs = ("sklearn",)

    trees: Count = 50

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by their impurity importance in a forest of `trees` trees."""
        return forest(candidates, trees=self.trees)
