"""The `mic` selector: the maximal information coefficient (MIC)."""

from foreband.methods.feature_selection import Candidates, Selection, mic
from foreband.training.recipes.selectors._ranked import Ranked


class Mic(Ranked, frozen=True):
    """A selector that keeps the columns whose MIC with the target beats shuffled columns'."""

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by their MIC, which detects nonlinear relations too."""
        return mic(candidates)
