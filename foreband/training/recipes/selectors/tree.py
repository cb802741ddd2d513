"""The `tree` selector: feature importance in one regression tree."""

from foreband.methods.feature_selection import Candidates, Selection, tree
from foreband.training.recipes.parts import Count
from foreband.training.recipes.selectors._ranked import Ranked


class Tree(Ranked, frozen=True):
    """A selector that keeps the columns more important to a regression tree than shuffled ones."""

    needs = ("sklearn",)

    depth: Count = 6

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by their impurity importance in a tree of at most `depth` levels."""
        return tree(candidates, depth=self.depth)
