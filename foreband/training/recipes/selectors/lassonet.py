"""The `lassonet` selector: a neural network with a lasso penalty on its inputs."""

from foreband.methods.feature_selection import Candidates, Selection, lassonet
from foreband.training.recipes.parts import Count, Positive
from foreband.training.recipes.selectors._ranked import Ranked


class LassoNet(Ranked, frozen=True):
    """A selector that keeps the smallest set of columns on LassoNet's path that validates well."""

    needs = ("lassonet",)

    hidden: Count = 16
    """The number of units in the network's hidden layer."""
    hierarchy: Positive = 10.0
    """LassoNet's M: a column's hidden weights are at most this times its linear weight."""
    epochs: Count = 15
    """The number of epochs at each penalty on the path."""

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by the highest penalty at which each is still selected."""
        return lassonet(
            candidates, hidden=self.hidden, hierarchy=self.hierarchy, epochs=self.epochs
        )
