"""Recipes that are assembled from interchangeable parts, as a TOML file describes.

Start at `assembly`, which runs the parts, and `parts`, which defines their roles. docs/recipes.md
describes the files, and docs/methods.md the papers that the built-in recipes follow. The package
uses these terms throughout:

    row       one example, which is one origin, or its index in `Examples`
    lines     the number of samples in a regression, usually pairs of an origin and a target
    channel   one input sequence: the series, its changes, or a driver
    driver    any input besides the series: a covariate, an indicator or a component
    column    one scalar feature, such as one lag of a channel
    anchor    the simple forecast, by default the last value, whose error a model learns
    points    point forecasts [batch, horizon], as opposed to quantiles
    band      a range of neighbouring horizons that share one fit
    findings  the diagnostics that parts record for the manifest
"""
