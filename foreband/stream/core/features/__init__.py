"""Stage 3: learn each series' pattern online, and make the model inputs and fallback forecast.

`observer` is the way in. For each step it calls `update` to learn from the reading, and then builds
the inputs from the other modules.
"""
