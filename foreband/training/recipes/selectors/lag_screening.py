"""The `lag-screening` selector: each driver at its most correlated lag (Fu et al. 2021)."""

from typing import Literal

from foreband.methods.feature_selection import Candidates, Selection, lag_screening
from foreband.training.recipes.parts import Share
from foreband.training.recipes.selectors._ranked import Ranked


class LagScreening(Ranked, frozen=True):
    """A selector that keeps each driver's best lag, if it is well correlated with the outcome."""

    threshold: Share = 0.5
    """The absolute correlation that a driver's best lag must exceed."""
    against: Literal["change", "outcome"] = "outcome"
    keep_own: bool = True

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by the stronger of their Pearson and Spearman correlations."""
        return lag_screening(candidates, threshold=self.threshold)
