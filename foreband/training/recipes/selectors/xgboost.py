"""The `xgboost` selector: feature importance in gradient-boosted trees."""

from typing import Literal

from foreband.methods.feature_selection import Candidates, Selection, xgboost
from foreband.training.recipes.parts import Count
from foreband.training.recipes.selectors._ranked import Ranked


class Xgboost(Ranked, frozen=True):
    """A selector that keeps the fewest of XGBoost's top-ranked columns that validate well."""

    needs = ("xgboost", "sklearn")

    trees: Count = 60
    importance: Literal["total_gain", "gain", "weight"] = "total_gain"
    """XGBoost's measure of importance: total gain, mean gain, or the number of splits."""

    def rank(self, candidates: Candidates) -> Selection:
        """Rank the columns by their importance in a booster of `trees` trees."""
        return xgboost(candidates, self.most, trees=self.trees, importance=self.importance)
