"""Statistical methods on plain arrays, with no knowledge of the stream or of training examples.

They are scores and tests of forecasts, feature selectors, multi-objective optimisers, CAViaR and
vector boosting. The recipes, the backtest and the studies build on them.
"""
