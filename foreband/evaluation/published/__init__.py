"""Scores forecasts that were really published, beside naive forecasts and rivals.

`spool` sorts the forecasts by series on disk, and `actuals` gives the readings of a few series at a
time. `pairing` finds the targets that all forecasts have, `sums` adds up their scores, and `result`
presents them. `run` drives these.
"""
