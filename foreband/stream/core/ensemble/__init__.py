"""Stage 4: the online ensemble, which combines the fallback with every model that answered.

`mixing` combines one target's forecasts, `weights` learns how, and `breakdown` sets aside a member
that has stopped working. `steps` and `learning` are the loop that calls them, and `ensemble` runs
that on a batch, for each of the `lineups`.
`residual_history` first adjusts the answer of a model that brings a forecaster of its own errors.
"""
