"""The `grey-relational` selector: Deng's grey relational analysis."""

from foreband.methods.feature_selection import Candidates, Selection, grey_relational
from foreband.training.recipes.parts import Positive
from foreband.training.recipes.selectors._ranked import Ranked


class GreyRelational(Ranked, frozen=True):
    """A selector that keeps the columns whose grey relational grade beats shuffled columns'."""

    resolution: Positive = 0.5
    """The distinguishing coefficient. A smaller one spreads the grades further apart."""

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by how closely their standardised values follow the target's."""
        return grey_relational(candidates, resolution=self.resolution)
