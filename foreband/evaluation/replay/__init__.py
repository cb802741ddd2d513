"""Run a history through the service's own loop, and keep its forecasts as arrays."""
