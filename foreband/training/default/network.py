"""One network of the default recipe, as it is trained. `ensemble` merges them for serving."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from foreband.training.default.fitting import Dropout, Member
from foreband.training.default.tensors import soft_clip


def spread_out(median: Tensor, gaps: Tensor) -> Tensor:
    """Return quantiles [..., levels] from a median [..., 1] and gaps [..., levels - 1].

    The gaps between neighbouring quantiles are summed outwards from the median, so the quantiles
    cannot cross as long as the gaps are positive.
    """
    count = gaps.shape[-1]
    gap, level = torch.arange(count)[:, None], torch.arange(count + 1)
    middle = count // 2
    between = ((gap >= middle) & (gap < level)).float() - ((gap < middle) & (gap >= level)).float()
    return median + gaps @ between.to(gaps.device)


class EncoderDecoder(Member):
    """A dense network that encodes the origin once, and then decodes each target.

    The median starts from the fallback's forecast and moves towards other candidates (yesterday,
    last week, the clear-sky profile, and so on) by weights that the decoder outputs. An untrained
    network's median is therefore the fallback's, and early stopping keeps it so where there is
    nothing to learn.

    `summary`, `steps`, `candidates` and `levels` are counts, and `dates` locates the time of year
    among the features of `steps`. `wide` and `narrow` are the widths of the encoder and the
    decoder. The names of the parameters are keys in a version's stored weights, so they must not
    change.
    """

    def __init__(
        self,
        summary: int,
        steps: int,
        candidates: int,
        dates: slice,
        horizon: int,
        levels: int,
        wide: int = 96,
        narrow: int = 56,
        dropout: float = 0.1,
    ) -> None:
        super().__init__()
        self.candidates, self.dates = candidates, dates
        # A few years hold few independent days, and a network soon learns to recognise each.
        # Noise on its inputs prevents that, while the linear skip connection keeps the fine detail.
        input_noise = Dropout(0.2, noise=0.35)
        self.encoder = nn.Sequential(
            input_noise, nn.Linear(summary, wide), nn.ReLU(), Dropout(dropout)
        )
        self.date_noise = Dropout(0.0, noise=0.5)
        self.skip = nn.Parameter(torch.zeros(horizon, summary))
        self.refiner = nn.Sequential(nn.Linear(wide, wide), nn.ReLU(), Dropout(dropout))
        self.shared = nn.Linear(wide, narrow)
        self.own = nn.Parameter(torch.randn(horizon, 7, wide) * 0.3 / wide**0.5)
        self.position = nn.Parameter(
            torch.linspace(-1, 1, horizon)[:, None] * torch.randn(narrow) * 0.3
        )
        self.entry = nn.Linear(steps + 6, narrow)
        self.decoder = nn.Linear(narrow, narrow)
        self.head = nn.Linear(narrow, candidates + levels - 1)
        with torch.no_grad():
            self.head.weight.zero_()
            self.head.bias.zero_()
            self.own[:, 0] = 0

    def forward(self, summary: Tensor, steps: Tensor, horizons: Tensor | None = None) -> Tensor:
        """Return quantiles [batch, targets, levels]. `Member.forward` describes the arguments."""
        own, position, skip = (
            weights if horizons is None else weights[horizons]
            for weights in (self.own, self.position, self.skip)
        )
        context = self.encoder(summary)
        context = context + self.refiner(context)
        per_target = functional.linear(context, own.flatten(0, 1)).unflatten(1, own.shape[:2])

        fallback = steps[..., :1]
        departures = steps[..., 1 : self.candidates] - fallback
        log_spread = steps[..., self.candidates : self.candidates + 1]
        decoder_input = [
            soft_clip(fallback),
            soft_clip(2 * departures),
            steps[..., self.candidates : self.dates.start],
            # Noise lets it learn the season, but not memorise the date of one heat wave.
            self.date_noise(steps[..., self.dates]),
            steps[..., self.dates.stop :],
            per_target[..., 1:],
        ]
        hidden = (
            self.entry(torch.cat(decoder_input, dim=2)) + self.shared(context)[:, None] + position
        )
        hidden = functional.relu(hidden)
        out = self.head(hidden + functional.relu(self.decoder(hidden)))

        weights, direct, gaps = out.split(
            [self.candidates - 1, 1, out.shape[-1] - self.candidates], dim=2
        )
        median = fallback + 0.3 * (
            (weights * departures).sum(dim=2, keepdim=True) + direct + per_target[..., :1]
        )
        median = median + 0.05 * functional.linear(summary, skip)[..., None]
        return spread_out(median, torch.exp((gaps + log_spread - 0.4).clamp(max=6)))
