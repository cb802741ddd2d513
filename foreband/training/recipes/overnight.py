"""Splitting each change of a closing price into its overnight and intraday moves, in the graph."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from foreband.schemas.errors import SettingsError
from foreband.training.data.examples import Examples

NAMES = ("overnight", "intraday")
"""The channels that `Sessions` gives, in order."""
WHOLE = "whole"
"""The name of the input that holds the series while a component replaces it in the window."""
_LEAST_PAIRS = 8
"""The fewest pairs of a close and the next open that a window needs. With fewer, both moves are 0.
"""
_TINY = 1e-12


class Sessions(nn.Module):
    """A module that splits each change of the series at the opening price in the covariate `opens`.

    The overnight move runs from a close to the next open, and the intraday move from there to the
    close, as in Lou, Polk and Skouras (2019). They sum to the series' change, and are both zero
    where one of the three prices is missing.

    A graph gets the closes standardised and the opens raw, and is not told the centre or scale. So
    the opens are put on the closes' scale by their least-squares line on the preceding closes,
    within the origin's own window. The overnight move is thus net of its mean in that window.

    Raises SettingsError unless `opens` names a past covariate.
    """

    def __init__(self, examples: Examples, opens: str) -> None:
        super().__init__()
        settings, series = examples.settings, examples.inputs.get(WHOLE)
        if opens in settings.known:
            raise SettingsError(f"inputs: an open is not known ahead; give {opens!r} with --past")
        if opens not in settings.past:
            raise SettingsError(f"inputs: open = {opens!r} names no covariate; give it with --past")
        self.covariate = settings.covariates.index(opens)
        is_swapped = series is not None and series.shape[1:] == (1, examples.sizes.window)
        self.closes = WHOLE if is_swapped else "window"

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the overnight and the intraday moves, as [batch, 2, window]."""
        closes, observed = inputs[self.closes][:, 0], inputs["window"][:, 1]
        given = inputs["covariates"][:, self.covariate, :, 1 : closes.shape[1]]
        complete = given[:, 1] * observed[:, 1:] * observed[:, :-1]
        count = complete.sum(dim=1, keepdim=True)

        def centred(values: Tensor) -> Tensor:
            return complete * (
                values - (complete * values).sum(dim=1, keepdim=True) / count.clamp(min=1)
            )

        before, opens = centred(closes[:, :-1]), centred(given[:, 0])
        opens = opens / opens.abs().amax(dim=1, keepdim=True).clamp(min=_TINY)
        shared = (opens * before).sum(dim=1, keepdim=True)
        spread = (before * before).sum(dim=1, keepdim=True)
        # Opens that are flat, or that move against the closes, are not this series' opens.
        complete = complete * (count >= _LEAST_PAIRS) * (shared > 1e-3)
        overnight = complete * (opens * spread / shared.clamp(min=1e-3) - before)
        intraday = complete * (closes[:, 1:] - closes[:, :-1]) - overnight
        moves = torch.stack([overnight, intraday], dim=1)
        return torch.cat([0 * moves[..., :1], moves], dim=2)
