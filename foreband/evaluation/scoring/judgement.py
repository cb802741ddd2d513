"""The thresholds, the wording and the judgement of an interval that all verdicts share."""

from functools import cached_property
from typing import Literal

import pandas as pd

from foreband.evaluation.scoring.compared import reference_coverage
from foreband.methods.scores import diebold_mariano
from foreband.schemas.forecast_settings import ForecastSettings

SIGNIFICANCE = 0.05
"""The p-value below which a difference is not put down to chance."""
NEGLIGIBLE_CHANGE = 0.03
"""The relative difference in loss or MAE below which it is too small to act on."""
ROUNDS_TO_ZERO = 0.005
"""The relative difference below which two scores are called the same, since it rounds to 0%."""
_MISS_TOLERANCE = 0.3
"""The share by which a miss rate may differ from the nominal one, and still be about right. A 90%
interval may so cover 87% to 93%.
"""
MIN_DISJOINT = 10
"""The fewest forecasts that do not overlap with which a test is long enough to rely on."""

Calibration = Literal["holds", "enough", "narrow", "wide", "unclear"]
"""The result of comparing an interval's coverage with the nominal one. "holds" is about right.
"enough" is above it, but explained by readings on a limit. "unclear" is off, but not significantly.
"""


class IntervalVerdict:
    """The judgement of the coverage of the interval nearest to 90%.

    `counts` has the number of targets with each of the `target_flags`, indexed by issue time.
    `overlap` is the number of issue times from one forecast to the next that does not overlap it.
    """

    def __init__(self, counts: pd.DataFrame, settings: ForecastSettings, overlap: int) -> None:
        self._counts, self._sums = counts.sort_index(), counts.sum()
        self._settings, self._overlap = settings, overlap
        self._nominal = reference_coverage(settings)
        self._disjoint_forecasts = int((counts["known"] > 0).sum()) // overlap

    def _coverage(self, among: str) -> float:
        """Return the coverage `among` the "known" or the "active" targets of `target_flags`."""
        return float(self._sums[f"{among} inside"] / self._sums[among])

    def _calibration_among(self, among: str) -> Calibration:
        """Judge the coverage `among` the "known" or the "active" targets."""
        gap = self._coverage(among) - self._nominal
        if abs(gap) <= _MISS_TOLERANCE * (1 - self._nominal) + 1e-9:
            return "holds"
        # A bound on a limit cannot miss, so a true interval holds more than its share there.
        if gap > 0 and self._sums["active resting"] > gap / 2 * self._sums[among]:
            return "enough"
        # Misses come in runs and in many series at once, so they are tested as losses are.
        counts = self._counts
        surplus = (counts[f"{among} inside"] - self._nominal * counts[among])[counts["known"] > 0]
        p = diebold_mariano(surplus.to_numpy(), self._overlap).p_value
        if surplus.nunique() == 1:  # which leaves that test no variance to go by
            p = (self._nominal if gap > 0 else 1 - self._nominal) ** self._disjoint_forecasts
        return "unclear" if not p < SIGNIFICANCE else "narrow" if gap < 0 else "wide"

    @cached_property
    def calibration(self) -> Calibration:
        """The judgement of the coverage, which targets forecast to be on a limit cannot flatter."""
        overall = self._calibration_among("known")
        if overall == "narrow" or self._sums["active"] == self._sums["known"]:
            return overall
        if not self._sums["active"]:
            return "enough" if self._coverage("known") >= self._nominal else overall
        return self._calibration_among("active")

    def sentence(self) -> str:
        """Return the sentence on the interval's coverage."""
        interval, overall = f"Its {100 * self._nominal:.4g}% interval", self._coverage("known")
        held = f"held {percent(overall)} of the readings"
        active = self._coverage("active") if self._sums["active"] else overall
        if percent(active) != percent(overall):
            is_zero = not self._settings.min and self._settings.max is None
            resting = "zero" if is_zero else "on a limit"
            held += f", and {percent(active)} of those not forecast to be {resting}"
        return {
            "holds": f"{interval} is about right: it {held}.",
            "enough": f"{interval} is wide enough: it {held}.",
            "narrow": f"{interval} is too narrow: it {held}.",
            "wide": f"{interval} is more cautious than it needs to be: it {held}.",
            "unclear": f"{interval} {held}, which is off the mark but may be chance.",
        }[self.calibration]


def change(ours: float, theirs: float) -> str:
    """Describe `ours` relative to `theirs`, in words.

    >>> change(58, 100), change(100.2, 100), change(130, 100), change(450, 100)
    ('42% lower', 'the same', '30% higher', '4.5 times as high')
    """
    ratio = ours / theirs
    if ratio >= 2:
        return f"{ratio:,.1f} times as high"
    if abs(ratio - 1) < ROUNDS_TO_ZERO:
        return "the same"
    return f"{percent(abs(ratio - 1))} {'lower' if ratio < 1 else 'higher'}"


def percent(share: float) -> str:
    """Format a share as a whole percentage, with one decimal between 99% and 100%."""
    return f"{int(1000 * share) / 1000:.1%}" if 0.99 < share < 1 else f"{share:.0%}"
