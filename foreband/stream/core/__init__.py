"""The forecasting core, which turns readings into forecasts. Start at `forecaster.Forecaster`.

The core is synchronous, does no I/O and reads no clock, so the service, the backtest and training
can all drive the same code. A reading passes these stages in order:

1. `ingest` places it on the time grid, and joins its covariates.
2. `cleaning` detects outliers and faulty covariates, and weighs possible explanations of an
   outlier.
3. `features` updates the series' history and seasons, and makes the model inputs and the fallback
   forecast. The caller then runs the model.
4. `ensemble` combines the fallback's forecast with those of the models, by learnt weights.
5. `correction` compensates that forecast's errors, calibrates its intervals, and widens them after
   an unusual reading. `models` runs these two stages, for every model that answered.
6. `detection` looks for drift, and for forecasts that are likely to exceed a capacity.
7. `paths` learns how the errors of successive steps are correlated, and derives totals and
   scenarios from that, if the settings ask for them.

Some forecasts are issued without a reading. `due` finds the series that need a schedule or a
revision, and `reissue` makes it from the latest forecast, which `outlooks` keeps. `silence` finds
series that have stopped reporting. `hierarchy` reconciles the forecasts of a tree of series. `base`
holds what all of these use.

The code uses these terms throughout:

- A *slot* is the integer index of a step on the time grid.
- An *origin* is the newest step of a series when a forecast is made. The forecast's *targets* are
  the `horizon` steps that follow it.
- A *level* is the probability of a quantile, such as 0.05. Levels ascend, and are symmetric about
  the median. The *reference interval* is the one whose coverage is nearest to 90%.
- A *row* is a series' index in the state arrays.
- A *standardised* value is `(value - centre) / scale`, with the centre and scale of its origin.
- A *cycle* is the shortest seasonal period, which is a day for steps under a day.

Each online component consists of a named tuple of arrays with one row for each series, an `initial`
function that returns a single fresh row, and a few compiled functions that work on one row. Shapes
are written in brackets, as in [origins, horizon, levels].
"""
