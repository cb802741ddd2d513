"""The `backtest` command's work: train on one period, replay the next, and gather the result."""
