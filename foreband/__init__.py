"""Streaming forecasts with calibrated intervals."""
