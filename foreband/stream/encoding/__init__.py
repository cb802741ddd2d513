"""Turns the core's arrays into messages: forecasts, alerts and the reasons for dead letters."""
