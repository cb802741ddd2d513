"""Technical indicators of a window, as tensor operations that are exported with the graph.

Each indicator at a step depends only on the values up to that step. Moving averages start from the
first value that they are given.
"""

import torch
from torch import Tensor, nn

NAMES = ("sma_5", "sma_20", "ema_12", "macd", "macd_histogram", "rsi", "adx", "volatility")
"""The indicators, in the order of the output of `Indicators`."""
_WARM_UP = 120
"""The steps of warm-up before the lookback, by which the slowest average forgets its start."""
_TINY = 1e-6


def simple_average(length: int, span: int) -> Tensor:
    """Return the matrix [length, length] for which `values @ matrix` is a moving average.

    Each step gets the mean of the newest `span` values, or of as many as there are.
    """
    age = torch.arange(length) - torch.arange(length)[:, None]
    inside = (age >= 0) & (age < span)
    return inside / inside.sum(dim=0)


def exponential_average(length: int, rate: float) -> Tensor:
    """Return the matrix [length, length] for an exponential moving average.

    `values @ matrix` gives each step of the recursion `mean += rate * (value - mean)`.
    """
    age = torch.arange(length) - torch.arange(length)[:, None]
    weights = (1 - rate) ** age.clamp(min=0) * (age >= 0)
    weights[1:] *= rate
    return weights * (weights > 1e-12)


class Indicators(nn.Module):
    """A module that computes the technical indicators in `NAMES` over the lookback.

    They are simple and exponential moving averages, each given as the value's distance from it;
    MACD (12, 26, 9) and its histogram; Wilder's (1978) relative strength index (RSI) and average
    directional index (ADX) over 14 steps, from 0 to 1; and the root mean square of 20 changes. A
    series has no high or low, so ADX takes its directional movement from the values.
    """

    averages: Tensor
    signal: Tensor
    wilder: Tensor

    def __init__(self, window: int, lookback: int) -> None:
        super().__init__()
        self.length, self.lookback = min(window, lookback + _WARM_UP), lookback
        simple = [simple_average(self.length, span) for span in (5, 20)]
        exponential = [exponential_average(self.length, 2 / (span + 1)) for span in (12, 26)]
        self.register_buffer("averages", torch.stack(simple + exponential))
        self.register_buffer("signal", exponential_average(self.length, 2 / (9 + 1)))
        self.register_buffer("wilder", exponential_average(self.length, 1 / 14))

    def forward(self, values: Tensor) -> Tensor:
        """Return the indicators [batch, len(NAMES), lookback] of `values` [batch, window]."""
        values = values[:, -self.length :]
        short, long, fast, slow = (values @ average for average in self.averages)
        macd = fast - slow
        change = changes(values)
        up, down = change.relu() @ self.wilder, (-change).relu() @ self.wilder
        balance = (up - down) / (up + down + _TINY)
        indicators = [
            values - short,
            values - long,
            values - fast,
            macd,
            macd - macd @ self.signal,
            (1 + balance) / 2,
            balance.abs() @ self.wilder,
            (change**2 @ self.averages[1]).sqrt(),
        ]
        return torch.stack(indicators, dim=1)[..., -self.lookback :]


def changes(values: Tensor) -> Tensor:
    """Return the first differences of `values` [batch, steps], with zero for the first step."""
    return values - torch.cat([values[:, :1], values[:, :-1]], dim=1)
