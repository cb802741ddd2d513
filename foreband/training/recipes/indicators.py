"""Technical indicators of a window, as tensor operations that go into the graph.

Each is a function of the values up to its own place. Averages start at the window's first value.
"""

import torch
from torch import Tensor, nn

NAMES = ("sma_5", "sma_20", "ema_12", "macd", "macd_histogram", "rsi", "adx", "volatility")
_REACH = 120
"""Steps of warm-up, after which the slowest average has forgotten its start."""
_TINY = 1e-6


def simple_average(length: int, span: int) -> Tensor:
    """[length, length] `values @ matrix` is the mean of the newest `span` at each place."""
    age = torch.arange(length) - torch.arange(length)[:, None]
    inside = (age >= 0) & (age < span)
    return inside / inside.sum(dim=0)


def exponential_average(length: int, rate: float) -> Tensor:
    """[length, length] The same for `mean += rate * (value - mean)`."""
    age = torch.arange(length) - torch.arange(length)[:, None]
    weights = (1 - rate) ** age.clamp(min=0) * (age >= 0)
    weights[1:] *= rate
    return weights * (weights > 1e-12)


class Indicators(nn.Module):
    """From values [batch, window] to [batch, len(NAMES), lookback].

    Averages are given as the value's distance from them, and RSI and ADX as shares of one.
    A series has no high or low, so ADX takes its directional movement from the values.
    """

    averages: Tensor
    signal: Tensor
    wilder: Tensor

    def __init__(self, window: int, lookback: int) -> None:
        super().__init__()
        self.length, self.lookback = min(window, lookback + _REACH), lookback
        simple = [simple_average(self.length, span) for span in (5, 20)]
        exponential = [exponential_average(self.length, 2 / (span + 1)) for span in (12, 26)]
        self.register_buffer("averages", torch.stack(simple + exponential))
        self.register_buffer("signal", exponential_average(self.length, 2 / (9 + 1)))
        self.register_buffer("wilder", exponential_average(self.length, 1 / 14))

    def forward(self, values: Tensor) -> Tensor:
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
    """[batch, places] Each value less the one before, and zero for the first."""
    return values - torch.cat([values[:, :1], values[:, :-1]], dim=1)
