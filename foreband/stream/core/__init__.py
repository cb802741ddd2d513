"""The forecasting core: synchronous, with no I/O and no clock.

Each online component is a named tuple of arrays with a row per series, an `initial` function that
gives one fresh row, and a few compiled functions that update or read one row. `forecaster` puts
them together, and is the only module that the rest of Foreband drives.
"""
