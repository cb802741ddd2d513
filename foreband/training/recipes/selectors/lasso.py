"""The `lasso` selector: linear regression with an L1 penalty."""

from foreband.methods.feature_selection import Candidates, Selection, lasso
from foreband.training.recipes.selectors._ranked import Ranked


class Lasso(Ranked, frozen=True):
    """A selector that keeps the columns to which the lasso gives a non-zero coefficient."""

    needs = ("sklearn",)

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by the absolute size of their coefficients."""
        return lasso(candidates)
