"""Evaluates models on history, by backtests and by explanations of single forecasts."""
