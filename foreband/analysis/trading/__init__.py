"""Overnight and intraday returns."""
